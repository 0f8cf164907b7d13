"""The runner's verdicts, on small programs whose behaviour is known, and on the real commands."""

import csv
import io
import json
import sys
from dataclasses import replace

import pytest

from idnc_net.cli.testbed import main
from idnc_net.testbed import report
from idnc_net.testbed.results import Run
from idnc_net.testbed.runner import Options, run
from idnc_net.testbed.scenario import Data, Fault, Network, Progress, Receiver, Scenario
from idnc_net.testbed.tool import Tool

pytestmark = pytest.mark.netns
TWO = Scenario(receivers=(Receiver(), Receiver()), data=Data(size=5000), time_limit=60)
PRELUDE = """
import json, os, pathlib, signal, sys, time
source, outputs = map(pathlib.Path, sys.argv[1:3])
host = sys.argv[3]
def emit(event, **fields): print(json.dumps({"event": event, **fields}), flush=True)
def copy(data=source.read_bytes()): (outputs / host / source.name).write_bytes(data)
def await_copies():
    while len(list(outputs.glob("*/data.bin"))) < 2: time.sleep(0.01)
"""


class Scripted(Tool):
    name = "scripted"

    def __init__(self, sender="pass", receiver="copy()"):
        self.sender = sender
        self.receiver = f"{receiver}\nemit('listening'); emit('completed'); signal.pause()"

    def command(self, script, job, host):
        paths = map(str, (job.source, job.output(host).parent))
        return [sys.executable, "-c", PRELUDE + script, *paths, host]

    def sender_command(self, job):
        return self.command(self.sender, job, "sender")

    def receiver_command(self, job, host, receiver):
        return self.command(self.receiver, job, host)


def test_a_wrong_copy_fails_although_everyone_claims_success():
    result = run(TWO, Scripted(receiver="copy(bytes(5000)) if host == 'r2' else copy()"))
    assert (result.sender.exit_code, result.ok, result.identical) == (0, False, False)
    assert [receiver.identical for receiver in result.receivers] == [True, False]
    assert result.problems == ["r2: data.bin differs"]


@pytest.mark.parametrize(
    ("sender", "changes", "problem"),
    [
        ("sys.exit('gave up')", {}, "the sender exited 1: gave up"),
        ("signal.pause()", {"time_limit": 0.2}, "the sender still ran after 0.2 s"),
        (
            "pass",
            {"faults": (Fault(action="kill", host="r1", at=1000),)},
            "the run ended before the kill of r1",
        ),
    ],
)
def test_good_copies_are_not_enough(sender, changes, problem):
    result = run(replace(TWO, **changes), Scripted(sender))
    assert (result.identical, result.ok, result.problems) == (True, False, [problem])


def test_a_receiver_is_killed_at_its_progress_and_restarted_and_another_starts_late():
    receiver = """
if host == "r1" and not (mark := outputs / "first life").exists():
    mark.touch(); emit("listening"); emit("progress", done_bytes=7, total_bytes=10); signal.pause()
copy()"""
    faults = (
        Fault(action="start", host="r2", at=Progress(0.5)),
        Fault(action="kill", host="r1", at=Progress(0.6), duration=0.1),
    )
    result = run(replace(TWO, faults=faults), Scripted("await_copies(); time.sleep(0.1)", receiver))
    assert result.problems == []
    assert [(f.action, f.host, f.progress) for f in result.faults] == [
        ("start", "r2", 0.7),
        ("kill", "r1", 0.7),
    ]


def test_a_paused_receiver_is_stopped_and_then_continued():
    receiver = """
signal.signal(signal.SIGCONT, lambda *_: copy())
(outputs / f"{host}.pid").write_text(str(os.getpid()))
if host == "r2": copy()"""
    sender = """
status = pathlib.Path("/proc", (outputs / "r1.pid").read_text(), "status")
while "stopped" not in status.read_text(): time.sleep(0.001)
await_copies()"""
    fault = Fault(action="pause", host="r1", at=0, duration=0.2, every=0.4)
    tool = Scripted(sender, receiver)
    tool.receiver += "; time.sleep(60)"
    assert run(replace(TWO, faults=(fault,)), tool).problems == []


def test_memory_notices_and_privileges_are_those_of_the_program_and_not_its_wrapper(tmp_path):
    receiver = """
copy(); ballast = b"x" * 60_000_000 if host == "r1" else b""
emit("notice", code=open("/proc/self/status").read().split("CapEff:")[1].split()[0])"""
    scenario = replace(TWO, receivers=(Receiver(), Receiver(unprivileged=True)))
    options = Options(
        logs=tmp_path, wrap_receivers=("sh", "-c", 'echo {host} >&2; "$@"; true', "sh")
    )
    first, second = run(scenario, Scripted(receiver=receiver), options).receivers
    assert first.peak_memory > 60_000_000 > second.peak_memory > 0
    assert [int(r.notices[0].code, 16) > 0 for r in (first, second)] == [True, False]
    assert (tmp_path / "r2.err").read_text().startswith("r2\n")


def test_a_receivers_cpu_time_is_what_it_used_while_the_clock_ran():
    receiver = """
def burn(seconds):
    until = time.process_time() + seconds
    while time.process_time() < until: pass
burn(0.3); emit("listening")
while not (outputs / "go").exists(): time.sleep(0.05)
burn(0.2); copy()"""
    result = run(TWO, Scripted("(outputs / 'go').touch(); await_copies()", receiver))
    assert 0.2 <= result.receiver_cpu < 0.5


def test_a_tcp_flow_uses_the_bottleneck_and_is_not_counted_as_air():
    scenario = replace(TWO, network=Network(rate=10e6, tcp="reno"))
    result = run(scenario, Scripted("emit('started'); time.sleep(1)"))
    assert result.tcp_share > 0
    assert result.queue_drops > 0
    assert result.sender.sent_bytes == result.feedback_bytes == 0


def test_text_stays_text_in_reports():
    result = run(replace(TWO, seed=3), Scripted("sys.exit('\\x1b[2J')"))
    assert "\x1b" not in report.describe_result(result)
    table = report.to_csv([Run({"sender.args": "=1+1", "seed": 3}, 1, result)])
    (row,) = csv.DictReader(io.StringIO(table))
    assert (row["sender.args"], row["seed"], row["ok"]) == ("'=1+1", "3", "false")


def test_a_sweep_with_the_real_commands(tmp_path, capsys):
    scenario = tmp_path / "sweep.toml"
    scenario.write_text("format = 1\n[[receivers]]\ncount = 2\n[sweep]\nreceivers.loss = [0, 0.2]")
    arguments = ["run", str(scenario), "--size", "1M", "--rate", "50M", "--json"]
    assert main([*arguments, "--output", str(tmp_path)]) == 0
    *events, summary = map(json.loads, capsys.readouterr().out.splitlines())
    assert (summary["event"], summary["ok"], summary["runs"]) == ("summary", True, 2)
    clean, lossy = json.loads((tmp_path / "results.json").read_text())["runs"]
    assert [event["air"] for event in events] == [clean["air"], lossy["air"]]
    assert clean["air"] > 1
    assert lossy["air"] > 1.2
    assert lossy["sender"]["summary"]["repair_packets"] > 0
    assert all(r["finished"] and r["sent_bytes"] for r in lossy["receivers"])
    assert (tmp_path / "results.png").read_bytes().startswith(b"\x89PNG")
    assert '"listening"' in (tmp_path / "logs" / "2" / "r1.out").read_text()
