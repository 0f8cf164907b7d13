"""1,000 versions through one pair of daemons: what each holds, early and late."""

import os
from pathlib import Path
from random import Random

from benchmark.studies import Trial
from benchmark.studies._daemons import Pair
from idnc_net.testbed.lan import Lan
from idnc_net.testbed.process import Process
from idnc_net.testbed.scenario import Receiver

VERSIONS, SIZE = 1000, 2_000_000
# A daemon offers one version a second. Without its waits for quiet, the row takes a few minutes.
_HURRIED_SENDER = """
from idnc_net.cli.send import main
from idnc_net.storage.source.watched import settler
from idnc_net.watching import folder
settler.QUIET = settler._GATHER = settler._PERIOD = folder._POLL_PERIOD = 0.005
raise SystemExit(main())
"""


def _holdings(name: str, daemon: Process) -> dict[str, str]:
    lines = Path(f"/proc/{daemon.pid}/status").read_text().splitlines()
    status = {key: value.split()[:1] for key, _, value in (line.partition(":") for line in lines)}
    return {
        f"{name}'s memory": f"{int(status['VmRSS'][0]) * 1024 / 1e6:.0f} MB",
        f"{name}'s threads": status["Threads"][0],
        f"{name}'s descriptors": str(len(os.listdir(f"/proc/{daemon.pid}/fd"))),
    }


def run(trial: Trial) -> list[dict[str, str]]:
    versions, random, lines = max(10, round(VERSIONS * trial.scale)), Random(1), []
    with Lan((Receiver(loss=0.01),)) as lan:
        pair = Pair(lan, ("-c", _HURRIED_SENDER))
        for version in range(1, versions + 1):
            (lan.folder / "next").write_bytes(random.randbytes(SIZE))
            (lan.folder / "next").rename(pair.source / "data.bin")
            pair.await_copy("data.bin")
            if version in (versions // 10, versions // 2, versions):
                pair.receiver.sleep(3)  # for the transfer to end, and idle threads to leave
                held = _holdings("sender", pair.sender) | _holdings("receiver", pair.receiver)
                lines.append({"versions": f"{version:,}", **held})
    return lines
