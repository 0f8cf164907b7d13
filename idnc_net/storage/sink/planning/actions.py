"""What must be done to each chunk of a copy. A writer performs it, and a dry run counts it."""

import enum
from typing import NamedTuple

from idnc_net.storage.format.digest_index import Numbers


class ChunkState(enum.IntEnum):
    UNPLANNED = 0
    NEEDED = 1  # from the network
    PENDING = 2  # it is to be copied or zeroed
    IGNORED = 3  # it is unwanted or unused, so what lies in its place stays
    KEPT = 4  # the old file has it at its own offset
    PLACED = 5  # the new copy has it


class Write(NamedTuple):
    """Fetch these chunks."""

    chunks: Numbers
    carriers: Numbers  # the same, or equal ones that a one-way sender sends in their place


class Copy(NamedTuple):
    chunks: Numbers
    source: bytes | Numbers  # their data end to end, or an equal chunk for each


class Zero(NamedTuple):
    chunks: Numbers


class Skip(NamedTuple):
    chunks: Numbers
    state: ChunkState


class Resize(NamedTuple):
    """Give the file its size, which writes alone would not."""

    file: int


Action = Write | Copy | Zero | Skip | Resize


class ChunkPlan(NamedTuple):
    actions: list[Action]
    end: int  # every wanted chunk below this one has had its action
    compared_bytes: int
