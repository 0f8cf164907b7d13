"""Who takes part in a transfer, over all of its sessions. It counts machines, not addresses.

A receiver that restarts or changes its address joins again, and is then a second peer. Where it is
in doubt whether two peers are one machine, they count as one and neither hides the other's failure.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from itertools import accumulate, islice

from idnc_net.events import Event, Joined, Notice
from idnc_net.protocol.sender import peer_table
from idnc_net.protocol.sender.host_list import HostList
from idnc_net.protocol.sender.peer import Peer
from idnc_net.protocol.sender.peer_table import PeerTable
from idnc_net.protocol.wire.messages import Refusal

# A receiver that has been this quiet since its double joined was restarted.
_REPLACED_AFTER = 1.0
# A message names this many hosts. Events carry them all.
_NAMES_SHOWN = 10
# Enough to show a mistake in the list, without a line for each host of a large network.
_UNLISTED_SHOWN = 20


def identity_keys(peer: Peer) -> list[Hashable]:
    """One of these is shared with any earlier peer that may be the same machine."""
    keys: list[Hashable] = [*peer.marks, (peer.place, peer.host)]
    return [*keys, (peer.place, peer.hardware)] if peer.hardware else keys


def _same_boot(one: Peer, other: Peer) -> bool:
    return bool(one.marks) and one.marks[:1] == other.marks[:1]


def may_be_same(one: Peer, other: Peer) -> bool:
    if one.marks and other.marks:
        return not set(one.marks).isdisjoint(other.marks)
    if one.place != other.place:
        return False
    if one.hardware and other.hardware:
        return one.hardware == other.hardware
    return one.host == other.host


def is_former_self(earlier: Peer, later: Peer) -> bool:
    """Containers on different hosts can share a hardware address, but seldom a name as well."""
    return may_be_same(earlier, later) and (
        earlier.place == later.place or _same_boot(earlier, later)
    )


def _most_at_once(peers: Iterable[Peer]) -> int:
    """The most of them that were ever alive together, which proves them different machines."""
    lives: dict[bytes, tuple[float, float]] = {}
    for peer in peers:
        boot = peer.marks[0] if peer.marks else peer.id
        start, end = lives.get(boot, (peer.joined_at, peer.heard_at))
        lives[boot] = min(start, peer.joined_at), max(end, peer.heard_at)
    steps = sorted(step for start, end in lives.values() for step in ((start, -1), (end, 1)))
    return -min(accumulate(change for _, change in steps))


def list_names(names: tuple[str, ...]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")


class Census:
    def __init__(
        self, receivers: int | None, hosts: tuple[str, ...], emit: Callable[[Event], None]
    ) -> None:
        self.peers: dict[Peer, PeerTable] = {}
        self.last_join = 0.0
        self._receivers = receivers or 0
        self._hosts = HostList(hosts)
        self._emit = emit
        self._overflowed = False
        self._index: dict[Hashable, list[Peer]] = defaultdict(list)
        self._doubled: dict[Peer, Peer] = {}  # each with the latest peer that may replace it
        self._unlisted: set[str] = set()

    @property
    def expected(self) -> int | None:
        return max(self._receivers, len(self._hosts)) or None

    def admit(self, peer: Peer, table: PeerTable) -> Refusal | None:
        """Put a peer on its session's table, or say why not."""
        candidates = {
            each: None for key in identity_keys(peer) for each in self._index.get(key, ())
        }
        alike = [each for each in candidates if may_be_same(each, peer)]
        former = [each for each in alike if is_former_self(each, peer)]
        if self._hosts:
            # A machine that returns with another's address does not stand in for that one.
            peer.claims = former[0].claims if former else self._hosts.claims(peer.name, peer.host)
            if not peer.claims:
                self._name_unlisted(str(peer))
                return Refusal.UNLISTED
        if len(self.peers) >= peer_table.MAX_RECEIVERS:
            self._overflowed = True
            return Refusal.FULL
        if alike:
            peer.machine = alike[0].machine
        for each in former:
            self._doubled[each], each.rejoined = peer, True
        for key in identity_keys(peer):
            self._index[key].append(peer)
        self.peers[peer], self.last_join = table, peer.joined_at
        table.add(peer)
        self._emit(Joined(peer.name, peer.host))
        return None

    def set_hosts(self, hosts: tuple[str, ...]) -> None:
        self._hosts = HostList(hosts)
        self._unlisted.clear()
        for peer in self.peers:
            peer.claims = self._hosts.claims(peer.name, peer.host)

    def _name_unlisted(self, who: str) -> None:
        if who not in self._unlisted and len(self._unlisted) < _UNLISTED_SHOWN:
            self._unlisted.add(who)
            self._emit(Notice("unlisted", f"{who} is not in the --hosts file, and is not served"))

    def review(self, now: float) -> None:
        """Forget the former selves of receivers that have joined again."""
        for peer, later in list(self._doubled.items()):
            outlived = peer.heard_at < later.joined_at
            if not outlived and not _same_boot(peer, later):
                del self._doubled[peer]  # both are alive: twins
                peer.rejoined = False
            elif peer.ended_at is not None:
                if outlived:
                    self._remove(peer)
                else:
                    del self._doubled[peer]
            elif now - max(peer.heard_at, later.joined_at) > (
                _REPLACED_AFTER + 4 * self.peers[peer].gap
            ):
                self._remove(peer)

    def make_room(self) -> None:
        """A sender that stays up forgets its oldest verified receivers, if they are many."""
        excess = max(0, len(self.peers) - peer_table.MAX_RECEIVERS * 3 // 4)
        for peer in list(islice((peer for peer in self.peers if peer.verified), excess)):
            self._remove(peer)

    def _remove(self, peer: Peer) -> None:
        self.peers.pop(peer).remove(peer)
        self._doubled.pop(peer, None)
        for key in identity_keys(peer):
            self._index[key].remove(peer)
            if not self._index[key]:
                del self._index[key]

    def headcount(self) -> int:
        """How many different machines have joined, at the least."""
        machines: dict[bytes, list[Peer]] = defaultdict(list)
        unmarked: dict[bytes, dict[PeerTable, list[Peer]]] = defaultdict(lambda: defaultdict(list))
        for peer, table in self.peers.items():
            if peer.marks:
                machines[peer.machine].append(peer)
            elif not (peer in self._doubled and self._doubled[peer].marks):
                unmarked[peer.place][table].append(peer)
        count = sum(len(peers) == 1 or _most_at_once(peers) for peers in machines.values())
        # Release 1b56b50 has no marks, and a host of it on two networks joins both sessions.
        for sessions in unmarked.values():
            count += max(
                max(_most_at_once(peers), len({peer.hardware for peer in peers} - {b""}))
                for peers in sessions.values()
            )
        return count

    def missing(self) -> tuple[str, ...]:
        return self._hosts.missing({(p.machine, p.claims): p.claims for p in self.peers}.values())

    def complete(self) -> bool:
        """Whether everyone expected has joined."""
        if len(self.peers) < self._receivers or self.missing():
            return False
        return not self._receivers or self.headcount() >= self._receivers

    def shortfall(self, *, standing: bool, dry_run: bool) -> str | None:
        """Why the transfer is no success, once nobody is active."""
        failed = sum(peer.reason is not None and not peer.excused for peer in self.peers)
        missing, joined = self.missing(), self.headcount()
        absent = 0 if standing else max(len(missing), self._receivers - joined)
        names = f" (missing: {list_names(missing)})" if missing else ""
        lack = "could not be compared" if dry_run else "have no verified copy"
        if failed and absent:
            total = max(joined, failed) + absent
            return (
                f"{failed + absent} of {total} receivers {lack}: "
                f"{failed} failed, and {absent} never joined{names}"
            )
        if failed:
            return f"{failed} of {max(joined, failed)} receivers {lack}"
        if absent:
            return f"only {joined} of {joined + absent} receivers joined{names}"
        if self._overflowed:
            return "some receivers were turned away, because there were too many"
        if not (standing or any(peer.ack.wanted for peer in self.peers)):
            return "no receiver wanted anything of it"
        return None

    def hook_trouble(self, waited: float | None) -> str | None:
        """Whose hooks have failed, and, if they were `waited` for, whose have not ended."""
        failed = tuple(peer.name for peer in self.peers if peer.hook_failure)
        running = tuple(peer.name for peer in self.peers if peer.hook_running)
        problems = [f"failed on {list_names(failed)}"] if failed else []
        if running and waited is not None:
            problems.append(f"has not ended within {waited:g} s on {list_names(running)}")
        return f"the hook {', and '.join(problems)}" if problems else None

    def nobody(self, where: str, wait: float) -> str:
        names = f" (missing: {list_names(self.missing())})" if self._hosts else ""
        return f"nobody joined{where} within {wait:g} s{names}"
