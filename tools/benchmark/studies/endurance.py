"""1,000 versions through one pair of daemons: what each holds, early and late."""

import os
import sys
from pathlib import Path
from random import Random

from benchmark.studies import Trial
from idnc_net.errors import TransferError
from idnc_net.testbed.lan import Lan
from idnc_net.testbed.process import Process
from idnc_net.testbed.scenario import SENDER, Network, Receiver

VERSIONS, SIZE = 1000, 2_000_000
PATIENCE = 30.0
# A daemon offers one version a second. Without those waits, the row takes minutes and no hour.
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


def _await_copy(daemons: list[Process], copy: Path, data: bytes) -> None:
    for _ in range(int(PATIENCE / 0.01)):
        daemons[0].poll()
        daemons[1].sleep(0.01)
        if copy.exists() and copy.read_bytes() == data:
            return
    raise TransferError(f"a version never arrived: {daemons[0].last_words()}")


def run(trial: Trial) -> list[dict[str, str]]:
    versions, random, lines = max(10, round(VERSIONS * trial.scale)), Random(1), []
    with Lan((Receiver(loss=0.01),), Network()) as lan:
        source, output = lan.folder / "app", lan.folder / "received"
        source.mkdir()
        receive = [sys.executable, "-m", "idnc_net.cli.recv", "--json", "--output", str(output)]
        receiver = lan.spawn(lan.receivers[0], receive)
        receiver.wait_for("listening", PATIENCE)
        send = [sys.executable, "-c", _HURRIED_SENDER, "--json", "--watch", str(source)]
        sender = lan.spawn(SENDER, send)
        for version in range(1, versions + 1):
            (lan.folder / "next").write_bytes(data := random.randbytes(SIZE))
            (lan.folder / "next").rename(source / "data.bin")
            _await_copy([sender, receiver], output / "app/data.bin", data)
            if version in (versions // 10, versions // 2, versions):
                receiver.sleep(3)  # for the transfer to end, and idle threads to leave
                held = _holdings("sender", sender) | _holdings("receiver", receiver)
                lines.append({"versions": f"{version:,}", **held})
    return lines
