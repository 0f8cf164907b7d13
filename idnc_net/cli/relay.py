"""Passes another program's output to stderr, so that a stalled reader cannot stall that program."""

import asyncio
import os
import stat
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from idnc_net.cli import streams

_STDERR = 2
# All that a pipe holds, unless its writer has enlarged it.
_READ_BYTES = 1 << 16
# Room for a talkative install, while most of the queue stays free for results.
_MAX_BACKLOG = 8 << 20
# A shell gives a background job no input of its own, so the pipe goes by way of descriptor 3.
_COPY_IN_BACKGROUND = "exec 3<&0; cat <&3 &"


def _may_stall() -> bool:
    """A terminal or a file is left to the program itself, which may want to know what it is."""
    mode = os.fstat(_STDERR).st_mode
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode) or streams.backed_up(sys.stderr, 0)


def _pass_on(pipe: int) -> bool:
    """True if something came. Like progress, it is dropped while the reader is far behind."""
    data = os.read(pipe, _READ_BYTES)
    if data and not streams.backed_up(sys.stderr, _MAX_BACKLOG):
        sys.stderr.buffer.write(data)
    return bool(data)


def _on_readable(pipe: int) -> None:
    with suppress(BlockingIOError):
        _pass_on(pipe)


def _finish(pipe: int) -> None:
    """What the program has left running may write on, also after this process has ended."""
    with suppress(BlockingIOError):
        if not (_pass_on(pipe) and _pass_on(pipe)):
            return
    os.set_blocking(pipe, True)
    with suppress(OSError):
        command = ["sh", "-c", _COPY_IN_BACKGROUND]
        subprocess.run(command, stdin=pipe, stdout=_STDERR, start_new_session=True)


@contextmanager
def relayed_stderr() -> Iterator[int]:
    """A descriptor for the program's output. It must have ended when the block does."""
    if not _may_stall():
        yield _STDERR
        return
    loop, (reading, writing) = asyncio.get_running_loop(), os.pipe()
    try:
        os.set_blocking(reading, False)
        loop.add_reader(reading, _on_readable, reading)
        yield writing
    finally:
        loop.remove_reader(reading)
        os.close(writing)
        _finish(reading)
        os.close(reading)
