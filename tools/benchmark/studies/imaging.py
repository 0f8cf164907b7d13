"""Imaging four used disks of 2 GiB at 100 Mbit/s, beside partclone with zstd and udpcast

Each tool images the disks, a pupil adds 32 MiB to each, and the tool images them again. Reads and
writes are one disk's, as the kernel counts them. e2fsck and diff judge every copy.
"""

import os
import shlex
import shutil
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from random import Random
from statistics import median
from typing import NamedTuple

from benchmark import cases
from benchmark.peers import SOCKET_BUFFER
from benchmark.studies import Trial
from idnc_net.testbed.lan import INTERFACE, Lan
from idnc_net.testbed.scenario import SENDER, Network
from idnc_net.testbed.system import HarnessError, require, run_tool
from idnc_net.text.units import format_size

_MIB = 1 << 20
_RECEIVERS, _RATE = 4, 100e6
_DISK_SIZE, _DRIFT = 2048 * _MIB, 32 * _MIB
# The free space of the image, and the disks, start with this much old data.
_USED_BEFORE = 256 * _MIB
_TIME_LIMIT = 300.0
_SECTORS_READ, _SECTORS_WRITTEN = 2, 6  # columns of a disk's `stat` file
_UDPCAST = f"--interface {INTERFACE} --nokbd --no-progress"
# It sleeps for -f seconds before it ends, and with 0 it spins while it copies.
_PARTCLONE = "partclone.extfs -q -f 1 -L /dev/null"
_PYTHON = f"{shlex.quote(sys.executable)} -m idnc_net.cli"


class _Tool(NamedTuple):
    name: str
    send: str
    receive: str
    ready: str  # what a receiver says once it listens


_TOOLS = (
    _Tool(
        "idnc-net",
        f'{_PYTHON}.send --image "$0" --receivers {_RECEIVERS}',
        f'{_PYTHON}.recv --image "$0" --output "$1"',
        "listening",
    ),
    _Tool(
        "partclone, zstd, udpcast",
        f'{_PARTCLONE} -c -s "$0" -o - | zstd -3 | udp-sender {_UDPCAST} --full-duplex '
        f"--min-receivers {_RECEIVERS} --rexmit-hello-interval 10",
        f"udp-receiver {_UDPCAST} --rcvbuf {SOCKET_BUFFER} | zstd -d | "
        f'{_PARTCLONE} -r -s - -o "$0" 2>/dev/null',
        "UDP receiver for",
    ),
)


class _Cost(NamedTuple):
    seconds: float
    wire: int
    read: int
    written: int


def _noise(folder: Path, trial: Trial) -> Path:
    (folder / "files").mkdir()
    for number in range(8):
        (folder / f"files/{number}").write_bytes(Random(number).randbytes(_MIB))
    return folder / "files"


def _numpy(folder: Path, trial: Trial) -> Path:
    cases.tree("numpy==2.2.6")(folder, trial.cache / "packages")
    return folder / "tree"


_CONTENTS: dict[str, Callable[[Path, Trial], Path]] = {"8 MiB of noise": _noise, "numpy": _numpy}


def _make_used(path: Path, seed: int, scale: float) -> None:
    with open(path, "wb") as file:
        random = Random(seed)
        file.writelines(random.randbytes(_MIB) for _ in range(int(_USED_BEFORE * scale) // _MIB))
        file.truncate(_DISK_SIZE)


def _counted(disk: str) -> tuple[int, int]:
    columns = Path(f"/sys/block/{os.path.basename(disk)}/stat").read_text().split()
    return int(columns[_SECTORS_READ]) * 512, int(columns[_SECTORS_WRITTEN]) * 512


def _image(lan: Lan, tool: _Tool, image: Path, disks: list[str]) -> _Cost:
    shell = ["bash", "-o", "pipefail", "-c"]
    processes = [
        lan.spawn(host, [*shell, tool.receive, disk, str(lan.folder / host)])
        for host, disk in zip(lan.receivers, disks, strict=True)
    ]
    deadline = time.monotonic() + _TIME_LIMIT
    for receiver in processes:
        while tool.ready not in receiver.last_words() and time.monotonic() < deadline:
            if receiver.wait(0.02) is not None:
                raise HarnessError(f"a receiver of {tool.name} has ended: {receiver.last_words()}")
    sent, before, started = lan.bytes_sent()[SENDER], _counted(disks[0]), time.monotonic()
    processes.insert(0, lan.spawn(SENDER, [*shell, tool.send, str(image)]))
    for process in processes:
        if process.wait(_TIME_LIMIT) != 0:
            raise HarnessError(f"{tool.name} has failed: {process.last_words()}")
    seconds = time.monotonic() - started
    read, written = (now - then for now, then in zip(_counted(disks[0]), before, strict=True))
    return _Cost(seconds, lan.bytes_sent()[SENDER] - sent, read, written)


def _judge(disk: str, files: Path, scratch: Path) -> None:
    run_tool("e2fsck", "-fn", disk)
    scratch.mkdir()
    run_tool("debugfs", "-R", f'rdump / "{scratch}"', disk)
    run_tool("diff", "-r", "-x", "lost+found", str(files), str(scratch))
    shutil.rmtree(scratch)


def _fresh_and_again(lan: Lan, tool: _Tool, files: Path, scale: float) -> list[_Cost]:
    costs, disks, folder = [], [], lan.folder
    with ExitStack() as stack:
        for number, host in enumerate(lan.receivers, 1):
            _make_used(path := folder / f"{host}.disk", number, scale)
            disks.append(run_tool("losetup", "--find", "--show", str(path)).strip())
            stack.callback(run_tool, "losetup", "--detach", disks[-1])
        for _ in range(2):
            costs.append(_image(lan, tool, folder / "image", disks))
            for disk in disks:
                _judge(disk, files, folder / "copy")
                run_tool("debugfs", "-w", "-R", f'write "{folder}/game" game', disk)
    return costs


def run(trial: Trial) -> list[dict[str, str]]:
    require("partclone.extfs", "zstd", "udp-sender", "losetup", "mkfs.ext4", "debugfs", "diff")
    lines = []
    for content, make in list(_CONTENTS.items())[: 1 if trial.scale < 1 else None]:
        with Lan(_RECEIVERS, Network(rate=_RATE)) as lan:
            files, image = make(lan.folder, trial), lan.folder / "image"
            _make_used(image, 0, trial.scale)
            options = "nodiscard,lazy_itable_init=0"  # as it is once it has been mounted a while
            run_tool("mkfs.ext4", "-qF", "-E", options, "-d", str(files), str(image))
            (lan.folder / "game").write_bytes(Random("game").randbytes(_DRIFT))
            runs: dict[_Tool, list[list[_Cost]]] = {tool: [] for tool in _TOOLS}
            for tool in _TOOLS * trial.runs:
                runs[tool].append(_fresh_and_again(lan, tool, files, trial.scale))
        for tool, costs in runs.items():
            for state, each in zip(("fresh", "again"), zip(*costs, strict=True), strict=True):
                seconds, *sizes = map(median, zip(*each, strict=True))
                line = {"files": content, "tool": tool.name, "disk": state, "s": f"{seconds:.1f}"}
                lines.append(
                    line | dict(zip(_Cost._fields[1:], map(format_size, sizes), strict=True))
                )
    return lines
