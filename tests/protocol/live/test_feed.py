"""Both machines of a live feed, in virtual time. The network checks every message's bytes."""

import gc
from itertools import pairwise
from math import inf
from types import FunctionType, ModuleType

import pytest

from idnc_net.coding.schedulers import WIRE_NAMES
from idnc_net.protocol.live.packets import MAX_MESSAGE
from idnc_net.protocol.wire import headers
from tests.protocol.live.feed_network import FRAMING, GROUP, SENDER, FeedNetwork

KEY = b"sixteen bytes or more"
FEED_RATE = 475 * 1316 * 8


def started(receivers, loss=0.0, *, key=None, link=None, policy=None, **sending):
    net = FeedNetwork(key=key)
    for _ in range(receivers):
        net.receiver(loss, policy=policy, **link or {})
    net.run(0.05)
    sender = net.sender(**sending)
    net.run(0.3)
    return net, sender


def kinds(net):
    return {datagram[3] & ~headers.SEALED for _, datagram, _ in net.air}


def assert_counts_add_up(net, sender):
    for host in net.receivers:
        status = host.last("feed_ended").status
        assert status.delivered == len(host.got)
        assert status.delivered + status.late + status.lost == len(net.published)
    assert sender.last("feed_ended").status.sent <= len(net.published)


def test_a_clean_link_adds_no_delay_and_no_repair():
    net, sender = started(2)
    net.play(sender, 0.5)
    net.finish(sender)
    assert net.missing() == 0
    assert max(net.delays()) == pytest.approx(0.0005)
    assert kinds(net) == {headers.FEED_BEACON, headers.FEED_DATA}
    assert sender.machine.finished


def test_sixteen_receivers_at_a_tenth_lost():
    net, sender = started(16, 0.1)
    net.play(sender, 2)
    air, feedback = net.share(net.air), net.share(net.feedback)
    net.finish(sender)
    assert all(host.numbers == list(range(950)) for host in net.receivers)
    assert max(net.delays()) <= 0.1205
    assert air < 1.45
    assert feedback < 0.15
    assert_counts_add_up(net, sender)
    status = sender.last("feed_ended").status
    assert (status.delivered, status.late, status.lost) == (16 * 950, 0, 0)
    assert status.repaired == pytest.approx(16 * 95, rel=0.1)


@pytest.mark.parametrize("scheduler", WIRE_NAMES)
def test_every_scheduler_repairs_messages_of_any_size(scheduler):
    net, sender = started(4, 0.1, scheduler=scheduler)
    net.play(sender, 0.6, size=lambda random: random.choice((4, 5, 188, 1316, 1400, 1401, 3000)))
    net.publish(sender, MAX_MESSAGE)
    net.finish(sender)
    assert all(host.numbers == list(range(286)) for host in net.receivers)
    assert max(len(datagram) for _, datagram, _ in net.air) <= 1472 - headers.TAG_SIZE
    xors = [d for _, d, _ in net.air if d[3] == headers.FEED_XOR and d[22] > 1]
    assert bool(xors) == (scheduler not in ("rnc", "uncoded"))
    assert (headers.FEED_ROW in kinds(net)) == (scheduler == "rnc")


@pytest.mark.parametrize("scheduler", ["mwvs", "rnc"])
@pytest.mark.parametrize("ordered", [True, False])
def test_a_wild_link_never_doubles_disorders_or_overstays(ordered, scheduler):
    link = {"jitter": 0.02, "duplicates": 0.2}
    net, sender = started(
        3, 0.35, link=link, policy={"ordered": ordered}, latency=0.06, scheduler=scheduler
    )
    net.play(sender, 1, 300, lambda random: random.randint(4, 3000))
    net.finish(sender)
    assert 0 < net.missing() < 0.4
    for host in net.receivers:
        assert len(set(host.numbers)) == len(host.numbers)
        assert (host.numbers == sorted(host.numbers)) == ordered
    assert max(net.delays()) < 0.06 + 0.005
    assert_counts_add_up(net, sender)


def test_a_hole_holds_the_rest_only_until_the_deadline_and_unordered_not_at_all():
    net, sender = started(1)
    eager = net.receiver(policy={"ordered": False})
    net.run(0.3)
    for host in net.receivers:
        host.up.loss = host.down.loss = 1
    net.publish(sender)
    for host in net.receivers:
        host.down.loss = 0
    net.run(0.001)
    net.publish(sender)
    net.finish(sender)
    assert net.delays(eager) == [pytest.approx(0.0005)]
    assert net.delays(net.receivers[0]) == [pytest.approx(0.119, abs=0.001)]
    assert eager.last("feed_ended").status.lost == 1


def test_the_last_message_before_a_pause_is_repaired():
    net, sender = started(4, 0.1)
    net.play(sender, 10, rate=5)
    assert net.missing() == 0
    assert headers.FEED_XOR in kinds(net)


@pytest.mark.parametrize("fault", ["dead", "deaf", "mute", "slow port", "deep queue", "stalled"])
def test_no_receiver_holds_up_another(fault):
    net, sender = started(3, 0.05)
    *others, sick = net.receivers
    net.play(sender, 0.2, 200)
    sick.alive, sick.reading = fault != "dead", fault != "stalled"
    sick.down.loss = 0.95 if fault == "deaf" else sick.down.loss
    sick.up.loss = 1 if fault == "mute" else sick.up.loss
    if fault in ("slow port", "deep queue"):
        sick.down.rate, sick.down.queue = 5e5, 1 if fault == "deep queue" else 0.01
    net.play(sender, 2.5, 200)
    net.finish(sender)
    assert net.missing(*others) == 0
    assert max(net.delays(*others)) < 0.12
    assert sender.machine.finished


def test_a_reader_that_stalled_goes_on_near_the_present():
    net, sender = started(1)
    (host,) = net.receivers
    host.reading = False
    net.play(sender, 4, 100)
    host.reading = True
    net.finish(sender)
    assert host.numbers == list(range(host.numbers[0], 400))
    assert 295 < host.numbers[0] < 305
    assert host.notices("slow_reader")
    assert_counts_add_up(net, sender)


def test_an_outage_is_counted_and_then_over():
    net, sender = started(1)
    (host,) = net.receivers
    net.play(sender, 0.5, 100)
    host.down.loss = 1
    net.play(sender, 5, 100)
    host.down.loss = 0
    net.play(sender, 0.5, 100)
    net.finish(sender)
    assert host.numbers[-50:] == list(range(550, 600))
    assert host.notices("silent")
    assert_counts_add_up(net, sender)


@pytest.mark.parametrize("key", [None, KEY])
def test_a_joiner_starts_at_the_present(key):
    net, sender = started(0, key=key)
    net.play(sender, 2, 100)
    host = net.receiver(0.1)
    net.play(sender, 1, 100)
    net.finish(sender)
    assert 200 <= host.numbers[0] < 240
    assert host.numbers == list(range(host.numbers[0], 300))
    assert host.last("feed_ended").status.lost == 0


@pytest.mark.parametrize("key", [None, KEY])
def test_those_who_were_waiting_get_the_very_first_message(key):
    net = FeedNetwork(key=key)
    for _ in range(8):
        net.receiver(0.1)
    net.run(1)
    sender = net.sender()
    net.play(sender, 0.02)
    net.finish(sender)
    assert net.missing() == 0


@pytest.mark.parametrize("key", [None, KEY])
@pytest.mark.parametrize(("address", "most_lost"), [(SENDER, 0), (("192.0.2.2", 7651), 60)])
def test_receivers_follow_a_restarted_sender(key, address, most_lost):
    net, first = started(2, key=key)
    net.play(first, 0.5, 100)
    first.alive = False
    second = net.sender(address=address)
    net.play(second, 1, 100)
    net.finish(second)
    for host in net.receivers:
        assert host.numbers == sorted(set(host.numbers))
        assert len(host.got) >= 150 - most_lost
        assert host.numbers[-1] == 149
    nonces = [datagram[4:18] for _, datagram, _ in net.air]
    assert len(set(nonces)) == len(nonces)


def test_a_second_feed_is_named_and_not_mixed_in():
    net, first = started(1)
    second = net.sender(address=("192.0.2.2", 7651))
    net.play(second, 1.5, 20)
    net.play(first, 0.5, 20)
    assert net.receivers[0].numbers == list(range(30, 40))
    assert "192.0.2.2" in net.receivers[0].notices("other_feed")[0]


def replay(net, host, recording):
    for time, datagram, _ in recording:
        net.at(net.now + time - recording[0][0], net.hear, host, datagram, SENDER)


def test_with_a_key_a_recording_is_never_delivered():
    net, sender = started(1, key=KEY)
    net.play(sender, 3, 20)
    recording = list(net.air)
    net.finish(sender)
    assert not any(
        message[4:40] in b"".join(d for _, d, _ in net.air) for _, message in net.published
    )
    sender.alive = False
    old, fresh = net.receivers[0], net.receiver()
    for host in old, fresh:
        replay(net, host, recording)
    net.run(5)
    assert (len(old.got), fresh.got) == (60, [])
    assert fresh.notices("no_answer")


def test_with_a_key_the_past_of_a_running_feed_is_not_delivered():
    net, sender = started(0, key=KEY)
    net.play(sender, 0.5, 100)
    net.run(5)
    host = net.receiver()
    host.multicast = False
    replay(net, host, net.air[:55])
    net.run(0.8)
    host.multicast = True
    net.play(sender, 0.5, 100)
    assert 50 <= host.numbers[0] <= 70


@pytest.mark.parametrize(("ours", "theirs"), [(KEY, b"another" * 4), (KEY, b""), (None, KEY)])
def test_a_wrong_key_is_named(ours, theirs):
    net, sender = started(0, key=ours)
    host = net.receiver(key=theirs)
    net.play(sender, 0.3, 20)
    assert not host.got
    assert len(host.notices("wrong_key")) == 1


def test_clocks_may_drift_and_stamps_wrap():
    net, sender = started(0)
    net.receiver(0.1, drift=2e-4), net.receiver(0.1, drift=-2e-4)
    net.run(0.5)
    for host in *net.receivers, sender:  # all clocks go on, as if for 71 minutes
        host.offset += (1 << 32) / 1e6 - 3
    net.run(1.5)
    net.play(sender, 2, 200)
    net.finish(sender)
    assert net.missing() == 0
    assert sender.last("feed_ended").status.repaired > 50


def test_a_path_that_grows_longer_is_followed():
    net, sender = started(1)
    (host,) = net.receivers
    host.down.delay = 0.5
    net.play(sender, 4, 50)
    net.finish(sender, 2)
    assert host.numbers[-50:] == list(range(150, 200))
    assert host.last("feed_ended").status.late > 50
    assert_counts_add_up(net, sender)


@pytest.mark.parametrize(("delay", "too_short"), [(0.01, False), (0.04, True), (0.2, True)])
def test_both_sides_say_when_the_latency_is_too_short(delay, too_short):
    net, sender = started(1, link={"delay": delay})
    net.play(sender, 4, 20)
    net.finish(sender)
    assert net.missing() == 0
    assert net.receivers[0].last("feed_status").delay == pytest.approx(delay, abs=0.001)
    for host in sender, *net.receivers:
        assert len(host.notices("latency_too_short")) == too_short
        assert all(f"{delay * 2000:.0f} ms" in each for each in host.notices("latency_too_short"))


def test_without_a_way_back_a_feed_still_comes_and_the_cause_is_named():
    net, sender = started(0)
    host = net.receiver()
    host.up.loss = 1
    net.run(0.2)
    net.play(sender, 4, 20)
    assert net.missing() == 0
    assert "nothing is repaired: check that UDP port 7651" in host.notices("no_answer")[0]


@pytest.mark.parametrize("killed", [True, False])
def test_once_fails_only_if_the_sender_vanishes(killed):
    net, sender = started(1, policy={"once": True, "timeout": 2})
    sender.alive = not killed
    net.finish(sender, 4)
    assert net.receivers[0].machine.finished
    assert net.receivers[0].machine.failure == ("192.0.2.1 went silent" if killed else None)


def test_packets_that_are_too_large_for_the_path_are_named():
    net, sender = started(1, link={"mtu": 1200})
    net.play(sender, 4, 20)
    assert "--block-size" in net.receivers[0].notices("no_data")[0]


@pytest.mark.parametrize("cap", [0.5, 1.15])
def test_the_rate_caps_everything(cap):
    net, sender = started(3, 0.2, rate=cap * FEED_RATE)
    net.play(sender, 2)
    net.finish(sender)
    for start in 0.3, 1.3:
        sent = sum(len(d) + FRAMING for time, d, _ in net.air if start <= time < start + 1)
        assert 0.9 < 8 * sent / (cap * FEED_RATE) < 1.03
    assert net.missing() < 1 - 0.78 * min(1, cap / 1.1)
    assert bool(sender.notices("rate_too_low")) == (cap < 1)
    assert max(net.delays()) < 0.121
    assert_counts_add_up(net, sender)


@pytest.mark.parametrize("scheduler", ["mwvs", "rnc"])
def test_a_run_of_losses_is_repaired_under_a_cap(scheduler):
    net, sender = started(2, scheduler=scheduler, rate=2 * FEED_RATE, latency=0.2)
    for loss in 0, 1, 0:
        for host in net.receivers:
            host.down.loss = loss
        net.play(sender, 0.06)
    net.finish(sender)
    assert net.missing() == 0


def test_a_key_frame_of_a_megabyte_is_repaired():
    net, sender = started(4, 0.25)
    for _ in range(15):
        net.publish(sender, MAX_MESSAGE)
    net.finish(sender)
    assert net.missing() < 0.1
    assert sender.last("feed_ended").status.repair_packets > 256


@pytest.mark.parametrize("pick", ["[]", "[0]", "[state.matrix.shape[1] - 1]"])
def test_a_users_policy_cannot_starve_a_want(pick, tmp_path):
    (tmp_path / "mine.py").write_text(f"def pick(state):\n    return {pick}\n")
    net, sender = started(3, 0.1, scheduler=f"{tmp_path}/mine.py:pick")
    net.play(sender, 0.3)
    net.finish(sender)
    assert net.missing() == 0


def test_repairs_stop_on_a_full_link():
    net, sender = started(1, link={"rate": 0.8 * FEED_RATE / 2})
    net.play(sender, 3, 475 / 2)
    del net.air[:]
    before = len(net.published), len(net.receivers[0].got)
    net.play(sender, 3, 475 / 2)
    assert headers.FEED_XOR not in kinds(net)
    assert len(net.receivers[0].got) - before[1] > 0.7 * (len(net.published) - before[0])
    assert sender.notices("link_full")
    net.receivers[0].down.rate, net.receivers[0].down.loss = inf, 0.05
    net.play(sender, 2, 475 / 2)
    net.finish(sender)
    assert all(b - a == 1 for a, b in pairwise(net.receivers[0].numbers[-100:]))


def test_repairs_go_on_for_a_noisy_link_and_are_bounded():
    net, sender = started(2, 0.5)
    net.play(sender, 6, 200)
    status = sender.last("feed_status")
    assert 0.8 < status.repair_packets / status.source_packets < 1.2
    assert net.missing() < 0.3
    assert not sender.notices("link_full")


@pytest.mark.parametrize("key", [None, KEY])
def test_unicast_serves_only_those_whom_the_group_does_not_reach(key):
    net, sender = started(0, key=key, unicast=True)
    near, far = net.receiver(0.1), net.receiver(0.1)
    far.multicast = False
    for host in near, far:
        host.machine.ask({SENDER: 0.25})
        net.turn(host)
    net.run(1)
    net.play(sender, 4, 100)
    assert {route.address for time, d, route in net.air if len(d) > 1000} == {
        GROUP.address,
        far.address,
    }
    net.finish(sender)
    assert net.missing() == 0


def test_unicast_needs_the_senders_consent():
    net, sender = started(0)
    host = net.receiver()
    host.multicast = False
    host.machine.ask({SENDER: 0.25})
    net.turn(host)
    net.play(sender, 1, 20)
    assert {route for *_, route in net.air} == {GROUP}
    assert sender.notices("unicast_asked")


def footprint(root):
    """How many references lead on from it, which grows with anything that it keeps."""
    seen, unvisited, references = set(), [root], 0
    while unvisited:
        item = unvisited.pop()
        if id(item) not in seen and not isinstance(item, type | ModuleType | FunctionType):
            seen.add(id(item))
            referents = gc.get_referents(item)
            references += len(referents)
            unvisited += referents
    return references


@pytest.mark.parametrize("scheduler", ["mwvs", "rnc"])
def test_memory_is_flat(scheduler):
    net, sender = started(2, 0.2, scheduler=scheduler)
    sizes = []
    for _ in range(2):
        net.play(sender, 2, 400, 100)
        net.run(0.3)
        sizes.append([footprint(host.machine) for host in (sender, *net.receivers)])
    assert all(after - before < 300 for before, after in zip(*sizes, strict=True))  # of 800 more
