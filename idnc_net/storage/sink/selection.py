"""Which entries `--only` picks."""

import fnmatch
import os
import re
from collections.abc import Callable, Sequence
from typing import TypeVar

from idnc_net.storage.format.annex import Special
from idnc_net.storage.format.manifest import Entry
from idnc_net.storage.sink.folder.output import parent_of

_Named = TypeVar("_Named", bound=Entry | Special)


def matcher(globs: Sequence[str]) -> Callable[[bytes], bool]:
    if not globs:
        return lambda _: True
    rooted = (glob if glob.startswith("/") else "*/" + glob for glob in globs)
    matches = re.compile("|".join(fnmatch.translate(glob.rstrip("/")) for glob in rooted)).match
    return lambda path: bool(matches("/" + os.fsdecode(path)))


def select(entries: Sequence[_Named], globs: Sequence[str]) -> Sequence[_Named]:
    """What matches a glob or lies in a folder that does, with the folders above it."""
    if not globs:
        return entries
    matches = matcher(globs)
    matched: set[bytes] = set()
    above: set[bytes] = set()
    for entry in entries:
        parent = parent_of(entry.path)
        if parent in matched or matches(entry.path):
            matched.add(entry.path)
            while parent and parent not in above:
                above.add(parent)
                parent = parent_of(parent)
    return [entry for entry in entries if entry.path in matched or entry.path in above]
