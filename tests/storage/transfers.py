"""Real sources and stores for the virtual-time network, with all of their settings."""

import os
from contextlib import contextmanager
from functools import cache
from random import Random
from unittest.mock import patch

from idnc_net.sim.memory import Inline
from idnc_net.storage.sink import destination
from idnc_net.storage.sink.store import DiskStore
from idnc_net.storage.source.content import FileContent
from idnc_net.storage.source.scan import scan
from tests.virtual import CLEAN


@cache
def text(size, seed=0):
    """Shrinks to about a third, and never repeats a chunk."""
    random = Random(seed)
    words = [random.randbytes(random.randint(2, 9)).hex().encode() for _ in range(2000)]
    return b" ".join(random.choices(words, k=size // 9))[:size]


def content(*paths, block_size=1400, format=2, **options):
    return FileContent(scan(paths), Inline(), **options).open(format, block_size)


def receiver(world, output, down=CLEAN, up=CLEAN, *, pipe=None, only=(), workers=None, **options):
    """With `pipe`, that open file stands for standard output."""
    with patch.object(destination, "_STDOUT", pipe and pipe.fileno()):
        place = destination.Destination(output, pipe and "-", only)
    stores = []

    def open_store(offer):
        stores.append(DiskStore(offer, place, workers or Inline(), **options))
        return stores[-1]

    host = world.receiver(open_store, down, up)
    host.stores = stores
    return host


def failed_hashes(host):
    return host.stores[0]._context.refetcher._failures.total()


@contextmanager
def counted_reads(folder):
    """The length of each read of a file in the folder."""
    lengths, real = [], os.pread

    def pread(descriptor, length, offset):
        data = real(descriptor, length, offset)
        if os.readlink(f"/proc/self/fd/{descriptor}").startswith(f"{folder}/"):
            lengths.append(len(data))
        return data

    with patch.object(os, "pread", pread):
        yield lengths
