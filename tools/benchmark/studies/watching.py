"""What a watched folder costs: while nothing changes, and when one byte does."""

import time
from pathlib import Path
from random import Random

from benchmark.studies import Trial
from benchmark.studies._daemons import Pair
from idnc_net.testbed.lan import Lan
from idnc_net.testbed.process import Process
from idnc_net.testbed.scenario import SENDER
from idnc_net.text.units import format_size

# Each folder's files, their size, and the seconds of rest. The longer rest includes a slow scan.
FOLDERS = ((2000, 104_000, 10), (10_000, 1000, 80))


def _bytes_read(daemon: Process) -> int:
    return int(Path(f"/proc/{daemon.pid}/io").read_text().split()[1])


def _measure(lan: Lan, files: int, size: int, rest: float) -> dict[str, str]:
    random = Random(1)
    for number in range(files):
        path = lan.folder / "app" / (name := f"{number // 100}/{number}")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data := random.randbytes(size))
    pair = Pair(lan)
    sender, receiver = pair.sender, pair.receiver
    pair.wait_until(lambda: receiver.last("completed"))
    sender.wait(2)
    cpu = sender.cpu_seconds()
    sender.wait(rest)
    idle = (sender.cpu_seconds() - cpu) / rest

    def counts() -> tuple[int, ...]:
        return _bytes_read(sender), _bytes_read(receiver), lan.bytes_sent()[SENDER]

    before, offer, changed_at = counts(), sender.last("offered"), time.monotonic()
    path.write_bytes(bytes([data[0] ^ 1]) + data[1:])
    pair.wait_until(lambda: sender.last("offered") is not offer)
    offered_at = time.monotonic()
    pair.await_copy(name)
    costs = (format_size(after - first) for first, after in zip(before, counts(), strict=True))
    return {
        "folder": f"{files:,} files of {format_size(size)}",
        "idle sender": f"{idle:.1%} of a core",
        "offered after": f"{offered_at - changed_at:.1f} s",
        **dict(zip(("sender reads", "receiver reads", "on the wire"), costs, strict=True)),
    }


def run(trial: Trial) -> list[dict[str, str]]:
    lines = []
    for files, size, rest in FOLDERS:
        with Lan(1) as lan:
            lines.append(
                _measure(lan, max(1, round(files * trial.scale)), size, rest * trial.scale)
            )
    return lines
