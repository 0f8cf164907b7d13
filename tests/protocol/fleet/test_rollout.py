"""No host holds up another, none goes back, and every live one ends on the last version."""

from math import inf
from random import Random

import pytest

from idnc_net.events import Completed, Failed, Summary, Waiting
from idnc_net.sim.network import Link
from tests.protocol.fleet.fleets import Site
from tests.virtual import marks, of_kind, random_bytes

LOSSY = Link(0.02)
HEALTHY = ("a", "b", "c")


def with_healthy_hosts(tmp_path, **options):
    site = Site(tmp_path, **options)
    for name in HEALTHY:
        site.boot(name, LOSSY, LOSSY)
    return site


def dies(site):
    host = site.boot("bad")
    site.at(4.05, lambda: site.shut_down(host))


def stalls(site):
    host = site.boot("bad")
    site.at(4.02, lambda: setattr(host.disk, "stalled_until", 1000))


TROUBLES = {
    "dead": dies,
    "stalled disk": stalls,
    "slow disk": lambda site: site.boot("bad", delay=1.0),
    "slow link": lambda site: site.boot("bad", Link(rate=200e3, queue=0.2)),
    "bloated link": lambda site: site.boot("bad", Link(rate=500e3, queue=3)),
    "heavy loss": lambda site: site.boot("bad", Link(0.7), Link(0.7)),
    "small MTU": lambda site: site.boot("bad", Link(mtu=900)),
    "far away": lambda site: site.boot("bad", Link(delay=0.4), Link(delay=0.4)),
    "first release": lambda site: site.boot("bad", Link(rate=200e3), old=True),
    "off": lambda site: None,
}


@pytest.mark.parametrize("trouble", TROUBLES)
def test_no_host_holds_up_the_healthy(tmp_path, trouble):
    site = with_healthy_hosts(tmp_path, size=1_000_000, hosts=(*HEALTHY, "bad"))
    TROUBLES[trouble](site)
    for number in range(4):
        site.publish(change=random_bytes(100_000, 100 + number))
        site.wait(4)
    assert max(delay for name in HEALTHY for delay in site.delays(name)) < 2
    assert all(map(site.is_current, HEALTHY))
    assert [site.states()[name] for name in HEALTHY] == ["current"] * 3


def test_one_healthy_host_is_not_held_up_by_several_slow_ones(tmp_path):
    site = Site(tmp_path, size=1_000_000)
    site.boot("a")
    for name in "xyz":
        site.boot(name, Link(rate=200e3, queue=0.2))
    for number in range(3):
        site.publish(change=random_bytes(100_000, 100 + number))
        site.wait(4)
    assert max(site.delays("a")) < 2


@pytest.mark.parametrize("slow", [{"down": Link(rate=1e6)}, {"delay": 0.5}])
def test_a_slow_host_finishes_while_versions_keep_coming(tmp_path, slow):
    site = Site(tmp_path, size=1_000_000)
    site.boot("a")
    host = site.boot("slow", **slow)
    for _ in range(20):
        site.publish()
        site.wait(1.5)
    numbers = [number for _, number in site.history("slow")]
    assert numbers and numbers[0] > 1, "it neither finished nor skipped"
    site.wait(15)
    assert site.is_current("slow")
    assert not of_kind(host.events, Failed)
    fetched = sum(each.received_bytes for each in of_kind(host.events, Completed))
    assert fetched < 1_100_000


def test_a_host_that_is_moved_keeps_what_it_has_fetched(tmp_path):
    site = Site(tmp_path, size=6_000_000, rate=10e6)
    site.boot("a")
    site.publish()
    site.wait(4)
    site.publish()
    site.wait(6)
    assert [number for _, number in site.history("a")] == [2]
    site.machine.retire()
    site.wait(1)
    first, second = of_kind(site.sender_events, Summary)
    assert (first.ok, first.superseded, first.receivers[0].superseded) == (False, True, True)
    assert (second.ok, second.superseded) == (True, False)
    assert first.wire_bytes + second.wire_bytes < 1.3 * 6_000_000


def test_transfers_share_one_rate(tmp_path):
    site, sent = Site(tmp_path, size=2_000_000, rate=4e6), []
    site.tap = lambda datagram: datagram[3] != 4 and sent.append((site.now, len(datagram) + 42))
    site.boot("a")
    site.boot("old", old=True)
    site.publish()
    site.wait(1)
    site.machine.active[0].can_skip = site.machine.active[1].can_skip = False
    site.boot("late")
    site.publish()
    site.wait(3)
    assert [bool(each.active) for each in site.endpoint.transfers] == [True, True]
    assert 0.85 < sum(size for at, size in sent if 2 < at <= 4) * 8 / 2 / 4e6 < 1.03


def test_a_missing_host_is_named_for_as_long_as_it_is_missing(tmp_path):
    site = Site(tmp_path, hosts=("a", "b", "off"), wait=1)
    site.boot("a")
    host = site.boot("b")
    site.publish()
    site.wait(2)
    assert site.states() == {"a": "current", "b": "current", "off": "missing"}
    site.shut_down(host)
    site.publish()
    site.wait(2)
    assert site.states() == {"a": "current", "b": "behind", "off": "missing"}
    site.wait(130)
    assert site.fleet.missing == ("b", "off")
    at, reminder = [each for each in site.sender_events if type(each[1]) is Waiting][-1]
    assert site.now - at < 60 and reminder.missing == ("b", "off")
    site.boot("b", address="moved")
    site.wait(2)
    assert [host.state for host in site.fleet.hosts if host.address == "moved"] == ["current"]


def test_a_hooks_result_outlasts_a_comparison_that_runs_no_hook(tmp_path):
    site = Site(tmp_path)
    host = site.boot("a", hooked=True)
    site.publish()
    site.wait(1)
    assert site.fleet.hosts[0].hook == "running"
    host.machine.report_hook(site.machine.id, "")
    site.wait(1)
    site.shut_down(host)
    site.boot("a")
    site.wait(2)
    assert (len(site.history("a")), site.fleet.hosts[0].hook) == (2, "ok")
    site.publish()
    site.wait(1)
    assert site.fleet.hosts[0].hook is None


def test_a_host_that_was_set_up_anew_is_not_also_missing(tmp_path):
    site = Site(tmp_path, hosts=("a",))
    host = site.boot("a", marks=marks("first boot", "card"))
    site.publish()
    site.wait(1)
    site.shut_down(host)
    site.boot("a", marks=marks("second boot", "another card"))
    site.publish()
    site.wait(7)
    assert [(each.name, each.state) for each in site.fleet.hosts] == [("a", "current")]


def test_canaries_go_first(tmp_path):
    site = with_healthy_hosts(tmp_path, hosts=("a",))
    site.publish()
    site.wait(3)
    assert [site.is_current(name) for name in HEALTHY] == [True, False, False]
    site.rollout.set_hosts(("a", "b"), site.now)
    site.wait(2)
    assert [site.is_current(name) for name in HEALTHY] == [True, True, False]
    assert len(site.history("a")) == 1
    site.rollout.set_hosts(("b",), site.now)
    site.publish()
    site.wait(2)
    assert [site.is_current(name) for name in HEALTHY] == [False, True, False]
    assert site.states() == {"b": "current"}


def test_a_host_that_is_served_by_unicast_gets_each_version_at_once(tmp_path):
    site = Site(tmp_path, unicast=True)
    site.boot("far", asks=True, networks=())
    for _ in range(4):
        site.publish()
        site.wait(3.3)
    assert max(site.delays("far")[1:]) < 1


@pytest.mark.parametrize("seed", range(6))
def test_hosts_that_stall_die_return_and_restart(tmp_path, seed):
    site, random = Site(tmp_path, seed, size=200_000), Random(seed)
    links = {"a": LOSSY, "b": Link(0.15), "c": Link(rate=1e6), "d": Link(0.02, jitter=0.05)}
    hosts = {name: site.boot(name, link, LOSSY) for name, link in links.items()}
    site.boot("steady", LOSSY, LOSSY)
    for _ in range(14):
        site.publish(**{random.choice("xy"): random.randbytes(random.choice((10, 150_000)))})
        site.wait(random.random() * 0.5)
        name, lasts = random.choice(list(hosts)), random.choice((0.3, 3, 40))
        host, mishap = hosts[name], random.choice(("pause", "disk", "die", "restart", "sender"))
        if host.paused_until == inf:
            hosts[name] = site.boot(name, links[name], LOSSY)
        elif mishap == "pause":
            host.paused_until = site.now + lasts
        elif mishap == "disk":
            host.disk.stalled_until = site.now + lasts
        elif mishap == "sender":
            site.restart_sender()
            site.publish()
        elif host.disk.stalled_until < site.now:
            site.shut_down(host)
            if mishap == "restart":
                hosts[name] = site.boot(name, links[name], LOSSY)
        site.wait(random.choice((0, 0.2, 2)))
    site.wait(50)
    for name in site.lives:
        numbers = [number for _, number in site.history(name)]
        assert numbers == sorted(numbers), name
        assert site.is_current(name) or hosts[name].paused_until == inf, name
    assert max(site.delays("steady")) < 5
    assert len(site.endpoint.transfers) == 1
