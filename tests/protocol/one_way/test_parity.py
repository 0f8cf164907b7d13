from math import ceil
from random import Random

import numpy as np
import pytest

from idnc_net.protocol.one_way import packets
from idnc_net.protocol.one_way.packets import StripeName, groups_for
from idnc_net.protocol.one_way.parity import BURST, Protection, failure_chance, group_packets
from idnc_net.protocol.one_way.passes import Pass, Seeds


@pytest.mark.parametrize(("width", "loss"), [(1, 0.5), (40, 0.1), (512, 0.1), (512, 0.9), (9, 0)])
def test_the_planned_risk_is_what_random_trials_show(width, loss):
    sent = group_packets(width, Protection(loss, 0.01))
    assert failure_chance(width, sent, loss) <= 0.01 < failure_chance(width, sent - 1, loss)
    random = np.random.default_rng(1)
    spare = random.binomial(sent, 1 - loss, 400_000) - width
    failed = random.random(len(spare)) < 256.0 ** -np.clip(spare + 1, 0, 9)
    assert failed.mean() == pytest.approx(failure_chance(width, sent, loss), rel=0.1)


@pytest.mark.parametrize("loss", [0, 0.1, 0.6])
@pytest.mark.parametrize("counts", [(1,), (1, 1), (2, 700), (30, 12288), (1500, 513), (600, 3)])
def test_no_burst_anywhere_takes_a_group_below_its_need(counts, loss):
    protection, random = Protection(loss, 1e-5), Random(1)
    stripes = [
        (StripeName(number << 20, count, bytes(8)), np.zeros((count, 1), np.uint8), protection)
        for number, count in enumerate(counts)
    ]
    sending = Pass(stripes, Seeds(random), random)
    bodies = sending.take(sending.packets)
    indexes = bodies[:, packets.NAME_SIZE : -1].copy().view(">u4").ravel()
    for name, _, _ in stripes:
        own = (bodies[:, : packets.NAME_SIZE] == np.frombuffer(name.pack(), np.uint8)).all(axis=1)
        assert len(set(indexes[own])) == own.sum()
        assert set(indexes[own]) >= set(range(name.blocks))
        groups = groups_for(name.blocks)
        for group in range(groups):
            sent = np.cumsum(np.append(0, own & (indexes % groups == group)))
            struck = (sent[BURST:] - sent[:-BURST]).max()
            assert sent[-1] - struck >= group_packets(ceil(name.blocks / groups), protection)
