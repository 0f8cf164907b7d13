import gc
import os
import re
import tracemalloc
from random import Random

import numpy as np
import pytest
from blake3 import blake3

from idnc_net.coding import linear
from idnc_net.events import Progress
from idnc_net.protocol.one_way import collector, packets, passes
from idnc_net.protocol.one_way.packets import StripeName
from idnc_net.protocol.one_way.parity import BURST
from idnc_net.protocol.one_way.stripe import Stripe
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.messages import Beacon, pack_beacon
from idnc_net.sim.memory import Inline
from idnc_net.storage.source.content import StreamContent
from idnc_net.storage.source.taped import TapedSource
from idnc_net.text.units import parse_size
from tests.protocol.one_way.diode import Listener, record, thinned
from tests.storage.transfers import content as files
from tests.virtual import random_bytes

KEY = bytes(range(32))


@pytest.fixture
def small_stripes(monkeypatch):
    """So that a few megabytes take many passes, and more than a receiver's memory."""
    monkeypatch.setattr(packets, "MAX_STRIPE_BLOCKS", 600)
    monkeypatch.setattr(collector, "_MEMORY_BYTES", 1_500_000)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def original(tmp_path):
    (tmp_path / "a.bin").write_bytes(random_bytes(4_000_000))
    return tmp_path / "a.bin"


def same(original, out):
    return (out / original.name).read_bytes() == original.read_bytes()


def spooled(out):
    return [path for path in out.glob(".*/*/*") if re.fullmatch(r"\w{32}\.\w{16}", path.name)]


def stream(path):
    return StreamContent(os.open(path, os.O_RDONLY), path.name, Inline()).open(2, 1400)


def test_15_mb_survive_the_expected_loss_and_a_burst_within_their_air(tmp_path):
    original = tmp_path / "a.bin"
    original.write_bytes(random_bytes(15_000_000))
    sent = record(files(original), 0.1)
    assert sent.air <= 1.33
    assert (sent.summary.ok, sent.summary.confirmed, sent.summary.receivers) == (True, False, ())
    assert sent.summary.wire_bytes == sum(len(datagram) + 42 for datagram in sent.datagrams)
    for at in (0, 5000, len(sent.datagrams) - BURST):
        heard = thinned(sent.datagrams[:at] + sent.datagrams[at + BURST :], 0.1, at)
        listener = Listener(tmp_path / str(at)).hear(heard)
        assert listener.completed and same(original, tmp_path / str(at)) and not listener.notices
        assert not spooled(tmp_path / str(at))


@pytest.mark.parametrize("period", [10, 11, 12])
def test_regular_loss_does_not_single_out_a_group(tmp_path, out, period):
    original = tmp_path / "a.bin"
    original.write_bytes(random_bytes(period * 500 * 1400))
    datagrams = record(files(original), 0.1).datagrams
    assert Listener(out).hear([d for n, d in enumerate(datagrams) if n % period]).completed


@pytest.mark.parametrize("size", [0, 1, 5000])
@pytest.mark.parametrize("loss", [0, 0.5])
def test_a_tiny_file_survives_a_burst_anywhere(tmp_path, size, loss):
    original = tmp_path / "tiny"
    original.write_bytes(random_bytes(size))
    datagrams = record(files(original), loss, key=KEY).datagrams
    for at in range(0, len(datagrams) - BURST + 1, (len(datagrams) - BURST) // 4):
        heard = thinned(datagrams[:at] + datagrams[at + BURST :], loss, at)
        assert Listener(tmp_path / str(at), key=KEY).hear(heard).completed
        assert same(original, tmp_path / str(at))


@pytest.mark.parametrize("seed", range(4))
def test_folders_arrive_through_loss_reordering_and_copies(tmp_path, out, small_stripes, seed):
    random, tree = Random(seed), tmp_path / "tree"
    (tree / "empty").mkdir(parents=True)
    kinds = (random.randbytes, bytes, lambda size: b"text " * size)
    contents = {str(n): random.choice(kinds)(random.choice([0, 9, 90_000])) for n in range(200)}
    for name, content in contents.items():
        (tree / name).write_bytes(content)
    loss = random.choice([0.02, 0.3])
    heard = thinned(record(files(tree), loss).datagrams, loss, seed)
    heard += heard[-1:]
    mixed = [(n + random.uniform(0, 20), d) for n, d in enumerate(heard) for _ in range(1 + n % 2)]
    listener = Listener(out).hear([datagram for _, datagram in sorted(mixed)])
    assert listener.completed and (out / "tree/empty").is_dir()
    assert {name: (out / "tree" / name).read_bytes() for name in contents} == contents
    shown = [event.done_bytes for event in listener.events if isinstance(event, Progress)]
    assert shown == sorted(shown)


def test_the_rate_holds_over_every_stretch(original):
    sent = record(files(original), rate=20e6)
    assert sent.summary.wire_bytes * 8 / sent.summary.seconds == pytest.approx(20e6, rel=0.03)
    for at in range(0, len(sent.times) - 200, 50):
        bits = 8 * sum(len(datagram) + 42 for datagram in sent.datagrams[at : at + 200])
        assert bits <= 20e6 * (sent.times[at + 199] - sent.times[at] + 0.012)


@pytest.mark.parametrize("fault", ["loss", "burst"])
def test_a_short_receiver_names_an_expect_loss_that_does(tmp_path, original, out, fault):
    def spoil(datagrams):
        return thinned(datagrams, 0.25) if fault == "loss" else datagrams[:900] + datagrams[1800:]

    listener = Listener(out).hear(spoil(record(files(original), 0.05).datagrams))
    assert listener.machine.finished and not (out / original.name).exists()
    missing = parse_size(re.match(r"(.*) of the 4\.0 MB sent is missing", listener.reason)[1])
    assert 200_000 < missing < 800_000
    advice = float(re.search(r"--expect-loss ([\d.]+) would have done", listener.reason)[1])
    assert 0.24 <= advice <= 0.29
    again = record(files(original), advice).datagrams
    assert Listener(tmp_path / "fresh").hear(spoil(again)).completed


def test_a_path_that_passes_only_small_packets_is_named(original, out):
    small = [each for each in record(files(original)).datagrams if len(each) < 1000]
    listener = Listener(out).hear(small)
    assert listener.notices == ["no_data"] and "--block-size" in listener.reason


def test_two_runs_that_each_fall_short_add_up(original, out):
    first, second = (thinned(record(files(original), 0.05).datagrams, 0.25, n) for n in (1, 2))
    assert not Listener(out).hear(first).completed
    assert spooled(out)
    assert Listener(out).hear(second).completed
    assert same(original, out) and not spooled(out)


def is_parity(datagram):
    index = int.from_bytes(datagram[packets.INDEX_AT : packets.PAYLOAD_AT])
    return datagram[3] == headers.STRIPE and index >= int.from_bytes(datagram[24:26])


@pytest.mark.parametrize("restarts", [0, 3])
def test_the_parity_of_several_rounds_is_enough_by_itself(original, out, small_stripes, restarts):
    datagrams = record(files(original), 0.1, rounds=2).datagrams
    heard = [d for d in datagrams if d[3] != headers.STRIPE or is_parity(d)]
    assert len(heard) < 2 * 4_000_000 / 1400
    share = len(heard) // (restarts + 1) + 1
    for at in range(0, len(heard), share):
        listener = Listener(out).hear(heard[at : at + share])
        listener.stop()
        if listener.completed:
            break
    assert at == share * restarts and listener.completed and same(original, out)


def test_a_killed_receiver_has_saved_all_but_its_last_second(original, out):
    datagrams = record(files(original), 0.05).datagrams
    killed = Listener(out).hear(datagrams[:2000]).wait(1)
    (reception,) = killed.machine._sessions.values()
    reception.collector.store.close()  # as the kernel would release its locks
    reception.collector.spool.close(keep=True)
    assert Listener(out).hear(datagrams[2000:]).completed and same(original, out)


@pytest.mark.parametrize("rounds", [1, 2])
def test_a_late_receiver_needs_only_the_start_of_the_next_round(
    original, out, small_stripes, rounds
):
    datagrams = record(files(original), 0.1, rounds).datagrams
    half = len(datagrams) // rounds // 2
    listener = Listener(out).hear(thinned(datagrams[half : 3 * half + 500], 0.1))
    if rounds == 1:
        assert "began to listen late" in listener.reason and "--rounds" in listener.reason
    else:
        assert listener.completed and same(original, out)


def test_a_receiver_with_the_old_version_needs_only_what_has_changed(original, out, small_stripes):
    assert Listener(out).hear(record(files(original)).datagrams).completed
    original.write_bytes(b"new start" + original.read_bytes())
    datagrams = record(files(original)).datagrams
    beacon = packets.unpack_announcement(datagrams[0][headers.HEADER_SIZE :])
    early = beacon.offer.data_start + 800
    heard = [d for d in datagrams if d[3] != headers.STRIPE or int.from_bytes(d[18:24]) < early]
    assert len(heard) < len(datagrams) / 2
    assert Listener(out).hear(heard).completed and same(original, out)


def test_a_daemon_takes_endless_rounds_once_and_the_next_transfer_too(original, out):
    sent = record(files(original), rounds=0, each_poll=lambda s, t: t > 0.2 and s.abort("stop", t))
    assert sent.summary.ok and sent.air > 3
    listener = Listener(out, once=False).hear(sent.datagrams).wait(100).hear(sent.datagrams[:900])
    assert listener.completed
    original.write_bytes(b"second")
    listener.hear(record(files(original)).datagrams)
    assert len(listener.results) == 2 and same(original, out)


def test_a_sender_that_is_stopped_or_dies_is_named(tmp_path, original):
    sent = record(files(original), each_poll=lambda s, t: t > 0.02 and s.abort("interrupted", t))
    assert not sent.summary.ok
    reason = Listener(tmp_path / "a").hear(sent.datagrams).reason
    assert re.fullmatch(r"at least [12]\.\d MB is missing: the sender stopped: interrupted", reason)
    listener = Listener(tmp_path / "b")
    for _ in range(4):  # a loop of what it has already heard does not keep it waiting
        listener.hear(sent.datagrams[:500]).wait(11)
    assert "silent for 30 s" in listener.results[0].reason


def test_a_restarted_sender_takes_over_without_losing_a_packet(original, out):
    first, second = (record(files(original), 0.05).datagrams for _ in range(2))
    listener = Listener(out).hear(first[:700]).hear(thinned(second, 0.05)).wait(1).wait(1)
    assert listener.notices == ["superseded"] and listener.completed
    assert listener.machine.finished and same(original, out)


def test_what_the_host_refuses_to_send_is_not_called_sent(original):
    def refuse(sender, now):
        if 0.01 < now < 0.02:
            sender.handle_refused("Network is unreachable")

    summary = record(files(original), each_poll=refuse).summary
    assert (summary.ok, summary.reason) == (False, "cannot send: Network is unreachable")
    assert record(files(original), rounds=2, each_poll=refuse).summary.ok


def test_a_file_that_changes_between_rounds_ends_the_sender(original):
    def rewrite(sender, now):
        if 0.06 < now < 0.062:
            original.write_bytes(random_bytes(4_000_000, seed=1))

    summary = record(files(original), rounds=50, each_poll=rewrite).summary
    assert not summary.ok and "changed" in summary.reason


def test_an_older_recording_is_refused(original, out):
    old = record(files(original), key=KEY).datagrams
    original.write_bytes(b"newer")
    assert Listener(out, key=KEY).hear(record(files(original), key=KEY).datagrams).completed
    assert "is older than the one here" in Listener(out, key=KEY).hear(old).reason
    assert same(original, out) and not spooled(out)


@pytest.mark.parametrize(("sent", "known"), [(KEY, None), (None, KEY), (KEY, bytes(32))])
def test_a_wrong_key_is_named(original, out, sent, known):
    listener = Listener(out, key=known).hear(record(files(original), key=sent).datagrams[:500])
    assert listener.notices == ["wrong_key"] and not listener.results


def test_a_sender_that_waits_for_answers_is_named_once(original, out):
    beacon = headers.header(headers.LATER_BEACON, bytes(8), 0)
    beacon += pack_beacon(Beacon(files(original).offer))
    assert Listener(out).hear([beacon]).wait(1000).hear([beacon]).notices == ["two_way"]


@pytest.mark.parametrize("rounds", [1, 2])
def test_a_damaged_packet_never_reaches_the_copy(original, out, rounds):
    datagrams = record(files(original), rounds=rounds).datagrams
    at = next(n for n in range(300, 400) if len(datagrams[n]) > 1400 and any(datagrams[n][18:24]))
    datagrams[at] = datagrams[at][:-1] + bytes([datagrams[at][-1] ^ 1])
    listener = Listener(out).hear(datagrams)
    if rounds == 1:
        assert "failed its hash" in listener.reason and not (out / original.name).exists()
    else:
        assert listener.completed and same(original, out)


def test_a_stream_with_a_gap_fails_without_waiting_for_its_end(original, tmp_path, small_stripes):
    datagrams = thinned(record(stream(original)).datagrams, 0.1)
    assert Listener(tmp_path / "a").hear(datagrams).completed and same(original, tmp_path / "a")
    listener = Listener(tmp_path / "b").hear(datagrams[:800] + datagrams[1400:3000])
    assert re.match("at least .* is missing: .*--expect-loss", listener.reason)


def test_a_taped_stream_has_further_rounds(original, out, small_stripes):
    datagrams = record(TapedSource(stream(original), Inline()), rounds=2).datagrams
    assert Listener(out).hear(thinned(datagrams[2000:], 0.1)).completed and same(original, out)


def test_a_full_disk_bounds_the_spool_and_is_named(original, out, small_stripes, monkeypatch):
    real = os.fstatvfs

    def nearly_full(descriptor):
        disk = list(real(descriptor))
        disk[4] = (2_000_000 - sum(path.stat().st_size for path in spooled(out))) // disk[1]
        return os.statvfs_result(disk)

    datagrams = record(files(original)).datagrams
    monkeypatch.setattr(os, "fstatvfs", nearly_full)
    assert "the spool is full" in Listener(out).hear(datagrams[1000:]).reason
    assert 0 < sum(path.stat().st_size for path in spooled(out)) <= 1_000_000


def test_made_up_stripes_cost_bounded_memory_and_spare_the_real_one(original, out):
    datagrams, random, heard = record(files(original)).datagrams, Random(1), []
    for number, datagram in enumerate(datagrams):
        heard.append(datagram)
        if datagram[3] == headers.STRIPE and number % 4 == 0:
            heard.append(datagram[:26] + random.randbytes(12) + datagram[38:])
    tracemalloc.start()
    listener = Listener(out).hear(heard, pause=0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert listener.completed and peak < 40e6


def test_neither_side_keeps_passes_that_are_over(tmp_path, out, small_stripes):
    def stripes_in_memory():
        return sum(isinstance(each, passes._Encoder | Stripe) for each in gc.get_objects())

    gc.collect()
    gc.disable()  # a cycle would hold megabytes until the collector happens to run
    try:
        (tmp_path / "a").write_bytes(random_bytes(6_000_000))
        assert Listener(out).hear(thinned(record(files(tmp_path / "a")).datagrams, 0.1)).completed
        assert stripes_in_memory() <= 3
    finally:
        gc.enable()


def test_dependent_rows_are_dropped_until_a_useful_one_comes():
    data = random_bytes(8)
    factors = linear.encode(np.eye(2, dtype=np.uint8), 2, range(2, 200_000))
    alike = (np.flatnonzero(factors[:, 0] == factors[:, 1]) + 2).tolist()[:50]
    other = int(np.flatnonzero(factors[:, 0] != factors[:, 1])[0]) + 2
    stripe = Stripe(StripeName(0, 2, blake3(data).digest(8)), 4)
    for seeds, lacking in ((alike[:2], 1), (alike[2:], 1), ([other], 0)):
        for seed, row in zip(seeds, linear.encode(data, 4, seeds), strict=True):
            stripe.add(seed, row.tobytes())
        while stripe.work():
            pass
        assert stripe.lacking == lacking
    assert stripe.verified and stripe.memory == data and len(stripe.unsaved) == 3
