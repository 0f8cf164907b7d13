"""A fleet of 16 with one dead and one slow host, and 50 versions"""

import shlex
import statistics
import sys
from dataclasses import replace
from pathlib import Path

from benchmark.peers import Rsync
from benchmark.studies import Trial
from idnc_net.errors import TransferError, UsageError
from idnc_net.testbed import runner, scenario_file
from idnc_net.testbed.results import Result
from idnc_net.testbed.scenario import Receiver
from idnc_net.testbed.tool import IdncNet, Job
from idnc_net.text import read_toml
from idnc_net.text.units import format_size

_HERE = Path(__file__).resolve().parent
_SCENARIO = _HERE.parents[2] / "examples/scenarios/fleet.toml"
_DEAD, _SLOW = "r1", "r16"


class _RsyncLoops(Rsync):
    """A loop for each host, so that none holds up another. It waits for no change to settle."""

    def sender_command(self, job: Job) -> list[str]:
        addresses = map(job.lan.address, job.waiting)
        return [sys.executable, str(_HERE / "_rsync_loops.py"), str(job.source), *addresses]

    def receiver_command(self, job: Job, host: str, receiver: Receiver) -> list[str]:
        command = super().receiver_command(job, host, receiver)
        hook = shlex.join([str(job.hook), str(job.output(host) / job.source.name)])
        with open(command[-1].removeprefix("--config="), "a") as config:
            config.write(f"post-xfer exec = {hook}\n")
        return command


def _line(result: Result) -> dict[str, str]:
    if not (result.ok and result.rollout):
        raise TransferError(f"{result.tool}: {'; '.join(result.problems)}")
    delays = result.rollout.delays
    healthy = [each for host in delays.keys() - {_DEAD, _SLOW} for each in delays[host]]
    return {
        "tool": result.tool,
        "change to hook, median": f"{statistics.median(healthy):.2f} s",
        "worst": f"{max(healthy):.2f} s",
        "slow host, last version": f"{delays[_SLOW][-1]:.0f} s",
        "sent": format_size(result.sender.sent_bytes),
        "feedback": format_size(result.feedback_bytes),
    }


def run(trial: Trial) -> list[dict[str, str]]:
    """One run for each tool: its 700 delays say more than a repeat would."""
    if problem := (rsync := _RsyncLoops()).prepare(trial.cache):
        raise UsageError(problem)
    scenario = scenario_file.parse(read_toml(_SCENARIO)).points[0].scenario
    versions = max(5, round(scenario.data.versions * trial.scale))
    size = round(scenario.data.size * trial.scale)
    scenario = replace(scenario, data=replace(scenario.data, versions=versions, size=size))
    return [_line(runner.run(scenario, tool)) for tool in (IdncNet(), rsync)]
