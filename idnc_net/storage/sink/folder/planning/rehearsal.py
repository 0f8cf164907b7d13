"""Tries in staging whatever a file system might refuse or confuse, before any data is sent."""

import errno
import os
import re
import resource
import shutil
import stat
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress

from idnc_net.errors import TransferError, describe
from idnc_net.storage.disk import closing
from idnc_net.storage.sink.folder.attributes import REFUSALS
from idnc_net.storage.sink.folder.items import Item
from idnc_net.storage.sink.folder.output import Output
from idnc_net.storage.sink.folder.volume import Volume
from idnc_net.text.units import format_size

# What some file system forbids: a character, an ending, a name of DOS, or any byte beyond ASCII.
_DOUBTFUL = re.compile(
    rb'[\0-\x1f"*:<>?\\|\x7f-\xff]|[. ]\Z|\A |\A(?i:con|prn|aux|nul|com\d|lpt\d)(?![^.])'
)
_PLAIN = re.compile(rb"(?!(?i:con|prn|aux|nul|com\d|lpt\d)\b)[\w.+-]+(?<!\.)").fullmatch
# Every file system takes names and files up to these sizes.
_SAFE_NAME, _SAFE_SIZE = 100, (1 << 31) - 1
_NAME_ERRORS = errno.ENOENT, errno.EINVAL, errno.EILSEQ, errno.ENAMETOOLONG
_CREATE = os.O_WRONLY | os.O_CREAT | os.O_EXCL


def folded(name: bytes) -> bytes:
    """Equal for names that some file system takes for one. Only a trial tells if this one does."""
    if name.isascii():
        return name.lower().rstrip(b". ")
    text = unicodedata.normalize("NFKD", name.decode("utf-8", "replace")).upper().casefold()
    visible = "".join(char for char in text if unicodedata.category(char) != "Cf")
    return unicodedata.normalize("NFKD", visible).encode().rstrip(b". ")


def lookalikes(items: Iterable[Item]) -> list[list[Item]]:
    """The groups of entries in one folder whose names fold to the same."""
    first: dict[tuple[bytes, bytes], Item] = {}
    groups: dict[Item, list[Item]] = {}
    for item in items:
        folder, _, name = item.path.rpartition(b"/")
        if (other := first.setdefault((folder, folded(name)), item)) is not item:
            groups.setdefault(other, [other]).append(item)
    return list(groups.values())


def confusion(output: Output, one: bytes, other: bytes) -> TransferError:
    names = f"{output.shown(one)} and {output.shown(other)}"
    return TransferError(f"{names} are one name on this file system: rename one of them")


def _name(item: Item) -> bytes:
    return item.path.rpartition(b"/")[2]


def _doubtful(items: Sequence[Item]) -> Iterator[Item]:
    """One entry for each thing in a name that might be refused."""
    tried: set[str | bytes] = set()
    longest = None
    for item in items:
        name = item.path.rpartition(b"/")[2]
        if len(name) > _SAFE_NAME and (not longest or len(name) > len(_name(longest))):
            longest = item
        if not _PLAIN(name):
            marks = {*os.fsdecode(name), *(mark.lower() for mark in _DOUBTFUL.findall(name))}
            if not marks <= tried:
                tried |= marks
                yield item
    if longest:
        yield longest


def rehearse(output: Output, volume: Volume, items: Sequence[Item]) -> None:
    """Try the hardest cases among entries that are to be made."""
    rehearsal = Rehearsal(output, volume)
    rehearsal.try_names([item for item in items if not item.old])
    if links := [item for item in items if item.type == stat.S_IFLNK]:
        rehearsal.try_symlink(max(links, key=lambda link: len(link.target)))
    if files := [item for item in items if item.size and not item.may_stay]:
        rehearsal.try_size(max(files, key=lambda file: file.size or 0))


class Rehearsal:
    def __init__(self, output: Output, volume: Volume) -> None:
        self._output, self._volume = output, volume

    @contextmanager
    def _stage(self) -> Iterator[int]:
        """An empty folder."""
        staging, name = self._volume.staging, self._volume.scratch_name()
        os.mkdir(name, 0o700, dir_fd=staging.descriptor)
        try:
            with closing(staging.open(name, os.O_RDONLY | os.O_DIRECTORY)) as folder:
                yield folder
        finally:
            shutil.rmtree(name, ignore_errors=True, dir_fd=staging.descriptor)

    def _refusal(self, item: Item, cause: str) -> TransferError:
        return self._output.refusal("create", item.path, cause)

    def _create(self, item: Item, folder: int) -> None:
        try:
            os.close(os.open(_name(item), _CREATE, 0o600, dir_fd=folder))
        except FileExistsError:
            raise
        except OSError as error:
            illegal = error.errno in _NAME_ERRORS
            cause = "this file system does not allow that name" if illegal else describe(error)
            raise self._refusal(item, cause) from None

    def try_names(self, items: Sequence[Item]) -> None:
        if doubtful := list(_doubtful(items)):
            with self._stage() as folder:
                for item in doubtful:
                    with suppress(FileExistsError):
                        self._create(item, folder)

    def try_together(self, group: Sequence[Item]) -> None:
        with self._stage() as folder:
            for count, item in enumerate(group):
                try:
                    self._create(item, folder)
                except FileExistsError:
                    os.unlink(_name(item), dir_fd=folder)
                    left = set(map(os.fsencode, os.listdir(folder)))
                    twin = next((i for i in group[:count] if _name(i) not in left), group[0])
                    raise confusion(self._output, twin.path, item.path) from None

    def try_size(self, item: Item) -> None:
        size, limit = item.size or 0, resource.getrlimit(resource.RLIMIT_FSIZE)[0]
        if limit != resource.RLIM_INFINITY and size > limit:
            raise self._refusal(item, f"`ulimit -f` allows files of {format_size(limit)} at most")
        if size > _SAFE_SIZE:
            with self._stage() as folder, closing(os.open(b"a", _CREATE, dir_fd=folder)) as file:
                try:
                    os.lseek(file, size, os.SEEK_SET)  # fails beyond the largest possible file
                except OSError:
                    cause = f"this file system holds no file of {format_size(size)}"
                    raise self._refusal(item, cause) from None

    def refuses_type(self, item: Item) -> int | None:
        """The errno, if a symlink, FIFO, socket or device node cannot be made."""
        if self._output.read_only:
            return None
        with self._stage() as folder:
            try:
                make_special(item, b"a", folder)
            except OSError as error:
                if error.errno not in REFUSALS | {errno.ENAMETOOLONG}:
                    raise
                return error.errno
        return None

    def try_symlink(self, item: Item) -> None:
        if code := self.refuses_type(item):
            cause = "no symlinks that long" if code == errno.ENAMETOOLONG else "no symlinks"
            raise self._refusal(item, f"this file system holds {cause}")

    def refuses_hard_links(self) -> int | None:
        if self._output.read_only:
            return None
        with self._stage() as folder:
            os.close(os.open(b"a", _CREATE, 0o600, dir_fd=folder))
            try:
                os.link(b"a", b"b", src_dir_fd=folder, dst_dir_fd=folder)
            except OSError as error:
                if error.errno not in REFUSALS:
                    raise
                return error.errno
        return None


def make_special(item: Item, name: bytes, folder: int) -> None:
    if item.type == stat.S_IFLNK:
        os.symlink(item.target, name, dir_fd=folder)
    else:
        os.mknod(name, item.type | 0o600, item.device, dir_fd=folder)
