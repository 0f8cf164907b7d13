"""A transfer's last two jobs. The checks may be cancelled. The commit must run to its end."""

import logging
import os
from typing import NamedTuple

from idnc_net.protocol.contracts.store import CommitWitness
from idnc_net.storage.disk import Cancellation
from idnc_net.storage.sink.assembly.assembler import Assembler
from idnc_net.storage.sink.read_back import ReadBack
from idnc_net.storage.sink.targets import Target

_log = logging.getLogger(__name__)


class CheckedCopy(NamedTuple):
    """The fields are those of a `StoreStatus`."""

    version: str | None
    verified: bool
    signer: str | None
    paths: tuple[str, ...] = ()
    changed: bool = False


class Ending:
    def __init__(
        self,
        target: Target,
        assembler: Assembler,
        witness: CommitWitness | None,
        cancellation: Cancellation,
    ) -> None:
        self._target, self._assembler, self._witness = target, assembler, witness
        self._disk = ReadBack(target.disk, target.label, cancellation) if target.disk else None

    @property
    def read_bytes(self) -> int:
        return self._disk.checked_bytes if self._disk else self._assembler.reread_bytes

    def check(self, signer: str | None, *, read_back: bool) -> CheckedCopy:
        """All of a disk is read, since a faulty one may put a write where other data was right."""
        target, verified = self._target, True
        version = self._assembler.version()
        if self._disk and target.disk and target.wrote:
            if self._witness:
                self._witness.before_commit()  # the disk has changed already
            if verified := read_back and os.access(target.disk, os.R_OK):
                os.fsync(target.descriptor(target.files[0]))
                self._disk.check(self._assembler.expected())
            _log.debug("read %d bytes of %r back", self.read_bytes, target.label)
        self._assembler.confirm()
        return CheckedCopy(version, verified, signer)

    def commit(self, checked: CheckedCopy) -> CheckedCopy:
        target, witness = self._target, self._witness
        self._assembler.close(resumable=False)
        if witness and not (target.disk and target.wrote):
            witness.before_commit()
        paths = target.commit()
        changed = target.changed or (target.in_place and target.wrote)
        if witness:
            witness.after_commit(
                paths, changed=changed, version=checked.version, signer=checked.signer
            )
        self._assembler.remember(committed=True)
        return checked._replace(paths=paths, changed=changed)
