"""Real sources and stores end with exact copies, whatever the network and their workers do."""

from concurrent.futures import Executor, Future
from random import Random

import pytest

from idnc_net.events import Completed, Failed
from idnc_net.sim.memory import Inline
from idnc_net.storage.sink.planning.memory import ChunkMemory
from tests.protocol.test_delivery import rough_link
from tests.storage.source.helpers import source_on, write
from tests.storage.test_content import mixture
from tests.storage.transfers import receiver
from tests.trees import snapshot
from tests.virtual import World, of_kind


class Shuffled(Executor):
    """A job starts late, and its result comes later still, so jobs overtake each other."""

    def __init__(self, world, random):
        self._world, self._random = world, random
        self._longest = random.choice([0.001, 0.05, 0.4])

    def _later(self, action):
        self._world.at(self._world.now + self._longest * self._random.random() ** 2, action)

    def submit(self, function, *arguments):
        late = Future()

        def run():
            done = Inline().submit(function, *arguments)
            error = done.exception()
            self._later(
                lambda: late.set_exception(error) if error else late.set_result(done.result())
            )

        self._later(run)
        return late


def edited(random, files):
    changed = {}
    for name in random.sample(list(files), random.randint(0, len(files))):
        data = files[random.choice([name, name, "d/0"])]
        cut, patch = random.randint(0, len(data)), mixture(random, random.choice([0, 1, 30_000]))
        changed[name] = data[:cut] + patch + data[cut + random.choice([0, len(patch)]) :]
    return changed


@pytest.mark.parametrize("seed", range(30))
def test_old_data_late_jobs_and_newer_versions_on_rough_networks(tmp_path, seed):
    random, world = Random(seed), World(seed)
    sizes = [int(2 ** random.uniform(0, 20.3)) for _ in range(random.randint(1, 5))]
    files = {f"d/{number}": mixture(random, size) for number, size in enumerate(sizes)}
    hosts = []
    for number in range(random.randint(1, 3)):
        output = write(tmp_path / f"r{number}", edited(random, files))
        links = rough_link(random), rough_link(random)
        workers = Shuffled(world, random)
        hosts.append(receiver(world, output, *links, workers=workers, memory=ChunkMemory()))

    def offer(version, **options):
        source = source_on(
            Shuffled(world, random),
            write(tmp_path / "in", version) / "d",
            random.choice([1, 2, 2, 2]),
            random.choice([512, 1400, 1400, 8900]),
        )
        return world.offer(source, **options)

    for _ in range(random.choice([0, 0, 1, 3])):
        earlier = offer({**files, **edited(random, files)}, rate=4e6)
        world.run(world.now + 3 * random.random())
        earlier.supersede(world.now)
        world.run(world.now + 0.2)
    with (tmp_path / "pipe").open("wb") as pipe:
        workers = Shuffled(world, random)
        receiver(world, tmp_path, rough_link(random), pipe=pipe, only=["/d/0"], workers=workers)
    offer(files)
    summary = world.finish(300)
    assert summary.ok, [each.reason for each in summary.receivers]
    assert (tmp_path / "pipe").read_bytes() == files["d/0"]
    for number, host in enumerate(hosts):
        assert snapshot(tmp_path / f"r{number}/d") == snapshot(tmp_path / "in/d")
        assert of_kind(host.events, Completed | Failed)[-1].kind == "completed"
