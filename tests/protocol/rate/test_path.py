"""A path's estimates, from ACKs made by hand."""

from math import inf

import pytest

from idnc_net.protocol.rate.path import Path
from idnc_net.protocol.rate.send_log import Departure
from idnc_net.protocol.wire.messages import Ack, Phase

RATE, SIZE, PERIOD, DELAY = 2.5e6, 1000, 0.04, 0.001


def follow(path, steps, offset=lambda step: 0.0, held=lambda step: 0.0, queue=lambda step: 0.0):
    """`offset` is how far the receiver's clock is ahead."""
    for step in steps:
        seq, sent = step * int(RATE * PERIOD / SIZE), step * PERIOD
        arrived = sent + DELAY + queue(step)
        ack = Ack(Phase.RECEIVING, seq, arrived + offset(step), held(step), seq, 0, 0, 1000)
        path.observe(ack, Departure(sent, sent, seq * SIZE, 0), arrived + DELAY)


@pytest.mark.parametrize("seconds", [0.03, 1, 3600, -0.03, -1, -3600])
def test_a_clock_that_steps_is_not_a_queue(seconds):
    path = Path(RATE, SIZE)
    follow(path, range(30), offset=lambda step: 5000 + seconds * (step >= 10))
    assert path.capacity == inf


@pytest.mark.parametrize("seconds", [0.03, 60])
def test_one_packet_stamped_before_a_suspend_is_not_the_least_delay(seconds):
    def early(step):
        return seconds * (step == 10)

    path = Path(RATE, SIZE)
    follow(path, range(30), offset=lambda step: 5000 - early(step), held=early)
    assert (path.capacity, path.rtt) == (inf, pytest.approx(2 * DELAY))


def test_a_queue_is_still_one():
    path = Path(RATE, SIZE)
    follow(path, range(30), queue=lambda step: 0.004 * max(0, step - 10))
    assert path.capacity < RATE
