"""The paper's protocol on the real machines, in virtual time, beside the slotted simulator."""

from dataclasses import replace
from itertools import pairwise
from random import Random

import pytest

from idnc_net.coding.schedulers import WIRE_NAMES
from idnc_net.protocol.receiver.loss_model import RecordedLoss
from idnc_net.protocol.wire import headers
from idnc_net.sim.network import Link
from tests.experiments import Recorder, repairs, simulated_repairs
from tests.virtual import MemoryContent, World, memory, random_bytes

SIZE = 512
LOSSY = Link(loss=0.15)


def losses(receivers, share=0.2):
    randoms = map(Random, range(receivers))
    return [RecordedLoss("".join("01"[r.random() < share] for _ in range(997))) for r in randoms]


def replay(host, trace):
    """Loses data packets by their number. They do arrive, as something foreign."""
    numbers = iter(range(1 << 30))
    host.tamper = lambda d: b"" if headers.carries_data(d) and trace.lost(next(numbers)) else d


def send(world, source, **options):
    options.setdefault("receivers", len(world.hosts))
    endpoint = world.sender(**options)
    recorder = endpoint.tracer = Recorder()
    world.machine = endpoint.begin(source, world.now)
    return world.finish(), recorder.events


def in_format_2(blocks):
    source = memory(blocks * SIZE, SIZE)
    source.offer = replace(source.offer, format=2)
    return source


@pytest.mark.parametrize(
    ("policy", "every", "size"),
    [(name, 1, 12) for name in ("mwvs", "greedy", "mwc", "mc-search", "uncoded", "rnc")]
    + [("mwvs", 3, 30), ("rnc", 3, 30), ("tests.experiments:Restless", 2, 12)],
)
def test_it_sends_the_simulators_repairs_whatever_becomes_of_the_acks(policy, every, size):
    world, source, traces = World(), in_format_2(4 * size), losses(5)
    for number in (3, 1, 5, 2, 4):
        host = world.in_memory(source, up=Link(loss=0.3), name=f"r{number}", nap=number / 1000)
        replay(host, traces[number - 1])
    summary, events = send(world, source, scheduler=policy, generation=size, report_every=every)
    assert summary.ok
    assert repairs(events) == simulated_repairs(events, traces, policy, size, every) != []


@pytest.mark.parametrize("policy", WIRE_NAMES)
def test_no_new_block_leaves_before_all_have_what_they_want_of_the_last_generation(policy):
    world, source = World(), in_format_2(45)
    for unwanted in (range(0), range(5, 25), range(18, 45)):
        world.in_memory(source, LOSSY, LOSSY, unwanted=unwanted)
    summary, events = send(world, source, scheduler=policy, generation=10)
    assert summary.ok
    sent = [event for event in events if event["event"] == "sent" and not event["catalog"]]
    order = [(event["generation"], event["repair"]) for event in sent]
    assert order == sorted(order) and len(order) > 45
    assert all({(block - 1) // 10 for block in e["blocks"]} == {e["generation"]} for e in sent)
    assert all(event["targets"] for event in sent if event["repair"])
    assert {event["kind"] for event in sent} - {"plain"} >= (
        set() if policy == "uncoded" else {"linear" if policy == "rnc" else "xor"}
    )


def test_every_receiver_is_heard_after_each_repair():
    world, source = World(), in_format_2(40)
    for _ in range(4):
        world.in_memory(source, LOSSY, Link(loss=0.5))
    _, events = send(world, source, generation=10)
    heard, last_seq, checked = {}, -1, 0
    for event in events:
        if event["event"] == "report":
            heard[event["receiver"]] = event["seq"]
        elif event["event"] == "sent":
            if event["repair"] and event["generation"] in (0, 1, 2):  # nobody has finished yet
                assert len(heard) == 4 and min(heard.values()) > last_seq
                checked += 1
            last_seq = event["seq"]
    assert checked > 5


@pytest.mark.parametrize("policy", ["mwvs", "rnc"])
def test_a_dead_receiver_costs_one_short_wait_and_one_that_returns_or_is_late_catches_up(policy):
    world, source = World(), in_format_2(1200)
    _, dead, paused, late = (world.in_memory(source, LOSSY, LOSSY) for _ in range(4))
    late.paused_until = 0.8
    world.at(0.3, lambda: world.kill(dead))
    world.at(0.3, lambda: setattr(paused, "paused_until", 2.5))
    summary, events = send(world, source, scheduler=policy, generation=30, receivers=3, timeout=8)
    assert {each.name for each in summary.receivers if not each.verified} == {dead.address}
    times = [event["time"] for event in events if event["event"] == "sent"]
    pauses = [b - a for a, b in pairwise(times) if b - a > 0.5]
    assert len(pauses) == 1 and pauses[0] < 1.5


def test_a_receiver_that_hears_no_data_does_not_stop_the_others_for_good():
    world, source = World(), in_format_2(60)
    world.in_memory(source, LOSSY)
    replay(world.in_memory(source, up=Link(delay=0.02)), RecordedLoss("0" * 20 + "1" * 10**6))
    summary, _ = send(world, source, generation=10)
    assert {each.name: each.verified for each in summary.receivers} == {"r0": True, "r1": False}


@pytest.mark.parametrize("policy", ["mwvs", "rnc"])
def test_receivers_of_both_formats_are_served(policy):
    world, content = World(), MemoryContent(100_000)
    for old in (False, False, True, True):
        world.receiver(content.store, LOSSY, LOSSY, old=old)
    assert world.send(content, scheduler=policy, generation=16).ok


@pytest.mark.parametrize("size", [1, 1024])
def test_the_extreme_sizes_deliver_and_each_xor_fits_its_header(size):
    world, source, key = World(), in_format_2(1100 if size > 1 else 20), random_bytes(32)
    for _ in range(40 if size > 1 else 2):
        world.in_memory(source, Link(loss=0.002 if size > 1 else 0.2), key=key)
    summary, events = send(world, source, generation=size, report_every=8, key=key)
    assert summary.ok
    names = [len(headers.pack_names(blocks)) for _, _, blocks, _ in repairs(events)]
    assert (size > 1) * 25 < max(names) <= headers.NAMES_SIZE


def test_a_policy_may_idle_without_generations_too():
    world, source = World(), in_format_2(100)
    for _ in range(3):
        world.in_memory(source, LOSSY, LOSSY)
    summary, events = send(world, source, scheduler="tests.experiments:Restless")
    assert summary.ok
    assert summary.repair_packets == sum(event.get("repair", 0) for event in events) > 0
