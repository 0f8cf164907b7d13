"""One transfer between real idnc-send and idnc-recv processes, which never leaves this host."""

import filecmp
import json
import socket
import subprocess
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

Event = dict[str, Any]

# Many times what a few megabytes take on a busy machine, even uncoded and without a compiler.
TIME_LIMIT = 120.0
# A receiver waits 3 s at most for the last word of a sender that has ended.
_EXIT_LIMIT = 15.0


class TransferFailed(Exception):
    pass


def _free_port() -> int:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def _start(stack: ExitStack, command: Sequence[str | Path], log: Path) -> subprocess.Popen[bytes]:
    with open(log, "wb") as errors, open(log.with_suffix(".json"), "wb") as events:
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=events, stderr=errors, cwd=log.parent
        )
    stack.callback(process.wait)
    stack.callback(process.kill)
    return process


def _wait(process: subprocess.Popen[bytes], limit: float, log: Path) -> None:
    try:
        if process.wait(limit) == 0:
            return
        problem = f"exited with {process.returncode}"
    except subprocess.TimeoutExpired:
        problem = f"still ran after {limit:g} s"
    raise TransferFailed(f"{log.stem} {problem}:\n{log.read_text().strip()}")


def transfer(
    commands: Path,
    file: Path,
    scratch: Path,
    *,
    receivers: int,
    loss: float,
    both: Sequence[str] = (),
    send: Sequence[str] = (),
) -> list[Event]:
    """Use the programs in the folder `commands`, compare the copies, return the sender's events."""
    scratch.mkdir()
    common = [*both, "--interface", "lo", "--port", str(_free_port())]
    with ExitStack() as stack:
        started = {}
        for number in range(1, receivers + 1):
            name = f"receiver-{number}"
            lossy = ["--loss", str(loss), "--seed", str(number)]
            options = [*common, *lossy, "--once", "--name", name, "--output", name]
            log = scratch / f"{name}.log"
            started[log] = _start(stack, [commands / "idnc-recv", *options], log)
        options = [*send, *common, "--ttl", "0", "--json", "--receivers", str(receivers)]
        sender_log = scratch / "sender.log"
        sender = _start(stack, [commands / "idnc-send", *options, file.absolute()], sender_log)
        _wait(sender, TIME_LIMIT, sender_log)
        for log, process in started.items():
            _wait(process, _EXIT_LIMIT, log)
    for log in started:
        copy = scratch / log.stem / file.name
        if not (copy.is_file() and filecmp.cmp(file, copy, shallow=False)):
            raise TransferFailed(f"the copy of {log.stem} is missing, or differs from {file}")
    return [json.loads(line) for line in sender_log.with_suffix(".json").read_text().splitlines()]
