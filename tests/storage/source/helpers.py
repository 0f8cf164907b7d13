"""Slow disks in virtual time, and a count of what is read."""

import os
from collections import Counter
from concurrent.futures import Executor, Future

from idnc_net.sim.memory import Inline
from idnc_net.storage.source.content import FileContent
from idnc_net.storage.source.scan import Tree, scan


class Disk(Executor):
    """Runs jobs whose results come late: by `seek` for each read, and by `speed` in bytes/s."""

    def __init__(self, world, monkeypatch, seek=0.0, speed=float("inf")):
        self.read, self.working = Counter(), False  # bytes by path
        self._world, self._seek, self._speed, self._cost = world, seek, speed, 0.0

        def pread(descriptor, length, offset, real=os.pread):
            if self.working:
                self.read[os.readlink(f"/proc/self/fd/{descriptor}")] += length
                self._cost += self._seek + length / self._speed
            return real(descriptor, length, offset)

        monkeypatch.setattr(os, "pread", pread)

    def submit(self, function, *arguments):
        if self.working:  # a job's helper
            return Inline().submit(function, *arguments)
        self.working, self._cost, late = True, 0.0, Future()
        done = Inline().submit(function, *arguments)
        self.working = False
        if not self._cost:
            return done
        error = done.exception()
        self._world.at(
            self._world.now + self._cost,
            lambda: late.set_exception(error) if error else late.set_result(done.result()),
        )
        return late


def source_on(workers, what, format=2, block_size=1400, **options):
    tree = what if isinstance(what, Tree) else scan([what])
    return FileContent(tree, workers, **options).open(format, block_size)


def write(root, files):
    for name, data in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(data)
    return root
