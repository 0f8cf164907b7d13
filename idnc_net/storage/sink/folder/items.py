"""What a transfer puts in a folder: the sender's entries, as far as the receiver allows them."""

import os
import stat
from collections.abc import Iterable
from dataclasses import dataclass, field

from idnc_net.events import Notice
from idnc_net.storage.format import records
from idnc_net.storage.format.annex import SPECIAL_BITS, Special, Traits
from idnc_net.storage.format.manifest import MODE_MASK, Entry, Kind
from idnc_net.storage.sink.folder.attributes import NOT_COPIED, SETS_ID, Attributes
from idnc_net.storage.sink.folder.volume import PartStatus, Volume

_TYPES = {
    Kind.FILE: stat.S_IFREG,
    Kind.STREAM: stat.S_IFREG,
    Kind.FOLDER: stat.S_IFDIR,
    Kind.SYMLINK: stat.S_IFLNK,
}
# These can give a program powers: capabilities, security labels, overlayfs redirects.
_PRIVILEGED_XATTRS = b"security.", b"trusted."
# These vouch for one content, so they do not pass from a file to its replacement.
_CONTENT_XATTRS = b"security.capability", b"security.ima", b"security.evm"


@dataclass(frozen=True)
class Policy:
    """One receiver's choices, and what its transfers have in common."""

    archive: bool = False
    delete: bool = False
    trusted: bool = False  # senders prove who they are
    atomic: bool = False
    _reported: set[str] = field(default_factory=set)

    def losses(self, losses: dict[str, str]) -> list[Notice]:
        """One notice for the kinds of thing that could not be kept, each kind only once."""
        new = [f"{kind} ({why})" for kind, why in losses.items() if kind not in self._reported]
        self._reported.update(losses)
        return [Notice("not_kept", "could not keep " + ", ".join(new))] if new else []


@dataclass(slots=True, eq=False)
class Item:
    path: bytes
    type: int  # as in st_mode
    mode: int
    mtime_ns: int | None
    size: int | None = 0  # None for a stream
    target: bytes = b""
    device: int = 0
    allocated: int | None = None  # of a sparse file
    traits: Traits | None = None  # only with --archive
    holes: bytes | None = None  # where the source has them, as in the annex; None if unknown
    leader: "Item | None" = None  # the earlier name that this one is a hard link to
    old: os.stat_result | None = None  # what has the name now, unless that is to be deleted
    restampable: bool = False  # the old one has no names but those that should be this file's
    kept: bool = False  # the old one has the right content
    untouched: bool = False  # its change time at the commit was that of the survey
    part: bytes = b""  # its name in staging
    part_status: PartStatus | None = None  # as this receiver last left the part
    volume: Volume = field(init=False)

    @property
    def is_folder(self) -> bool:
        return self.type == stat.S_IFDIR

    @property
    def has_content(self) -> bool:
        return self.size != 0 and self.leader is None

    @property
    def may_stay(self) -> bool:
        """The old file is kept if its content proves the same."""
        return self.restampable and self.old is not None and self.old.st_size == self.size

    @property
    def stays(self) -> bool:
        """Whether the name goes on meaning the file or folder that it means now."""
        if self.old is None:
            return False
        if (leader := self.leader) is not None:
            return leader.kept and leader.old is not None and os.path.samestat(leader.old, self.old)
        return self.kept or self.is_folder

    def attributes(self, present: Attributes, trusted: bool) -> Attributes:
        """What to give it. Of those that it has at `present`, whatever did not travel stays."""
        local = (present.mode or 0) & SPECIAL_BITS
        bits, owner, xattrs = local, None, None
        if traits := self.traits:
            if traits.uid is not None and traits.gid is not None:
                owner = traits.uid, traits.gid
            bits = traits.bits if trusted and owner else traits.bits & ~SETS_ID | local & SETS_ID
            if traits.xattrs is not None:
                xattrs = {name: value for name, value in traits.xattrs if name not in NOT_COPIED}
                if not trusted:
                    xattrs = _without(xattrs.items(), _PRIVILEGED_XATTRS) | {
                        name: value
                        for name, value in (present.xattrs or {}).items()
                        if name.startswith(_PRIVILEGED_XATTRS)
                    }
        if not self.is_folder and not (owner and trusted):
            # A local program's powers do not extend to the users that a sender lets run it.
            same_users = (present.mode or 0) & MODE_MASK == self.mode
            if not same_users or owner not in (None, present.owner):
                bits &= ~SETS_ID
                xattrs = xattrs and _without(xattrs.items(), _CONTENT_XATTRS)
        mode = None if self.type == stat.S_IFLNK else self.mode | bits
        return Attributes(mode, self.mtime_ns, owner, xattrs)


def _without(
    xattrs: Iterable[tuple[bytes, bytes]], prefixes: tuple[bytes, ...]
) -> dict[bytes, bytes]:
    return {name: value for name, value in xattrs if not name.startswith(prefixes)}


def inheritable(xattrs: dict[bytes, bytes]) -> dict[bytes, bytes]:
    return _without(xattrs.items(), _CONTENT_XATTRS)


def part_name(path: bytes) -> bytes:
    """By path, so that partial data is found again when the rest of a folder has changed."""
    return records.digest(path)[:16].hex().encode()


def item_for(
    entry: Entry | Special, traits: Traits | None = None, holes: bytes | None = None
) -> Item:
    if isinstance(entry, Special):
        path, mode, mtime_ns, target, device = entry
        kind = stat.S_IFMT(mode)
        return Item(path, kind, mode & MODE_MASK, mtime_ns, 0, target, device, None, traits)
    kind, path, mode, mtime, size, target, allocated = entry[:7]
    length = None if kind == Kind.STREAM else size
    target = target if kind == Kind.SYMLINK else b""
    if allocated is None and kind == Kind.FILE and mtime is not None and not entry.image:
        holes = b""  # a disk or a stream has no holes to tell of, and its zeros need take no room
    return Item(path, _TYPES[kind], mode, mtime, length, target, 0, allocated, traits, holes)
