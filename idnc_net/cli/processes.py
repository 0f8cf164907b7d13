"""A hook's processes: starting them, and leaving none behind."""

import asyncio
import os
import signal
import subprocess
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from idnc_net.cli.relay import relayed_stderr

_REAP_PERIOD = 0.5
# In /proc/PID/stat, counted from the field after the program's name.
_START_TIME = 19
# Their owners wait for these. A 0 stands for one whose id is not known yet.
_awaited: list[int] = []


@asynccontextmanager
async def started(
    command: Sequence[str], variables: Mapping[str, str]
) -> AsyncIterator[asyncio.subprocess.Process]:
    """If it still runs at the end of the block, it is killed with its children."""
    environment = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
    for name, text in variables.items():  # as UTF-8, whatever the locale can encode
        environment[name] = os.fsdecode(text.encode(errors="replace"))
    # Its output joins our messages, because stdout may carry JSON or the data itself.
    with relayed_stderr() as output:
        _awaited.append(0)
        try:
            process = await asyncio.create_subprocess_exec(
                *command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=environment,
                start_new_session=True,
            )
        finally:
            _awaited.remove(0)
        _awaited.append(process.pid)
        try:
            yield process
        finally:
            _awaited.remove(process.pid)
            if process.returncode is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                await process.wait()


def identify(pid: int) -> str:
    """A name that no other process will ever have. Empty if there is no such process."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        return ""
    return f"{pid} {int(fields[_START_TIME])} {boot}"


def kill_survivor(identity: str) -> None:
    """A hook outlives a receiver that was killed, and must not run beside its own next run."""
    with suppress(ValueError, OSError):
        pid = int(identity.partition(" ")[0])
        if pid > 1 and identify(pid) == identity:
            os.killpg(pid, signal.SIGKILL)


async def reap_orphans() -> None:
    """For PID 1, which inherits every process whose parent has ended."""
    while True:
        await asyncio.sleep(_REAP_PERIOD)
        with suppress(ChildProcessError, ProcessLookupError):
            while ended := os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT):
                # Hooks have sessions of their own. A child in ours has somebody waiting for it.
                if {0, ended.si_pid} & set(_awaited) or os.getsid(ended.si_pid) == os.getsid(0):
                    break
                os.waitpid(ended.si_pid, 0)
