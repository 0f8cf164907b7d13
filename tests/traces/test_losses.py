"""Loss that repeats: loss traces, and seeds."""

from random import Random

import numpy as np
import pytest

from idnc_net.errors import UsageError
from idnc_net.options import ReceiveOptions
from idnc_net.protocol.receiver.loss_model import InjectedLoss, RecordedLoss, SeededLoss
from idnc_net.protocol.wire import headers
from idnc_net.traces.losses import injected_losses, read_loss_trace


def fates(loss, count, timing, session=b"session1"):
    """Of `count` data packets, with beacons wherever `timing` puts them."""
    lost, seq = [], timing.randrange(100)
    while len(lost) < count:
        kind = timing.choice([headers.DATA, headers.CODED | headers.SEALED, headers.LATER_BEACON])
        dropped = loss.drops(headers.header(kind, session, seq))
        if kind != headers.LATER_BEACON:
            lost.append(dropped)
        seq += 1
    return lost


def test_a_loss_trace_counts_each_sessions_data_packets_and_starts_again():
    loss = InjectedLoss(RecordedLoss("0110"))
    for session in (b"session1", b"session2"):
        assert fates(loss, 9, Random(session), session) == [0, 1, 1, 0, 0, 1, 1, 0, 0]
    assert not loss.drops(headers.header(headers.BEACON, b"session1", 999))


def test_real_loss_and_duplicates_do_not_shift_the_pattern():
    loss = InjectedLoss(RecordedLoss("00010"))
    kinds = [(headers.DATA, 7), (headers.BEACON, 8), (headers.BEACON, 8), (headers.DATA, 10)]
    kinds += [(headers.DATA, 11), (headers.DATA, 11), (headers.DATA, 12)]
    datagrams = [headers.header(kind, b"session1", seq) for kind, seq in kinds]
    assert loss.survivors([*datagrams, b"foreign"]) == [0, 1, 2, 3, 6, 7]


@pytest.mark.parametrize("burst", [None, 4])
def test_a_seed_loses_the_same_data_packets_wherever_the_beacons_fall(burst):
    def run(seed, timing):
        loss, _ = injected_losses(ReceiveOptions(loss=0.2, loss_burst=burst, seed=seed))
        return fates(loss, 3000, Random(timing))

    assert run(1, timing=1) == run(1, timing=2) != run(2, timing=1)


@pytest.mark.parametrize(("burst", "length"), [(None, 1.25), (8, 8)])
def test_seeded_loss_has_the_stated_rate_and_bursts(burst, length):
    pattern = SeededLoss(1, 0.2, burst)
    lost = np.array([pattern.lost(number) for number in range(200_000)])
    assert lost.mean() == pytest.approx(0.2, rel=0.05)
    assert lost.sum() / (lost[1:] & ~lost[:-1]).sum() == pytest.approx(length, rel=0.05)
    assert [pattern.lost(number) for number in range(50)] == lost[:50].tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_white_space_in_a_loss_trace_is_ignored(tmp_path, encoding):
    (tmp_path / "loss").write_bytes("0 1\t1\r\n\r\n0\u00a00\n".encode(encoding))
    assert read_loss_trace(tmp_path / "loss") == RecordedLoss("01100")


@pytest.mark.parametrize(("text", "cause"), [("01\n0,1", "line 2.*not ','"), (" \n", "is empty")])
def test_a_bad_loss_trace_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "loss").write_text(text)
    with pytest.raises(UsageError, match=cause):
        read_loss_trace(tmp_path / "loss")


def test_a_loss_trace_does_not_go_with_random_loss():
    with pytest.raises(UsageError, match="--loss does not go with --loss-trace"):
        injected_losses(ReceiveOptions(loss=0.1, loss_trace="any"))
