"""idnc-net in the benchmark: with its defaults, with other flags, and in its first release."""

import sys
from dataclasses import replace
from pathlib import Path

import first_release

from benchmark import rows
from benchmark.entrant import Entrant
from idnc_net.errors import UsageError
from idnc_net.testbed.scenario import Receiver, Scenario
from idnc_net.testbed.system import run_tool
from idnc_net.testbed.tool import IdncNet, Job


class Variant(IdncNet, Entrant):
    def __init__(self, name: str, *send: str) -> None:
        self.name, self._send = name, send

    def adapt(self, scenario: Scenario) -> Scenario:
        return _with_flags(scenario, self._send, ())


def _with_flags(scenario: Scenario, send: tuple[str, ...], receive: tuple[str, ...]) -> Scenario:
    return replace(
        scenario,
        sender=replace(scenario.sender, args=send),
        receivers=tuple(replace(receiver, args=receive) for receiver in scenario.receivers),
    )


class OneFile(Variant):
    """The row's bytes as one file, to show what having many costs."""

    def adapt(self, scenario: Scenario) -> Scenario:
        return replace(scenario, data=replace(scenario.data, files=1))


class OneWay(Variant):
    def adapt(self, scenario: Scenario) -> Scenario:
        loss = str(max(receiver.loss for receiver in scenario.receivers))
        return _with_flags(scenario, ("--one-way", "--expect-loss", loss), ("--one-way",))


class Signed(Variant):
    def prepare(self, cache: Path) -> str | None:
        self._key = cache / "signing.key"
        if not self._key.exists():
            run_tool(sys.executable, "-m", "idnc_net.cli.key", "new", "--signing", str(self._key))
        return None

    def adapt(self, scenario: Scenario) -> Scenario:
        return _with_flags(scenario, ("--sign", str(self._key)), ("--trust", f"{self._key}.pub"))


class FirstRelease(Variant):
    def prepare(self, cache: Path) -> str | None:
        folder = cache / rows.FIRST_RELEASE
        self._prefix = first_release.prefix(folder)
        try:
            first_release.build(folder)
        except UsageError as error:
            return str(error)
        return None

    def sender_command(self, job: Job) -> list[str]:
        return [*self._prefix, *super().sender_command(job)]

    def receiver_command(self, job: Job, host: str, receiver: Receiver) -> list[str]:
        return [*self._prefix, *super().receiver_command(job, host, receiver)]


VARIANTS = (
    Variant(rows.OURS),
    Variant(rows.RNC, "--scheduler", "rnc"),
    Variant(rows.UNCODED, "--scheduler", "uncoded"),
    OneWay(rows.ONE_WAY),
    OneFile(rows.ONE_FILE),
    Signed(rows.SIGNED),
    FirstRelease(rows.FIRST_RELEASE),
)
