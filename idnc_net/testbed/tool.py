"""The programs under test: what the runner needs to know of one, and idnc-net's own answer."""

import hashlib
import itertools
import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from random import Random

from idnc_net.testbed.lan import Lan
from idnc_net.testbed.process import Process
from idnc_net.testbed.scenario import SENDER, Receiver, Scenario, flag_value

# Link-local scope, with the transient flag that a group of our own choosing must carry.
IPV6_GROUP = "ff12::1dc"


@dataclass(frozen=True)
class Job:
    """One run, as a tool sees it. `waiting` names the receivers that are there from the start."""

    scenario: Scenario
    lan: Lan
    source: Path
    waiting: list[str]
    traced: bool = False

    def new_trace(self, host: str) -> list[str]:
        """The flags for a trace, if one is wanted. A host that starts again gets another file."""
        if not self.traced:
            return []
        path = self.lan.folder / f"{host}.{len(self.traces(host))}.trace"
        path.touch()
        return ["--trace", str(path)]

    def traces(self, host: str) -> list[Path]:
        paths = (self.lan.folder / f"{host}.{life}.trace" for life in itertools.count())
        return list(itertools.takewhile(Path.exists, paths))

    @property
    def hook(self) -> Path:
        """With `data.versions`, a receiver must run this with the path of each new copy."""
        return self.lan.folder / "hook"

    def output(self, host: str) -> Path:
        return self.lan.folder / "received" / host


class Tool(ABC):
    name: str
    # How long receivers may take to finish after their sender. One that never says so takes it all.
    linger = 1.0

    @abstractmethod
    def sender_command(self, job: Job) -> list[str]: ...

    @abstractmethod
    def receiver_command(self, job: Job, host: str, receiver: Receiver) -> list[str]: ...

    def is_ready(self, receiver: Process) -> bool:
        return receiver.last("listening") is not None

    def finished_at(self, receiver: Process) -> float | None:
        event = receiver.last("completed")
        return event["time"] if event else None


class IdncNet(Tool):
    """Names no interface, so that every run also tests how the commands find theirs."""

    name = "idnc-net"
    linger = 10.0  # a one-way sender waits for nobody

    def sender_command(self, job: Job) -> list[str]:
        sender = job.scenario.sender
        watch = ["--watch"] if job.scenario.data.versions else []
        command = [*_command("send", job, sender.key), *watch, str(job.source)]
        if "--one-way" not in sender.args and not watch:
            command += ["--receivers", str(len(job.waiting))]
        return [*command, *job.new_trace(SENDER), *sender.flags]

    def receiver_command(self, job: Job, host: str, receiver: Receiver) -> list[str]:
        key = job.scenario.sender.key if receiver.key is None else receiver.key
        command = [*_command("recv", job, key), "--output", str(job.output(host)), "--name", host]
        command += [*job.new_trace(host), *(f"--only={glob}" for glob in receiver.only)]
        if job.scenario.data.versions:
            command += ["--on-complete", str(job.hook)]
        if receiver.loss_trace:
            command.append(f"--loss-trace={receiver.loss_trace.replace('{host}', host)}")
        return [*command, *receiver.args, *_own_seed(job, host, receiver)]


def _own_seed(job: Job, host: str, receiver: Receiver) -> list[str]:
    """Receivers that shared a seed would lose the same packets, and nothing would code."""
    if not any(flag_value(receiver.args, flag) for flag in ("--loss", "--ack-loss")):
        return []
    seed = flag_value(receiver.args, "--seed") or job.scenario.seed
    return ["--seed", str(Random(f"{seed} {host}").getrandbits(32))]


def _command(module: str, job: Job, key: str) -> list[str]:
    command = [sys.executable, "-m", f"idnc_net.cli.{module}", "--json"]
    if job.scenario.network.ipv6:
        command += ["--group", IPV6_GROUP]
    if key:
        # Hashed, so that any word in a scenario makes a secret that is long enough.
        secret = hashlib.sha256(key.encode()).hexdigest()
        path = job.lan.folder / f"{secret[:16]}.key"
        if not path.exists():
            path.touch(mode=0o600)
            path.write_text(secret)
        command += ["--key-file", str(path)]
    return command
