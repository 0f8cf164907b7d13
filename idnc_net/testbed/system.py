"""The operating system's side: its tools, its namespaces and its signals."""

import contextlib
import ctypes
import os
import shutil
import signal
import subprocess
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path

from idnc_net.errors import IdncError, UsageError

NAMESPACES = Path("/run/netns")
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_CLONE_NEWNET = 0x40000000
# A batch for a thousand hosts takes seconds; only a stuck tool takes this long.
_TOOL_TIMEOUT = 120
_PACKAGES = {
    "ip": "iproute2",
    "tc": "iproute2",
    "nft": "nftables",
    "tcpdump": "tcpdump",
    "setpriv": "util-linux",
    "vde_switch": "vde-switch",
    "wirefilter": "vde-wirefilter",
}


class HarnessError(IdncError):
    """The testbed itself failed, so the run says nothing about the programs under test."""


def require_root() -> None:
    if os.geteuid() != 0:
        raise UsageError("network namespaces need root; run this with sudo")


def require(*programs: str) -> None:
    for program in programs:
        if not shutil.which(program):
            raise UsageError(f"{program} is missing; install {_PACKAGES.get(program, 'it')}")


def run_tool(*command: str, script: Iterable[str] = ()) -> str:
    """Run a tool in the calling thread's namespace, with `script` as the lines of its input."""
    try:
        done = subprocess.run(
            command,
            input="".join(f"{line}\n" for line in script),
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_TOOL_TIMEOUT,
            # Out of reach of the terminal's Ctrl-C, which must not cut a clean-up short.
            start_new_session=True,
        )
    except subprocess.TimeoutExpired:
        raise HarnessError(f"{command[0]} did not end within {_TOOL_TIMEOUT} s") from None
    if done.returncode:
        raise HarnessError(f"{command[0]} failed: {' '.join(done.stderr.split())[:300]}")
    return done.stdout


def _set_namespace(descriptor: int) -> None:
    # os.setns needs Python 3.12.
    if ctypes.CDLL(None, use_errno=True).setns(descriptor, _CLONE_NEWNET):
        raise HarnessError(f"cannot enter a namespace: {os.strerror(ctypes.get_errno())}")


@contextlib.contextmanager
def entered(namespace: str) -> Iterator[None]:
    """Move this thread to a namespace. Sockets and children made meanwhile stay there."""
    with open("/proc/thread-self/ns/net") as home, open(NAMESPACES / namespace) as target:
        try:
            _set_namespace(target.fileno())
            yield
        finally:
            _set_namespace(home.fileno())


def set_sysctl(name: str, value: int) -> None:
    """Set net.NAME in this thread's namespace, if the kernel has that feature at all."""
    with contextlib.suppress(FileNotFoundError):
        Path("/proc/sys/net", name).write_text(str(value))


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and its kin back until the block ends."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    handlers = {n: signal.signal(n, lambda number, _: held.append(number)) for n in STOP_SIGNALS}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])


def interrupt_on_stop_signals() -> None:
    """Make SIGTERM and SIGHUP unwind as Ctrl-C does, so that clean-ups run."""
    for number in STOP_SIGNALS:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
            signal.signal(number, signal.default_int_handler)
