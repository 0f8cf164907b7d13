"""Lets the person at a sender's terminal end the wait for receivers."""

import asyncio
import os
import termios
from collections.abc import Callable
from contextlib import suppress

_STDIN = 0
# A terminal's longest line.
_LINE_BYTES = 4096


def _in_foreground() -> bool:
    """A background job that reads its terminal is stopped."""
    try:
        return os.tcgetpgrp(_STDIN) == os.getpgrp()
    except OSError:  # no terminal, or one that controls no job, and then reading does no harm
        return os.isatty(_STDIN)


class EnterKey:
    """It reads the terminal only while receivers are awaited, so later typing is left alone."""

    def __init__(self, pressed: Callable[[], None]) -> None:
        self._pressed = pressed
        self._loop = asyncio.get_running_loop()
        self._listening = False

    def listen(self) -> bool:
        """True if it has just begun to."""
        if self._listening or not _in_foreground():
            return False
        with suppress(OSError, termios.error):
            termios.tcflush(_STDIN, termios.TCIFLUSH)  # an earlier Enter did not mean this
            self._loop.add_reader(_STDIN, self._read)
            self._listening = True
        return self._listening

    def _read(self) -> None:
        with suppress(OSError):
            if _in_foreground() and os.read(_STDIN, _LINE_BYTES):
                self._pressed()
                return
        self.close()

    def close(self) -> None:
        if self._listening:
            self._listening = False
            self._loop.remove_reader(_STDIN)
