"""A one-way receiver's spool: a file of packets for each unfinished stripe."""

import os
import re
import shutil
import tempfile
from contextlib import suppress
from typing import NamedTuple

from idnc_net.errors import TransferError, describe
from idnc_net.protocol.one_way.packets import MAX_STRIPE_BYTES
from idnc_net.protocol.one_way.spool import PacketSpool
from idnc_net.protocol.wire.messages import KEY_SIZE, Offer
from idnc_net.storage.disk import closing
from idnc_net.storage.format import records
from idnc_net.storage.format.manifest import STAGING_NAME
from idnc_net.storage.sink.staging import Keep, Staging

# More than a terabyte of files has. Each costs an inode, and 400 bytes of memory.
_MAX_FILES = 1 << 17
# A pipe's spool lies in the temporary folder, which may be memory.
_PIPE_BYTES = 1 << 30
# Parity that came first may be followed by the very blocks that it stood for.
_MAX_COPIES = 2.1
_MAX_FILE_BYTES = int(_MAX_COPIES * MAX_STRIPE_BYTES)
_FILE_NAME = re.compile(r"([0-9a-f]{32})\.([0-9a-f]{16})")


class _Entry(NamedTuple):
    session: bytes
    size: int


def _file_name(stripe: bytes, session: bytes) -> bytes:
    return f"{stripe.hex()}.{session.hex()}".encode()


class StripeSpool(PacketSpool):
    """Nothing is synced: a stripe's digest exposes whatever a crash has damaged."""

    def __init__(self, output: bytes | None, offer: Offer) -> None:
        """With no output folder, the spool is temporary."""
        self._output, self._temporary = output, output is None
        self._key = records.digest(b"one-way " + offer.key)[:KEY_SIZE]
        self._staging: Staging | None = None
        self._entries: dict[bytes, _Entry] = {}
        self._bytes = 0
        if output is not None and os.path.isdir(os.path.join(output, STAGING_NAME)):
            with suppress(OSError, TransferError):
                self._folder()

    def _folder(self) -> Staging:
        if self._staging:
            return self._staging
        self._output = self._output or os.fsencode(tempfile.mkdtemp(prefix="idnc-"))
        self._staging = Staging(self._output, self._key)
        with os.scandir(self._staging.descriptor) as found:
            for file in found:
                if match := _FILE_NAME.fullmatch(file.name):
                    stripe, session = map(bytes.fromhex, match.groups())
                    self._note(stripe, _Entry(session, file.stat(follow_symlinks=False).st_size))
        return self._staging

    def _note(self, stripe: bytes, entry: _Entry | None) -> None:
        self._bytes -= self._entries.pop(stripe, _Entry(b"", 0)).size
        if entry:
            self._entries[stripe] = entry
            self._bytes += entry.size

    def stripes(self, session: bytes) -> dict[bytes, int]:
        return {name: each.size for name, each in self._entries.items() if each.session == session}

    def _open(self, stripe: bytes, session: bytes) -> int:
        staging, name = self._folder(), _file_name(stripe, session)
        entry = self._entries.get(stripe, _Entry(session, 0))
        if entry.session != session:
            folder = staging.descriptor
            os.rename(_file_name(stripe, entry.session), name, src_dir_fd=folder, dst_dir_fd=folder)
        self._note(stripe, entry._replace(session=session))
        return staging.open(name, os.O_RDWR | os.O_CREAT | os.O_NONBLOCK)

    def load(self, stripe: bytes, session: bytes, record_size: int) -> bytes:
        if stripe not in self._entries:
            return b""
        try:
            with closing(self._open(stripe, session)) as file:
                size = min(os.fstat(file).st_size, _MAX_FILE_BYTES)
                data = os.pread(file, size - size % record_size, 0)
        except OSError:
            self.remove(stripe)
            return b""
        self._note(stripe, _Entry(session, len(data)))  # the next records overwrite a torn one
        return data[: len(data) - len(data) % record_size]

    def append(self, stripe: bytes, session: bytes, records: bytes) -> bool:
        try:
            self._make_room(session, len(records))
            with closing(self._open(stripe, session)) as file:
                size = self._entries[stripe].size
                if size > _MAX_FILE_BYTES or os.pwrite(file, records, size) < len(records):
                    raise TransferError("no room")
        except (OSError, TransferError) as error:
            self.problem = f"packets could not be kept for later ({describe(error)})"
            return False
        self._note(stripe, _Entry(session, size + len(records)))
        return True

    def _make_room(self, session: bytes, size: int) -> None:
        """The copy itself needs the other half of the disk. Other runs' packets go first."""
        folder = self._folder().descriptor
        while True:
            disk = os.fstatvfs(folder)
            limit = min(disk.f_bavail * disk.f_frsize, _PIPE_BYTES if self._temporary else 1 << 62)
            if self._bytes + 2 * size <= limit and len(self._entries) < _MAX_FILES:
                return
            older = (name for name, entry in self._entries.items() if entry.session != session)
            if (stripe := next(older, None)) is None:
                raise TransferError("the spool is full")
            self.remove(stripe)

    def remove(self, stripe: bytes) -> None:
        if self._staging and (entry := self._entries.get(stripe)):
            self._note(stripe, None)
            with suppress(OSError):
                os.unlink(_file_name(stripe, entry.session), dir_fd=self._staging.descriptor)

    def close(self, keep: bool) -> None:
        if self._staging:
            self._staging.close(Keep.EVERYTHING if keep and not self._temporary else Keep.NOTHING)
        if self._temporary and self._output:
            shutil.rmtree(self._output, ignore_errors=True)
