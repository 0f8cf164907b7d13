"""A live feed does not disturb the file receivers of any release."""

import signal
import subprocess

from tests.promises.conftest import AGES


def test_file_receivers_ignore_a_feed(lo, wrappers):
    receivers = [lo.recv("--output", age, wrapper=wrappers[age]) for age in AGES]
    player = lo.recv("--live", "-", "--loss", 0.2, stdout=subprocess.DEVNULL)
    feed = lo.send("--live", "-", stdin=subprocess.PIPE)
    with feed.process.stdin as pipe:
        feed.until("joined")
        pipe.write(bytes(60_000))
    assert feed.wait() == 0
    assert feed.until("feed_ended")["status"]["repair_packets"] > 0
    assert player.stop(signal.SIGTERM) == 0
    for age, receiver in zip(AGES, receivers, strict=True):
        assert receiver.stop(signal.SIGTERM) == 0
        assert {event["event"] for event in receiver.events()} <= {"listening", "summary", "notice"}
        assert {event["code"] for event in receiver.events("notice")} <= {"no_sender"}
        assert receiver.events("summary")[0]["ignored_datagrams"] > 40
        assert not list((lo.folder / age).glob("*"))
