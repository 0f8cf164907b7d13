"""What a sender knows of its fleet, with real processes."""

import io
import json
import os
import pty
import signal
import urllib.request
from socket import SOCK_STREAM

import pytest
from rich.console import Console

import idnc_net
from idnc_net.cli.fleet_table import fleet_table


def hook(lo, body):
    (lo.folder / "hook").write_text(f"#!/bin/sh\n{body}\n")
    (lo.folder / "hook").chmod(0o755)
    return "--on-complete", "./hook"


def test_a_daemon_follows_its_folder_and_its_hosts_and_tells_their_state(lo):
    (lo.folder / "app").mkdir()
    (lo.folder / "app/file").write_text("1")
    (lo.folder / "hosts").write_text("canary\noff\n")
    flags = hook(lo, 'case "$1" in */rest/*) exit 3;; esac')
    canary = lo.recv("--name", "canary", "-o", "canary", *flags)
    lo.recv("--name", "rest", "-o", "rest", *flags)
    port = lo.free_port(SOCK_STREAM)
    sender = lo.send("--watch", "app", "--hosts", "hosts", "--status", "status", "--metrics", port)
    sender.until("offered")

    def status():
        return json.loads((lo.folder / "status").read_text())

    def until(**states):
        lo.eventually(
            lambda: {h["name"]: (h["state"], h["hook"]) for h in status()["hosts"]} == states
        )

    until(canary=("current", "ok"), off=("missing", None))
    first = status()
    assert first["missing"] == ["off"]
    assert [bool(host["last_contact"]) for host in first["hosts"]] == [True, False]
    assert first["version"] == first["hosts"][0]["version"] == canary.until("completed")["version"]
    assert first["version"]
    (lo.folder / "app/file").write_text("2")
    assert canary.until("completed", 2)["version"] != first["version"]
    assert not (lo.folder / "rest/app").exists()
    (lo.folder / "hosts").write_text("canary\r\noff\r\nrest\r\n")
    until(canary=("current", "ok"), off=("missing", None), rest=("failed", "failed"))
    assert (lo.folder / "rest/app/file").read_text() == "2"
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        f"http://127.0.0.1:{port}"
    ) as reply:
        metrics = reply.read().decode()
    for state, count in {"current": 1, "behind": 0, "failed": 1, "missing": 1}.items():
        assert f'idnc_hosts{{state="{state}"}} {count}.0' in metrics
    (lo.folder / "hosts").write_text("not a host\n")
    lo.eventually(lambda: "the last list still holds" in sender.said)
    assert sender.stop(signal.SIGTERM) == 0
    assert sender.events()[-1]["event"] == "summary"
    assert sender.said.count("offering app") == 1


@pytest.mark.parametrize(
    ("body", "limit", "reason"),
    [
        ("sleep 1.5; touch ended", "30s", None),
        ("sleep 1.5; exit 3", "30s", "the hook failed on pc"),
        ("exec sleep 20", "300ms", "the hook has not ended within 0.3 s on pc"),
    ],
)
def test_waiting_for_hooks(lo, body, limit, reason):
    (lo.folder / "file").write_text("data")
    receiver = lo.recv("--name", "pc", *hook(lo, body))
    sender = lo.send("file", "--receivers", 1, "--wait-hooks", limit, "--status", "status")
    assert sender.wait() == bool(reason)
    summary = sender.events()[-1]
    assert (summary["reason"], summary["receivers"][0]["verified"]) == (reason, True)
    assert reason in sender.said if reason else (lo.folder / "ended").exists()
    (host,) = json.loads((lo.folder / "status").read_text())["hosts"]
    assert host["hook"] == ("ok" if not reason else "failed" if "failed" in reason else "running")
    receiver.stop(signal.SIGTERM)


def test_enter_starts_with_those_who_have_joined(lo):
    (lo.folder / "file").write_text("data")
    receiver, (keyboard, terminal) = lo.recv("--once"), pty.openpty()
    try:
        os.write(keyboard, b"\n")  # typed before anyone was there
        sender = lo.send("file", "--receivers", 2, "--wait", "1h", stdin=terminal)
        lo.eventually(lambda: "press Enter" in sender.said)
        sender.until("waiting", len(sender.events("waiting")) + 1)
        assert not sender.events("started")
        os.write(keyboard, b"\n")
        assert (receiver.wait(), sender.wait()) == (0, 1)
    finally:
        os.close(keyboard)
        os.close(terminal)
    assert sender.events()[-1]["reason"] == "only 1 of 2 receivers joined"


async def test_hosts_as_a_list_times_as_text_and_a_file_object(lo):
    data = os.urandom(3_000_000)
    async with lo.api_receive(name="a", once=True, timeout="1m") as receiver:
        summary = await lo.api_send(io.BytesIO(data), name="blob", hosts=["a"], wait="1m")
        assert [each.name async for each in receiver] == ["blob"]
    assert (summary.size, (lo.folder / "received/blob").read_bytes()) == (len(data), data)


async def test_a_file_object_that_fails_is_not_taken_to_have_ended(lo):
    class Failing(io.BytesIO):
        def read1(self, size):
            if data := super().read1(size):
                return data
            raise OSError(5, "Input/output error")

    async with lo.api_receive():
        with pytest.raises(idnc_net.TransferError, match="cannot read the input: Input/output"):
            await lo.api_send(Failing(bytes(20_000_000)), name="blob", receivers=1)
    assert not (lo.folder / "received/blob").exists()


@pytest.mark.parametrize(
    ("what", "options", "cause"),
    [
        (io.StringIO("text"), {}, "binary mode"),
        ([1], {}, "must be paths"),
        ("file", {"wait": "soon"}, "wait: 'soon' is not a duration"),
        ("file", {"receivers": [2]}, "receivers must be a number"),
        ("file", {"hosts": []}, "lists no host"),
        ("file", {"settle": 1}, "only with --watch"),
        ("file", {"status": "/dev/null"}, "not a regular file"),
        ("file", {"status": "/no/such/folder"}, "cannot write /no/such/folder"),
    ],
)
async def test_bad_arguments_are_named(lo, what, options, cause):
    with pytest.raises(idnc_net.UsageError, match=cause):
        await lo.api_send(what, **options)


async def test_a_status_file_in_the_watched_folder_is_refused(lo):
    with pytest.raises(idnc_net.UsageError, match="outside the watched folder"):
        await lo.api_watch(lo.folder, status=lo.folder / "status")


def test_the_live_table_puts_trouble_first_and_keeps_names_as_text():
    hosts = [
        idnc_net.HostStatus(f"pc{n}", "", "current", "ab" * 16, silent_seconds=1) for n in range(9)
    ]
    hosts.append(idnc_net.HostStatus("[red]\x1b", "", "behind", None, 1, 4, silent_seconds=0))
    hosts.append(idnc_net.HostStatus("off", None, "missing"))
    console = Console(file=io.StringIO(), width=70)
    console.print(fleet_table(idnc_net.Fleet("app", "ab" * 16, tuple(hosts), ("off",)), rows=3))
    lines = [" ".join(line.split()) for line in console.file.getvalue().splitlines()]
    assert lines[0] == "app abababab: 9 current, 1 behind, 1 missing"
    assert lines[3] == "off missing never"
    assert lines[4].startswith(r"[red]\x1b behind, 25%")
    assert lines[6:] == ["and 8 more"]
