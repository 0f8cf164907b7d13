"""One-way transfers between real processes, on loopback."""

import os
import signal
import subprocess
import sys

import psutil
import pytest

from tests.cli.conftest import lo  # noqa: F401
from tests.virtual import random_bytes

ONE_WAY = "--one-way", "--rate", "40M"
CONTENT = random_bytes(1_500_000)


@pytest.fixture
def net(lo):  # noqa: F811
    (lo.folder / "a.bin").write_bytes(CONTENT)
    return lo


def test_each_receiver_tells_the_truth_and_the_sender_claims_nothing(net):
    lucky = net.recv("--one-way", "--once", "--loss", 0.1, "--output", "lucky")
    short = net.recv("--one-way", "--once", "--loss", 0.45, "--output", "short")
    plain = net.recv("--output", "plain")
    sockets = psutil.Process(lucky.process.pid).net_connections("inet")
    assert [each.laddr.port for each in sockets] == [net.port]
    sender = net.start("send", *ONE_WAY, "--expect-loss", 0.1, "a.bin")
    assert (sender.wait(), lucky.wait(), short.wait()) == (0, 0, 1)
    assert "nothing is confirmed" in sender.said and "verified" not in sender.said
    assert (net.folder / "lucky/a.bin").read_bytes() == CONTENT
    assert "is missing" in short.said and "--expect-loss 0.4" in short.said
    assert not (net.folder / "short/a.bin").exists()
    assert [notice["code"] for notice in plain.events("notice")].count("one_way") == 1
    assert not plain.events("started")


def test_endless_signed_rounds_reach_a_receiver_that_is_killed_and_restarted(net):
    key = [sys.executable, "-m", "idnc_net.cli.key", "new"]
    for arguments in (["key"], ["--signing", "id"]):
        subprocess.run([*key, *arguments], cwd=net.folder, check=True, capture_output=True)
    flags = "--one-way", "--once", "--key-file", "key", "--trust", "id.pub", "--loss"
    first = net.recv(*flags, 0.8)
    signed = "--key-file", "key", "--sign", "id", "--rounds", 0
    sender = net.send("--one-way", "--rate", "8M", *signed, "a.bin")
    net.eventually(lambda: list(net.folder.glob(f"received/.*/*/{'?' * 32}.*")))
    first.stop(signal.SIGKILL)
    second = net.recv(*flags, 0.3)
    assert second.wait() == 0 and second.until("completed")["signer"]
    assert (net.folder / "received/a.bin").read_bytes() == CONTENT
    sender.stop(signal.SIGTERM)
    assert not sender.until("summary")["confirmed"]


def test_a_stream_reaches_a_pipe_while_it_is_still_being_written(net):
    receiver = net.recv("--one-way", "--to", "-", "--loss", 0.05, stdout=subprocess.PIPE)
    sender = net.send(*ONE_WAY, "-", stdin=subprocess.PIPE)
    with sender.process.stdin as writing, receiver.process.stdout as reading:
        writing.write(b"first line\n")
        writing.flush()
        assert reading.readline() == b"first line\n"
        writing.write(CONTENT)
        writing.close()
        assert sender.wait() == 0  # nothing has been read: a slow reader loses nothing
        assert reading.read() == CONTENT
    assert receiver.wait() == 0


def test_a_watched_folder_is_sent_once_for_each_version(net):
    (box := net.folder / "box").mkdir()
    (box / "note").write_text("one")
    receiver = net.recv("--one-way")
    sender = net.send(*ONE_WAY, "--watch", "box")
    receiver.until("completed")
    (box / "note").write_text("two!")
    net.eventually(lambda: (net.folder / "received/box/note").read_text() == "two!")
    sizes = [started["size"] for started in sender.events("started")]
    assert (sizes.count(3), sizes.count(4)) == (1, 1) and not receiver.events("failed")


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
@pytest.mark.parametrize(("flags", "owner"), [((), 1234), (("--no-attributes",), 0)])
def test_owners_travel_unless_they_are_withheld(net, flags, owner):
    os.chown(net.folder / "a.bin", 1234, 1234)
    receiver = net.recv("--one-way", "--once", "--archive")
    assert (net.send(*ONE_WAY, *flags, "a.bin").wait(), receiver.wait()) == (0, 0)
    assert (net.folder / "received/a.bin").stat().st_uid == owner
