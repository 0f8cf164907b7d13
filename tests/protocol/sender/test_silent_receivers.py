"""A stream goes on without a receiver that has gone silent, as far as its history allows."""

import os
from itertools import pairwise

import pytest

from idnc_net.events import Completed, Progress
from idnc_net.sim.memory import Inline
from idnc_net.sim.network import Link
from idnc_net.storage.source.content import StreamContent
from tests.virtual import World, of_kind

CUT = Link(loss=1)


@pytest.fixture
def stream(tmp_path):
    def of_size(size):
        with open(tmp_path / "in", "wb") as file:
            file.truncate(size)
        descriptors.append(os.open(tmp_path / "in", os.O_RDONLY))
        return StreamContent(descriptors[-1], None, Inline(), compress=False)

    descriptors = []
    yield of_size
    os.close(descriptors[0])


def silence(world, host, how):
    if how == "killed":
        world.kill(host)
    elif how == "paused":
        host.paused_until = world.now + 20
    else:
        for channel in {"unplugged": (host.up, host.down), "unheard": (host.up,)}[how]:
            channel.change(CUT)


@pytest.mark.parametrize(
    ("how", "at", "receiver", "sender"),
    [
        ("killed", 0.003, {}, {}),  # it has joined, and no more
        ("killed", 0.5, {}, {}),
        ("paused", 0.5, {}, {"in_step": True}),
        ("unplugged", 0.5, {}, {"scheduler": "rnc"}),
        ("unheard", 0.5, {}, {}),
        ("killed", 0.5, {"down": Link(rate=1e6)}, {}),
        ("killed", 0.5, {"old": True}, {}),
        ("killed", 1.5, {"asks": True, "networks": ()}, {"unicast": True}),
    ],
)
def test_the_others_go_on_within_two_seconds(tmp_path, stream, how, at, receiver, sender):
    world = World()
    healthy = world.on_disk(tmp_path / "a", Link(0.02), to=os.devnull)
    silent = world.on_disk(tmp_path / "b", to=os.devnull, **receiver)
    world.at(at, lambda: silence(world, silent, how))
    world.offer(stream(10_000_000), rate=40e6, **sender)
    world.run(15, lambda: healthy.events and isinstance(healthy.events[-1][1], Completed))
    assert of_kind(healthy.events, Completed)
    moved = [when for when, event in healthy.events if isinstance(event, Progress) and when > at]
    assert max(later - when for when, later in pairwise([at, *moved])) < 2
    assert world.now < at + 2 + 2.4


def test_it_holds_them_up_once_the_history_is_full_and_can_still_return(tmp_path, stream):
    world = World()
    healthy = world.on_disk(tmp_path / "a", to=os.devnull)
    silent = world.on_disk(tmp_path / "b", to=os.devnull)
    world.at(0.05, lambda: silence(world, silent, "paused"))
    world.offer(stream(60 << 20), rate=400e6, groups=(8900,))
    world.run(15)
    assert 30 << 20 < of_kind(healthy.events, Progress)[-1].done_bytes < 36 << 20
    summary = world.finish()
    assert (summary.ok, summary.size) == (True, 60 << 20)
