"""The head count is of machines: restarts, new addresses and clones fool it neither way."""

from random import Random

import pytest

from idnc_net.errors import TransferError
from idnc_net.events import Completed, Failed, Waiting
from idnc_net.sim.network import Link
from tests.virtual import MemoryContent, World, marks, notices, of_kind


def host(world, content, kind, hardware, address, boot="", name="pc", **options):
    """`kind` is new, or old with or without an entry among the sender's neighbours."""
    if kind == "neighbour":
        world.neighbours[address] = hardware.encode()
    own = marks(boot or address, hardware) if kind == "new" else ()
    return world.receiver(
        content.store, name=name, address=address, marks=own, old=kind != "new", **options
    )


def full_disk(_):
    raise TransferError("disk full")


@pytest.mark.parametrize("kind", ["new", "neighbour", "routed"])
def test_one_that_returns_with_a_new_address_does_not_stand_in_for_an_absent_one(kind):
    world, content = World(), MemoryContent(500_000)
    host(world, content, kind, "m1", "a1", name="pc1", once=True)
    host(world, content, kind, "m2", "a2", name="pc2", down=Link(rate=1e6))
    world.at(3.5, lambda: host(world, content, kind, "m1", "a9", name="pc1"))
    summary = world.send(content, receivers=3, wait=0.5)
    assert of_kind(world.hosts[2].events, Completed)
    assert (summary.ok, summary.reason) == (False, "only 2 of 3 receivers joined")


def test_a_lease_that_also_changes_the_hosts_name():
    world, content = World(), MemoryContent(500_000)
    host(world, content, "new", "m1", "a1", name="dhcp-1", once=True)
    host(world, content, "new", "m2", "a2", name="dhcp-2", down=Link(rate=1e6))
    world.at(3.5, lambda: host(world, content, "new", "m1", "a9", name="dhcp-9"))
    assert world.send(content, receivers=3, wait=0.5).reason == "only 2 of 3 receivers joined"


@pytest.mark.parametrize("kind", ["new", "neighbour"])
def test_a_restart_with_a_new_address_counts_once_and_succeeds(kind):
    world, content = World(), MemoryContent(500_000)
    first = host(world, content, kind, "m1", "a1")
    world.at(0.3, lambda: world.kill(first))
    world.at(1, lambda: host(world, content, kind, "m1", "a9"))
    summary = world.send(content, rate=4e6)
    assert (summary.ok, summary.seconds < 5) == (True, True)
    assert [each.address for each in summary.receivers] == ["a9"]
    assert notices(world.sender_events) == {}


@pytest.mark.parametrize("kind", ["new", "neighbour", "routed"])
def test_clones_count_apart_and_none_hides_anothers_failure(kind):
    world, content = World(), MemoryContent(500_000)
    first, _ = (host(world, content, kind, f"m{n}", f"a{n}") for n in range(2))
    world.at(0.6, lambda: world.kill(first))
    world.at(1, lambda: host(world, content, kind, "m3", "a3"))
    summary = world.send(content, rate=4e6, timeout=3)
    assert summary.wait_seconds < 0.5
    assert [each.verified for each in summary.receivers] == [False, True, True]
    assert not summary.ok


def test_containers_with_one_hardware_address_behind_one_nat():
    world, content = World(), MemoryContent(500_000)
    world.receiver(full_disk, name="one", address="nat", marks=marks("b1", "docker"))
    world.at(1, lambda: host(world, content, "new", "docker", "nat", boot="b2", name="two"))
    summary = world.send(content, receivers=2, wait=2)
    assert {each.name: each.verified for each in summary.receivers} == {"one": False, "two": True}


def test_two_daemons_with_one_output_are_one_machine():
    world, content = World(), MemoryContent(10_000)
    for _ in range(2):
        host(world, content, "new", "m1", "a1")
    assert world.send(content, wait=1).reason == "only 1 of 2 receivers joined"


@pytest.mark.parametrize("seed", range(40))
def test_schedules_of_restarts_new_addresses_and_clones(seed):
    """Whatever happens, success means that as many machines as expected have a copy."""
    random, world, content = Random(seed), World(seed), MemoryContent(150_000)
    count, kind = random.randint(2, 4), random.choice(["new", "new", "neighbour", "routed"])
    absent, clones = random.random() < 0.3, random.random() < 0.5
    lives, dead = {number: [] for number in range(count - absent)}, set()

    def boot(number, address):
        if lives[number]:
            world.kill(lives[number][-1])
        name, link = "clone" if clones else f"pc{number}", Link(random.choice([0, 0.1]))
        identity = f"m{number}", address, f"boot {len(world.hosts)}", name
        lives[number].append(host(world, content, kind, *identity, down=link))

    for number in lives:
        address = f"a{number}"
        boot(number, address)
        for time in sorted(random.uniform(0.1, 2) for _ in range(random.choice([0, 1, 3]))):
            address += random.choice(["", "'"])
            world.at(time, lambda number=number, address=address: boot(number, address))
        if random.random() < 0.15:
            dead.add(number)
            world.at(2.1, lambda number=number: world.kill(lives[number][-1]))
    summary = world.send(content, receivers=count, rate=0.5e6, wait=1, timeout=3)
    copies = sum(any(of_kind(life.events, Completed) for life in each) for each in lives.values())
    assert not summary.ok or copies == count
    if kind != "routed":
        assert summary.ok == (not absent and not dead)


def test_the_absent_one_is_named_beside_the_failed_one():
    world, content = World(), MemoryContent(10_000)
    world.receiver(content.store)
    world.receiver(full_disk)
    summary = world.send(content, receivers=3, wait=2)
    assert summary.reason == "2 of 3 receivers have no verified copy: 1 failed, and 1 never joined"
    assert summary.wait_seconds == pytest.approx(2, abs=0.1)
    assert summary.seconds - summary.wait_seconds < 0.2


def test_listed_hosts_start_it_and_others_are_not_served():
    world, content = World(), MemoryContent(10_000)
    world.receiver(content.store, name="PC1", address="192.0.2.11")
    world.at(2, lambda: world.receiver(content.store, name="x", address="192.0.2.12"))
    strangers = [world.receiver(content.store, once=True, old=old) for old in (False, True)]
    summary = world.send(content, receivers=None, hosts=("pc1.lab", "192.0.2.12"))
    assert (summary.ok, summary.expected, len(summary.receivers)) == (True, 2, 2)
    assert 2 < summary.wait_seconds < 2.3
    first = of_kind(world.sender_events, Waiting)[0]
    assert first == Waiting(1, 2, pytest.approx(29.5, abs=0.1), ("192.0.2.12",))
    assert "--hosts" in notices(strangers[0].events)["unlisted"][1]
    for stranger in strangers:
        assert not of_kind(stranger.events, Completed | Failed)
        assert not stranger.machine.finished


def test_missing_hosts_are_named():
    world, content = World(), MemoryContent(10_000)
    world.receiver(content.store, name="pc1")
    summary = world.send(content, receivers=None, hosts=("pc1", "PC2", "pc3"), wait=1)
    assert summary.reason == "only 1 of 3 receivers joined (missing: PC2, pc3)"
    assert summary.missing == ("PC2", "pc3")


def test_a_machine_with_anothers_listed_address_does_not_stand_in_for_it():
    world, content = World(), MemoryContent(10_000)
    first = host(world, content, "new", "m1", "192.0.2.11")
    world.at(0.2, lambda: world.kill(first))
    world.at(0.3, lambda: host(world, content, "new", "m1", "192.0.2.12", boot="again"))
    hosts = ("192.0.2.11", "192.0.2.12")
    assert world.send(content, receivers=None, hosts=hosts, wait=2).missing == ("192.0.2.12",)
