import os
import pty
import re
import signal
import socket
import subprocess
import urllib.request
from contextlib import suppress

import pytest

from tests.trees import make_tree, snapshot
from tests.virtual import random_bytes

DATA = random_bytes(3_000_000)


@pytest.fixture(autouse=True)
def image(lo):
    (lo.folder / "image").write_bytes(DATA)


def test_lossy_receivers_all_get_a_verified_copy(lo):
    losses = [
        ["--loss", 0.1],
        ["--loss", 0.2, "--loss-burst", 5],
        ["--loss", 0.3, "--ack-loss", 0.5],
    ]
    receivers = [
        lo.recv("--once", "--output", index, "--seed", index, "--name", index, *loss)
        for index, loss in enumerate(losses)
    ]
    sender = lo.send("image", "--receivers", 3)
    assert [each.wait() for each in (sender, *receivers)] == [0] * 4
    summary = sender.events()[-1]
    assert (summary["event"], summary["ok"], summary["size"]) == ("summary", True, len(DATA))
    assert summary["coded_packets"] > 0
    measured = {each["name"]: each["loss"] for each in summary["receivers"]}
    assert measured == pytest.approx({"0": 0.1, "1": 0.2, "2": 0.3}, abs=0.08)
    for index, receiver in enumerate(receivers):
        assert (lo.folder / f"{index}/image").read_bytes() == DATA
        assert receiver.until("completed")["paths"] == [str(lo.folder / f"{index}/image")]
        assert receiver.events()[-1]["event"] == "summary"


def test_a_daemon_takes_several_keyed_transfers_at_once(lo):
    make_tree(lo.folder / "tree")
    (lo.folder / "key").write_text("0123456789abcdef" * 2)
    daemon = lo.recv("--key-file", "key", "--loss", 0.05)
    senders = [lo.send(path, "--key-file", "key", "--rate", "10M") for path in ("image", "tree/")]
    assert [sender.wait() for sender in senders] == [0, 0]
    assert daemon.stop(signal.SIGTERM) == 0
    kinds = [event["event"] for event in daemon.events() if "name" in event]
    assert kinds == ["started", "started", "completed", "completed"]
    assert snapshot(lo.folder / "received/tree") == snapshot(lo.folder / "tree")
    assert (lo.folder / "received/image").read_bytes() == DATA
    assert "\x1b" not in daemon.said + senders[1].said


def test_nobody_joins(lo):
    sender = lo.send("image", "--wait", 0.3)
    assert sender.wait() == 1
    assert sender.said.endswith("nobody joined on lo within 0.3 s\n")
    assert sender.events()[-1]["ok"] is False


def test_a_dead_receiver_is_named_and_the_other_finishes(lo):
    victim, _ = lo.recv("--name", "victim", "--output", "v"), lo.recv()
    sender = lo.send("image", "--receivers", 2, "--rate", "10M", "--timeout", 3)
    victim.until("progress")
    victim.stop(signal.SIGKILL)
    assert sender.wait() == 1
    assert "victim (127.0.0.1) has no verified copy: silent for 3 s" in sender.said
    assert (lo.folder / "received/image").read_bytes() == DATA
    assert not (lo.folder / "v/image").exists()


@pytest.mark.parametrize(
    ("number", "code", "cause"),
    [(signal.SIGKILL, -9, "silent for 2 s"), (signal.SIGINT, 130, "interrupted")],
)
def test_a_sender_that_dies_is_noticed_and_the_next_one_resumes(lo, number, code, cause):
    receiver = lo.recv("--once", "--timeout", 2)
    sender = lo.send("image", "--rate", "8M")
    lo.eventually(lambda: any(e["done_bytes"] > 1e6 for e in receiver.events("progress")))
    assert sender.stop(number) == code
    assert receiver.wait() == 1
    assert cause in receiver.said
    assert not (lo.folder / "received/image").exists()
    receiver = lo.recv("--once")
    assert (lo.send("image").wait(), receiver.wait()) == (0, 0)
    assert receiver.until("completed")["received_bytes"] < 2.01e6
    assert (lo.folder / "received/image").read_bytes() == DATA


def test_a_receiver_killed_and_restarted_finishes_the_same_transfer(lo):
    receiver = lo.recv("--loss", 0.1)
    sender = lo.send("image", "--rate", "4M")
    lo.eventually(lambda: any(e["done_bytes"] > 1.8e6 for e in receiver.events("progress")))
    receiver.stop(signal.SIGKILL)
    receiver = lo.recv("--loss", 0.1)
    assert sender.wait() == 0
    assert receiver.until("completed")["received_bytes"] <= len(DATA) / 2
    assert (lo.folder / "received/image").read_bytes() == DATA


def test_a_stream_is_delivered_in_order_under_back_pressure(lo):
    data = random_bytes(100_000_000)
    (lo.folder / "input").write_bytes(data)
    piped = lo.recv("--to", "-", "--loss", 0.02, stdout=subprocess.PIPE)
    lo.recv("--loss", 0.02)
    with (lo.folder / "input").open("rb") as source:
        sender = lo.send("-", "--name", "x.tar", "--receivers", 2, stdin=source)
        lo.eventually(lambda: sum(e["rate"] < 1e6 for e in sender.events("progress")) > 10)
        assert 0 < os.lseek(source.fileno(), 0, os.SEEK_CUR) < 50_000_000
    assert piped.process.stdout.read() == data
    assert (sender.wait(), piped.wait()) == (0, 0)
    assert (lo.folder / "received/x.tar").read_bytes() == data


def test_a_trickle_is_not_held_back_and_a_cut_stream_fails(lo):
    receiver = lo.recv("--to", "-", "--loss", 0.3, "--timeout", 2, stdout=subprocess.PIPE)
    sender = lo.send("-", stdin=subprocess.PIPE, bufsize=0)
    for number in range(10):
        sender.process.stdin.write(b"line %d\n" % number)
        assert receiver.process.stdout.readline() == b"line %d\n" % number
    sender.stop(signal.SIGKILL)
    assert receiver.wait() == 1


def test_an_empty_stream_and_a_file_to_stdout(lo):
    for path, expected in (("-", b""), ("image", DATA)):
        receiver = lo.recv("--to", "-", "--loss", 0.1, stdout=subprocess.PIPE)
        sender = lo.send(path)
        assert receiver.process.stdout.read() == expected
        assert (sender.wait(), receiver.wait()) == (0, 0)


def test_a_reader_that_goes_away_fails_the_transfer(lo):
    receiver = lo.recv("--to", "-", stdout=subprocess.PIPE)
    receiver.process.stdout.close()
    sender = lo.send("image")
    assert (sender.wait(), receiver.wait()) == (1, 1)
    assert "Broken pipe" in sender.said


def test_joining_a_stream_too_late_is_said(lo):
    lo.recv("--to", os.devnull)
    sender = lo.send("-", stdin=subprocess.PIPE)
    sender.process.stdin.write(random_bytes(40_000_000))
    late = lo.recv("--once")
    assert late.wait() == 1
    assert "joined too late" in late.said
    sender.process.stdin.close()
    assert sender.wait() == 1
    assert [each["verified"] for each in sender.events()[-1]["receivers"]] == [True, False]


def script(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path


def test_the_hook_gets_paths_as_arguments_and_may_be_slow_or_fail(lo):
    name = "$(touch pwned); x"
    (lo.folder / name).write_text("abc")
    body = 'echo "$1 $IDNC_SIZE" >> runs; until [ -e go ]; do sleep 0.05; done; exit 3'
    daemon = lo.recv("--on-complete", script(lo.folder / "hook", body))
    assert [lo.send(path).wait() for path in (name, "image")] == [0, 0]
    (lo.folder / "go").touch()
    assert "status 3" in daemon.until("notice", 2)["message"]
    landed = lo.folder / "received"
    assert (lo.folder / "runs").read_text() == f"{landed}/{name} 3\n{landed}/image {len(DATA)}\n"
    assert not (lo.folder / "pwned").exists()


def test_a_hook_and_the_summary_tell_whether_anything_changed(lo):
    hook = script(lo.folder / "hook", 'echo "$IDNC_CHANGED $IDNC_RECEIVED_BYTES" >> runs')
    lo.recv("--on-complete", hook)
    said = []
    for mode in (0o644, 0o644, 0o600):
        (lo.folder / "image").chmod(mode)
        sender = lo.send("image")
        assert sender.wait() == 0
        said.append("up to date" in sender.said)
    runs = lo.eventually(lambda: (lo.folder / "runs").read_text().splitlines()[2:3])
    assert (lo.folder / "runs").read_text().splitlines()[1:2] + runs == ["0 0", "1 0"]
    assert said == [False, True, False]


def test_a_dry_run_counts_neither_old_data_nor_zeros_nor_repeats(lo):
    (lo.folder / "box").mkdir()
    for name, content in (("a", DATA), ("again", DATA), ("zeros", bytes(5_000_000))):
        (lo.folder / "box" / name).write_bytes(content)
    lo.recv("--name", "fresh")
    lo.recv("--name", "stocked", "--reuse", "image", "-o", "stocked")
    sender = lo.send("box", "--dry-run", "--receivers", 2)
    assert sender.wait() == 0
    assert "fresh (127.0.0.1): would get 3.0 MB" in sender.said
    assert "stocked (127.0.0.1): would get 0 B" in sender.said
    assert "started" not in sender.said
    assert os.listdir(lo.folder / "received") == os.listdir(lo.folder / "stocked") == []


@pytest.mark.parametrize("once", [[], ["--once"]])
def test_a_hooks_failure_reaches_the_sender(lo, once):
    lo.recv(*once, "--name", "bad", "--on-complete", script(lo.folder / "bad", "exit 3"))
    lo.recv(*once, "-o", "o", "--name", "good", "--on-complete", script(lo.folder / "good", ":"))
    sender = lo.send("image", "--receivers", 2)
    assert sender.wait() == 0
    failures = {each["name"]: each["hook_failure"] for each in sender.events()[-1]["receivers"]}
    assert failures == {"bad": "bad ended with status 3", "good": None}
    assert "verified, but the hook failed: bad ended with status 3" in sender.said


def test_once_waits_for_its_hook_but_not_for_ever(lo):
    hook = script(lo.folder / "hook", "sleep 600")
    receiver = lo.recv("--once", "--on-complete", hook, "--hook-timeout", 0.5)
    assert (lo.send("image").wait(), receiver.wait()) == (0, 0)
    assert "was killed after 0.5 s" in receiver.said


def test_metrics_and_the_readiness_notice(lo):
    port = lo.free_port(socket.SOCK_STREAM)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0idnc-test-{port}")
        manager.settimeout(30)
        lo.recv("--metrics", port, env={**os.environ, "NOTIFY_SOCKET": f"@idnc-test-{port}"})
        assert manager.recv(100) == b"READY=1"
    assert lo.send("image").wait() == 0
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    page = direct.open(f"http://127.0.0.1:{port}/metrics", timeout=30).read().decode()
    assert 'idnc_copies_total{result="verified"} 1.0' in page
    with socket.socket() as other_address:
        assert other_address.connect_ex(("127.0.0.2", port))


def test_watch_sends_finished_files_and_updates_latecomers(lo):
    box = lo.folder / "box"
    box.mkdir()
    (box / "first").write_text("1")
    lo.recv("--output", "early")
    with (box / "slow").open("w") as slow:
        slow.write("half")
        slow.flush()
        sender = lo.send("--watch", "box")
        lo.eventually((lo.folder / "early/box/first").exists)
        (box / "first").write_text("2")
        lo.eventually(lambda: (lo.folder / "early/box/first").read_text() == "2")
        assert not (lo.folder / "early/box/slow").exists()
        slow.write(" and half")
    lo.eventually((lo.folder / "early/box/slow").exists)
    assert (lo.folder / "early/box/slow").read_text() == "half and half"
    assert lo.recv("--output", "late", "--once").wait() == 0
    assert snapshot(lo.folder / "late/box") == snapshot(box)
    assert sender.stop(signal.SIGTERM) == 0


@pytest.mark.parametrize("no_color", ["", "1"])
def test_the_terminal_shows_a_table_and_respects_no_color(lo, no_color):
    for name in ("[red]a", "b\x1b[2J"):
        lo.recv("--name", name, "--loss", 0.1, "--output", len(name))
    screen, terminal = pty.openpty()
    environment = {**os.environ, "TERM": "xterm-256color", "NO_COLOR": no_color, "COLUMNS": "100"}
    sender = lo.start("send", "image", "--receivers", 2, stderr=terminal, env=environment)
    os.close(terminal)
    shown = b""
    with suppress(OSError):
        while True:
            shown += os.read(screen, 65536)
    os.close(screen)
    assert sender.wait() == 0
    assert re.search(rb"\[red\]a +127.0.0.1 +\d+.\d% +\d+.\d s .*verified", shown)
    assert b"coding saved about" in shown
    assert b"b\x1b[2J" not in shown
    assert bool(re.search(rb"\x1b\[(\d+;)*3\d[;m]", shown)) == (not no_color)


def test_a_cut_stream_keeps_its_target_for_itself(lo):
    receiver = lo.recv("--to", "disk.img")
    sender = lo.send("-", "--name", "part1", stdin=subprocess.PIPE)
    receiver.until("started")
    assert (sender.stop(signal.SIGINT), receiver.wait()) == (130, 1)
    for name, code in (("part2", 1), ("part1", 0)):
        receiver = lo.recv("--to", "disk.img")
        assert (lo.send("-", "--name", name).wait(), receiver.wait()) == (code, code)
        assert (lo.folder / "disk.img").exists() == (code == 0)


def test_endless_rounds_end_well_on_sigterm(lo):
    (lo.folder / "small").write_bytes(DATA[:1000])
    sender = lo.send("small", "--one-way", "--rate", "20M", "--rounds", 0)
    sender.until("progress", 10)
    assert sender.stop(signal.SIGTERM) == 0
    assert "nothing is confirmed" in sender.said


def test_a_full_log_does_not_end_a_transfer(lo):
    with open("/dev/full", "wb") as full:
        receiver = lo.start("recv", "--once", "--json", stdout=full, stderr=full)
        sender = lo.send("image", stdout=full, stderr=full)
    assert (sender.wait(), receiver.wait()) == (0, 0)


def test_paths_overrule_a_configured_watch(lo):
    (lo.folder / "c.toml").write_text('[send]\nwatch = "."')
    lo.recv()
    assert lo.send("image", "--config", "c.toml").wait() == 0
