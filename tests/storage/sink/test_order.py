"""For one name, a transfer that was under way never commits over one that began later."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from random import Random

import pytest

from idnc_net.errors import TransferError
from idnc_net.protocol.contracts.order import Start, Superseded
from idnc_net.storage.sink.folder.committing import commit
from idnc_net.storage.sink.folder.guards import lock, order
from idnc_net.storage.sink.versions import Version, Versions
from idnc_net.storage.source.scan import scan
from tests.storage.delivery import MIRROR, Delivery, Parcel, deliver, lay, listing

DAY = 86_400


def began(ago, serial=None, sender_clock=0, **more):
    start = Start(time.clock_gettime(time.CLOCK_BOOTTIME) - ago, serial)
    created = int((time.time() - ago + sender_clock) * 1e9)
    return Version(os.urandom(32), created, start=start, **more)


@pytest.fixture
def parcel(tmp_path):
    def make(text, tops="d"):
        root = lay(tmp_path / text, {f"{top}/{name}": text for top in tops for name in "fg"})
        return Parcel(scan([root / top for top in tops]), tops.encode())

    return make


def holds(out, top="d"):
    (text,) = {(out / top / name).read_text() for name in "fg"}
    return text


@pytest.mark.parametrize("tops", ["d", "cd"], ids=["the same names", "some of them"])
def test_the_earlier_one_is_superseded_as_a_whole(tmp_path, parcel, tops):
    out = tmp_path / "out"
    with Delivery(parcel("v1", tops), out, began(9)) as slow:
        slow.fill()
        deliver(parcel("v2", "de"), out, version=began(5))
        with pytest.raises(Superseded, match="d here is from a transfer that began later"):
            slow.commit()
    assert (holds(out), (out / "c").exists()) == ("v2", False)
    deliver(parcel("v1", "x"), out, version=began(9))
    deliver(parcel("v1", tops), out, version=began(0))  # anew, on purpose
    assert holds(out) == "v1"


@pytest.mark.parametrize("to", [False, True])
def test_a_restarted_receiver_remembers_and_leaves_nothing_in_sight(tmp_path, to):
    out, newer = tmp_path / "out", began(5)
    options = {"to": out / "f"} if to else {}
    v1, v2 = (lay(tmp_path / text, {"f": text}) / "f" for text in ("v1", "v2"))
    deliver(v2, out, version=newer, **options)
    assert listing(out) == ["f"]
    with pytest.raises(Superseded):
        Delivery(v1, out, began(9), **options)
    deliver(v2, out, version=newer._replace(start=began(6).start), **options)


def test_a_senders_count_outranks_every_clock(tmp_path, parcel):
    out = tmp_path / "out"
    deliver(parcel("v2"), out, version=began(9, (b"sender", 2)))
    with pytest.raises(Superseded):
        Delivery(parcel("v1"), out, began(0, (b"sender", 1)))
    deliver(parcel("v3"), out, version=began(99, (b"sender", 3)))


def test_a_failed_commit_supersedes_nothing(tmp_path, parcel):
    out = tmp_path / "out"
    with Delivery(parcel("v1"), out, began(9)) as v1, Delivery(parcel("v2"), out, began(5)) as v2:
        v1.fill()
        with pytest.raises(TransferError, match="partial data"):
            v2.commit()
        v1.commit()


@pytest.mark.parametrize("step", [-365 * DAY, -7, 0, 365 * DAY])
@pytest.mark.parametrize("rebooted", [False, True])
def test_a_stepped_clock_locks_nobody_out(tmp_path, parcel, monkeypatch, step, rebooted):
    out, real = tmp_path / "out", time.time
    deliver(parcel("v2"), out, version=began(5))
    older, newer = began(9), began(4)
    monkeypatch.setattr(time, "time", lambda: real() + step)
    if rebooted:
        monkeypatch.setattr(order, "_clock", lambda: b"another")
    if not (rebooted and step):
        with pytest.raises(Superseded):
            Delivery(parcel("v1"), out, older)
    deliver(parcel("v3"), out, version=newer)


def test_a_host_without_a_clock_takes_what_began_while_it_was_off(tmp_path, parcel, monkeypatch):
    out = tmp_path / "out"
    deliver(parcel("v1"), out, version=began(5))
    monkeypatch.setattr(order, "_clock", lambda: b"another")
    deliver(parcel("v2"), out, version=began(DAY, sender_clock=2 * DAY))
    deliver(parcel("v3"), out, version=began(0, sender_clock=-9 * DAY))


@pytest.mark.parametrize("damage", [b"\xc1", b"\x96\x01", b"\x91\x80", b"\xdd\xff\xff\xff\xff"])
def test_a_damaged_record_bars_nothing(tmp_path, parcel, damage):
    os.setxattr(out := lay(tmp_path, {"out/": ""}) / "out", "user.idnc.order", damage)
    deliver(parcel("v2"), out, version=began(5))
    with pytest.raises(Superseded):
        Delivery(parcel("v1"), out, began(9))


def test_a_record_outlasts_more_transfers_than_an_attribute_holds(tmp_path, parcel):
    out = tmp_path / "out"
    with Delivery(parcel("v1"), out, began(9)) as slow:
        deliver(parcel("v2"), out, version=began(5))
        for number in range(50):
            deliver(lay(tmp_path, {f"{number}": "x"}) / f"{number}", out, version=began(0))
        with pytest.raises(Superseded):
            slow.fill().commit()


@pytest.mark.parametrize(
    "where",
    ["local", *(pytest.param(kind, marks=pytest.mark.netns) for kind in ("share", "exfat"))],
)
@pytest.mark.parametrize("signed", [False, True])
def test_slow_syncs_never_let_an_earlier_version_win(
    tmp_path, parcel, monkeypatch, request, where, signed
):
    random, real, outputs = Random(1), os.fsync, [server := tmp_path / "out"] * 3
    if where == "share":
        mounts, uncached = request.getfixturevalue("mounts"), "attr_timeout=0,entry_timeout=0"
        outputs = [mounts.share(server, tmp_path / name, "-o", uncached) for name in "123"]
    elif where == "exfat":
        request.getfixturevalue("mounts").exfat(server)
    monkeypatch.setattr(os, "fsync", lambda file: (time.sleep(random.random() / 200), real(file)))

    def finish(delivery):
        try:
            delivery.commit()
        except TransferError as error:
            assert isinstance(error, Superseded) or "is older than" in str(error)

    for round_ in range(4):
        versions = [began(0, replayable=signed) for _ in outputs]
        if not signed:
            versions = [version._replace(created_ns=None) for version in versions]
        with ExitStack() as stack, ThreadPoolExecutor(3) as pool:
            deliveries = [
                stack.enter_context(Delivery(parcel(f"{round_}.{number}"), out, version)).fill()
                for number, (out, version) in enumerate(zip(outputs, versions, strict=True))
            ]
            list(pool.map(finish, random.sample(deliveries, 3)))
        assert holds(server) == f"{round_}.2"


def test_signed_dates_are_checked_and_recorded_under_the_commits_lock(
    tmp_path, parcel, monkeypatch
):
    out, recorded, real = tmp_path / "out", threading.Event(), Versions.record
    old, new = (Version(b"%d" % date, date, replayable=True) for date in (1, 2))

    def record(self, names, date):
        real(self, names, date)
        if date == 1:
            recorded.set()
            time.sleep(0.2)

    monkeypatch.setattr(Versions, "record", record)
    with ThreadPoolExecutor(1) as pool:
        slow = pool.submit(deliver, parcel("v1"), out, version=old)
        assert recorded.wait(30)
        with Delivery(parcel("v2 is longer"), out, new) as quick:
            quick.fill().commit()
        slow.result()
    assert holds(out) == "v2 is longer"


@pytest.mark.netns
def test_a_lock_on_a_share_holds_while_its_owner_lives(tmp_path, parcel, mounts, monkeypatch):
    monkeypatch.setattr(lock, "_WAIT_SECONDS", 0.1)
    one, two = (mounts.share(tmp_path / "out", tmp_path / name) for name in "12")
    with (
        Delivery(parcel("v1"), one) as first,
        lock.commit_lock(first.target.staging, int),
        pytest.raises(TransferError, match=r"another receiver's commit in .* does not end"),
    ):
        deliver(parcel("v2"), two)
    lay(tmp_path / "out", {".idnc-partial/committing": "a slot that is gone"})
    deliver(parcel("v2"), two)
    assert listing(tmp_path / "out") == ["d", "d/f", "d/g"]


@pytest.mark.parametrize("options", [{}, {"delete": True}, MIRROR], ids=str)
@pytest.mark.parametrize("second", [{"x": "2"}, {"x/f": "2"}, {"sub": "2"}, {"y/z": "2"}], ids=str)
def test_an_undo_restores_a_new_folder_that_another_sender_made(
    tmp_path, monkeypatch, options, second
):
    def fail(_):
        raise TransferError("the last step")

    first, out = lay(tmp_path / "1/d", {"a": "1", "x": "1", "sub/f": "1"}), tmp_path / "out"
    with Delivery(lay(tmp_path / "2/d", {"a": "2", **second}), out, **options) as late:
        late.fill()
        deliver(first, out, **options)
        with monkeypatch.context() as patch, pytest.raises(TransferError):
            patch.setattr(commit.Commit, "_sync_names", fail)
            late.commit()
    assert listing(out / "d") == listing(first)
    assert {(out / "d" / name).read_text() for name in ("a", "x", "sub/f")} == {"1"}


@pytest.mark.parametrize("second", [{"x/f": "2"}, {"sub": "2"}], ids=str)
def test_with_delete_the_second_sender_of_a_new_folder_succeeds(tmp_path, second):
    source, out = lay(tmp_path / "2/d", second), tmp_path / "out"
    with Delivery(source, out, delete=True) as late:
        late.fill()
        deliver(lay(tmp_path / "1/d", {"x": "1", "sub/f": "1"}), out, delete=True)
        late.commit()
    assert listing(out / "d") == listing(source)
