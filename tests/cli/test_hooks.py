"""A hook runs to a good end for each version, whatever happens to its receiver."""

import asyncio
import os
import shutil
import signal
from pathlib import Path

import pytest

from idnc_net.cli import hook as hooks
from idnc_net.cli.hook import Hook
from idnc_net.events import Completed
from idnc_net.protocol.wire.messages import Offer
from idnc_net.receiving.owed_hooks import HookWitness

RECORD = 'echo "$IDNC_CHANGED $IDNC_VERSION" >> runs'


def script(folder, body):
    (folder / "hook").write_text(f"#!/bin/sh\ncd '{folder}'\n{body}\n")
    (folder / "hook").chmod(0o755)
    return str(folder / "hook")


def runs(folder):
    return (folder / "runs").read_text().splitlines() if (folder / "runs").exists() else []


class Daemon:
    """A hook's view of a receiver. Dropping it is like kill -9."""

    def __init__(self, folder, body=RECORD):
        self.folder, self.reports, self.notices = folder, [], []
        self.hook = Hook(script(folder, body), 60, self.notices.append, self)
        self.owed.load(os.fsencode(folder), "settings")
        self.hook.resume()

    def expect_hooks(self, owed):
        self.owed = owed

    async def confirmed(self, transfer):
        pass

    def report_hook(self, transfer, error):
        self.reports.append((transfer.version, error))

    def begin_commit(self):
        witness = HookWitness(self.owed, Offer("app", bytes(16), 1400, 1, 1, 2, 3))
        witness.before_commit()
        return witness

    def complete(self, version, changed=True, session=None, name="app"):
        paths, session = (str(self.folder / "app"),), (session or version).encode().hex()
        self.begin_commit().after_commit(paths, changed=changed, version=version, signer=None)
        self.hook.submit(Completed(session, name, "", paths, 3, 3, 0, changed, version=version))
        return self.hook.drain()


async def test_a_slow_hook_skips_to_the_newest_version_and_every_sender_hears(tmp_path):
    daemon = Daemon(tmp_path, f"{RECORD}; until [ -e go ]; do sleep 0.01; done")
    first = asyncio.create_task(daemon.complete("v1"))
    while not runs(tmp_path):
        await asyncio.sleep(0.01)
    rest = [daemon.complete(f"v{number}", changed=number < 9) for number in range(2, 10)]
    (tmp_path / "go").touch()
    await asyncio.gather(first, *rest)
    assert runs(tmp_path) == ["1 v1", "1 v9"]
    assert daemon.reports == [(f"v{number}", None) for number in range(1, 10)]
    assert not (tmp_path / ".idnc-partial").exists()


async def test_a_failed_run_is_tried_again_and_is_not_hidden(tmp_path, monkeypatch):
    monkeypatch.setattr(hooks, "_FIRST_RETRY", 0.05)
    daemon = Daemon(tmp_path, f"{RECORD}; [ $(wc -l < runs) -gt 2 ]")
    await daemon.complete("v1")
    await daemon.complete("v1", changed=False, session="again")
    while len(daemon.reports) < 3:
        await asyncio.sleep(0.01)
    await daemon.complete("v1", changed=False, session="and again")
    assert runs(tmp_path) == ["1 v1"] * 3 + ["0 v1"]
    assert [bool(error) for _, error in daemon.reports] == [True, True, False, False]


async def test_a_hook_that_takes_the_host_down_does_not_do_so_for_ever(tmp_path):
    for boot in range(hooks.MAX_RUNS + 2):
        daemon = Daemon(tmp_path, f"{RECORD}; kill -9 $$")
        await daemon.hook.drain()
        await daemon.complete("v1", changed=not boot)  # a sender that stays up
        await daemon.hook.aclose()
    assert len(runs(tmp_path)) == hooks.MAX_RUNS and "send it again" in daemon.reports[-1][1]
    await Daemon(tmp_path).complete("v1", changed=False, session="anew")
    assert runs(tmp_path) == ["1 v1"] * (hooks.MAX_RUNS + 1)


async def test_a_commit_that_was_cut_runs_nothing_but_counts_as_a_change(tmp_path):
    Daemon(tmp_path).begin_commit()
    daemon = Daemon(tmp_path)
    await daemon.hook.drain()
    assert not runs(tmp_path)
    await daemon.complete("v1", changed=False)
    assert runs(tmp_path) == ["1 v1"]


@pytest.mark.parametrize("damage", ["", "[]", '{"k": 1}', '{"k": {"transfer": {}, "runs": 0}}'])
async def test_a_damaged_record_is_named_and_stops_nothing(tmp_path, damage):
    Daemon(tmp_path).begin_commit()
    next((tmp_path / ".idnc-partial").iterdir()).write_text(damage)
    daemon = Daemon(tmp_path)
    await daemon.complete("v1")
    assert [each.code for each in daemon.notices] == ["hook_memory"] and runs(tmp_path) == ["1 v1"]


async def test_a_name_that_no_environment_can_hold_fails_only_its_own_run(tmp_path):
    daemon = Daemon(tmp_path)
    await daemon.complete("v1", name="a\0b")
    await daemon.complete("v2", name="\ud800 \N{SNOWMAN}")
    assert "could not start" in daemon.reports[0][1] and daemon.reports[1] == ("v2", None)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_run_that_was_cut_short_is_made_up_for_after_a_restart(lo, number):
    (lo.folder / "app").write_text("abc")
    hook = script(lo.folder, f"echo $$ >> pids; {RECORD}; [ -e go ] || exec sleep 600")
    daemon, sender = lo.recv("--on-complete", hook), lo.send("app")
    lo.eventually(lambda: runs(lo.folder))
    assert sender.wait() == 0
    daemon.stop(number)
    (lo.folder / "go").touch()
    lo.recv("--on-complete", hook).until("notice")
    lo.eventually(lambda: not list(lo.folder.glob("received/.idnc-partial/hooks-*")))
    assert runs(lo.folder) == [f"1 {sender.events()[-1]['version']}"] * 2
    first = Path("/proc", (lo.folder / "pids").read_text().split()[0], "cmdline")
    assert not (first.exists() and first.read_bytes())


@pytest.mark.skipif(os.geteuid() or not shutil.which("unshare"), reason="needs a PID namespace")
def test_as_pid_1_it_reaps_what_its_hooks_leave(lo):
    (lo.folder / "app").write_text("abc")
    hook = script(lo.folder, "sleep 0.2 & echo $! > runs; exit 3")
    wrapper = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc"]
    daemon = lo.recv("--on-complete", hook, wrapper=wrapper)
    assert lo.send("app").wait() == 0
    assert "status 3" in daemon.until("notice")["message"]
    pid = daemon.process.pid
    inner = Path(f"/proc/{pid}/task/{pid}/children").read_text().strip()
    assert Path(f"/proc/{inner}/root/proc/1").exists()
    lo.eventually(lambda: not Path(f"/proc/{inner}/root/proc/{runs(lo.folder)[0]}").exists())
