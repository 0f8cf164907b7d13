"""Several sessions in one transfer: old receivers, a second network, hooks and dry runs."""

import os
from collections import Counter

import pytest

from idnc_net.errors import UsageError
from idnc_net.events import Completed, Failed, Started
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.messages import Phase
from idnc_net.sim.memory import Inline, MemoryStore
from idnc_net.sim.network import Link
from idnc_net.storage.source.content import StreamContent
from tests.virtual import MemoryContent, World, air, marks, memory, notices, of_kind


@pytest.mark.parametrize("key", [None, b"k" * 32])
def test_old_and_new_receivers_get_their_formats_under_one_cap(key):
    world, content, formats = World(), MemoryContent(1_000_000), []

    def store(offer):
        formats.append(offer.format)
        return content.store(offer)

    for old in (True, False):
        world.receiver(store, Link(0.02), old=old, key=key)
    summary = world.send(content, rate=8e6, key=key)
    assert (summary.ok, sorted(formats)) == (True, [1, 2])
    assert 7e6 < summary.wire_bytes * 8 / summary.seconds < 8.2e6


def test_a_slow_session_leaves_the_rest_of_the_cap_to_a_fast_one():
    world, content = World(), MemoryContent(3_000_000)
    world.receiver(content.store, Link(rate=2e6), old=True, name="slow")
    world.receiver(content.store, name="fast")
    seconds = {each.name: each.seconds for each in world.send(content, rate=16e6).receivers}
    assert seconds["fast"] < 3_000_000 * 8 / 11e6


def test_the_session_for_old_receivers_costs_little_without_them():
    world, content, sizes = World(), MemoryContent(2_000_000), Counter()
    world.tap = lambda datagram: sizes.update({datagram[3]: len(datagram)})
    world.receiver(content.store)
    summary = world.send(content, rate=4e6)
    assert summary.wait_seconds < 0.05
    assert 0 < sizes[headers.BEACON] < 400 * summary.seconds


def test_content_that_the_old_format_cannot_hold_still_reaches_new_receivers():
    class Later(MemoryContent):
        def open(self, content_format, block_size):
            if content_format == 1:
                raise UsageError("it is signed")
            return super().open(content_format, block_size)

    world, content = World(), Later(10_000)
    world.receiver(content.store)
    assert world.send(content).ok
    assert notices(world.sender_events)["old_receivers"][1].endswith("it is signed")


@pytest.mark.parametrize("old", [False, True])
def test_a_host_on_both_networks_counts_once(old):
    world, content = World(), MemoryContent(100_000)
    hosts = [
        world.receiver(content.store, networks=networks, old=old)
        for networks in ((0,), (1,), (0, 1))
    ]
    summary = world.send(content, groups=(1400, 1200), receivers=4, wait=1)
    assert summary.reason == "only 3 of 4 receivers joined"
    assert [len(of_kind(host.events, Completed)) for host in hosts] == [1, 1, 1]


def test_a_host_that_loses_one_network_goes_on_in_the_other():
    world, content = World(), MemoryContent(500_000)
    host = world.receiver(content.store, networks=(0, 1), marks=marks("b", "m"), once=True)
    world.at(0.3, lambda: setattr(host, "networks", (1,)))
    summary = world.send(content, groups=(1400, 1200), rate=4e6)
    assert (summary.ok, len(summary.receivers), summary.seconds < 5) == (True, 1, True)
    assert (host.machine.finished, of_kind(host.events, Failed)) == (True, [])


def test_a_stream_waits_for_the_receivers_of_every_session(tmp_path):
    (tmp_path / "in").write_bytes(bytes(40 << 20))
    world = World()
    world.on_disk(tmp_path / "a", to=os.devnull)
    world.at(5, lambda: world.on_disk(tmp_path / "b", to=os.devnull, networks=(1,)))
    with open(tmp_path / "in", "rb") as file:
        content = StreamContent(file.fileno(), None, Inline())
        summary = world.send(content, groups=(1400, 1200), receivers=2)
    assert (summary.ok, summary.size) == (True, 40 << 20)


@pytest.mark.parametrize(("takes", "heard"), [(0.3, True), (5, False)])
def test_a_hooks_failure_reaches_a_sender_that_is_still_there(takes, heard):
    world, content = World(), MemoryContent(10_000)
    host = world.receiver(content.store, Link(0.2), hooked=True)
    world.offer(content)
    world.run(10, lambda: of_kind(host.events, Completed))
    session = bytes.fromhex(of_kind(host.events, Completed)[0].session)
    world.at(world.now + takes, lambda: host.machine.report_hook(session, "status 3"))
    summary = world.finish()
    assert (summary.ok, summary.seconds < 1.5) == (True, True)
    assert summary.receivers[0].hook_failure == ("status 3" if heard else None)


def test_a_dry_run_sends_no_data_and_lets_no_old_receiver_write():
    class Compared(MemoryStore):
        def work(self, now):
            self.done_bytes, self.phase = 4000, Phase.DONE
            return False

    def never(_):
        raise AssertionError("a store that writes was opened")

    world, content = World(), MemoryContent(10_000)
    host = world.receiver(never, once=True, open_dry_store=lambda _: Compared(memory(10_000)))
    old = world.receiver(never, once=True, old=True)
    old.tamper = lambda datagram: bytes(datagram).replace(b"\xa3dry", b"\xa3xxx")
    summary = world.send(content, dry_run=True)
    assert (summary.ok, summary.dry_run, summary.source_packets) == (True, True, 0)
    new, excused = sorted(summary.receivers, key=lambda each: each.name)
    assert (new.verified, new.reason, new.needed_bytes) == (False, None, 6000)
    assert "older release" in excused.reason
    for each in (host, old):
        assert not of_kind(each.events, Started | Completed | Failed)
        assert not each.machine.finished


def test_a_stalled_disk_is_named_on_both_sides_and_outlasts_the_timeout():
    class Stalling(MemoryStore):
        def work(self, now):
            self.stalled, self.room = ("/srv", 0) if 0.2 < now < 8 else ("", None)
            return not self.stalled and super().work(now)

    world, source = World(), memory(500_000)
    host = world.receiver(lambda _: Stalling(source), timeout=2, name="slow")
    world.in_memory(source)
    summary = world.send(source, timeout=2, rate=8e6)
    assert (summary.ok, summary.seconds > 8, air(summary) < 2.2) == (True, True, True)
    for events in (host.events, world.sender_events):
        assert list(notices(events)) == ["disk_stalled"]
        assert "/srv does not answer" in notices(events)["disk_stalled"][1]
