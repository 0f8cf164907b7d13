"""Records the sender's link with tcpdump: its packets before any loss, and the ACKs after."""

import re
import signal
import time
from pathlib import Path
from typing import BinaryIO

from idnc_net.errors import UsageError, describe
from idnc_net.testbed.lan import SWITCH, Lan
from idnc_net.testbed.scenario import SENDER
from idnc_net.testbed.system import HarnessError

DISSECTOR = Path(__file__).with_name("idnc.lua")

_FILE_HEADER_SIZE = 24
_MAGICS = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4")
# A jumbo frame. It is the same in every run, so that their packets can share a file.
_SNAP_LENGTH = 9216
# A quarter of a second at 1 Gbit/s, in KiB.
_BUFFER_KIB = 200_000
# tcpdump starts and ends in milliseconds.
_PATIENCE = 10
# It drops what it has not read when it is stopped, so its file must be still for this long first.
_QUIET = 0.1


def create_capture_file(path: Path) -> BinaryIO:
    """Only a capture is overwritten: `--pcap scenario.toml` is an easy slip."""
    try:
        if path.exists() and not path.is_fifo():
            with path.open("rb") as file:
                if path.is_block_device() or file.read(4) not in (b"", *_MAGICS):
                    raise UsageError(
                        f"{path} exists and is not a capture, so it is not overwritten"
                    )
        return path.open("wb")
    except OSError as error:
        raise UsageError(f"cannot write to {path}: {describe(error)}") from None


class Capture:
    def __init__(self, lan: Lan) -> None:
        self._path = lan.folder / "capture.pcap"
        options = f"-i {SENDER} -Z root -U --immediate-mode -s {_SNAP_LENGTH} -B {_BUFFER_KIB}"
        self._process = lan.spawn(
            SWITCH, ["tcpdump", *options.split(), "-w", str(self._path), "udp"]
        )
        deadline = time.monotonic() + _PATIENCE
        while "listening on" not in self._process.last_words():
            if self._process.wait(0.01) is not None or time.monotonic() > deadline:
                raise HarnessError(f"tcpdump did not start: {self._process.last_words()}")

    def finish(self, output: BinaryIO, *, first: bool) -> int:
        """Add the packets to `output`, and return how many tcpdump missed."""
        size, deadline = -1, time.monotonic() + _PATIENCE
        while size != (size := self._path.stat().st_size) and time.monotonic() < deadline:
            time.sleep(_QUIET)
        self._process.signal(signal.SIGTERM)
        if self._process.wait(_PATIENCE) != 0:
            raise HarnessError(f"tcpdump failed: {self._process.last_words()}")
        with self._path.open("rb") as file:
            file.seek(0 if first else _FILE_HEADER_SIZE)
            while piece := file.read(1 << 20):
                output.write(piece)
        output.flush()
        missed = re.match(r"(\d+) packets? dropped", self._process.last_words())
        return int(missed[1]) if missed else 0
