"""The table of hosts. It outlives transfers, and knows a host again when it restarts or moves."""

from collections.abc import Hashable
from dataclasses import dataclass
from math import inf

from idnc_net.events import HostStatus
from idnc_net.protocol.sender.census import identity_keys, is_former_self
from idnc_net.protocol.sender.host_list import HostList
from idnc_net.protocol.sender.peer import Peer
from idnc_net.protocol.sender.peer_table import MAX_RECEIVERS
from idnc_net.protocol.wire.messages import Phase

# Fifty beacons, or twenty reports. A host that owes a word for longer is not there.
_MISSING_AFTER = 5.0


@dataclass(eq=False)
class OfferedVersion:
    """One offer of the content."""

    id: str | None = None  # known once the source has read all of it

    def same_as(self, other: "OfferedVersion | None") -> bool:
        return other is self or bool(other and self.id and other.id == self.id)


@dataclass(eq=False)
class KnownHost:
    peer: Peer  # the host in the last transfer that it joined
    taking: OfferedVersion  # what that transfer carries
    known_since: float
    has: OfferedVersion | None = None  # its last verified copy
    hook: str | None = None  # how that copy's hook went
    hook_failure: str | None = None
    overtaken: int = 0  # transfers in a row that it had to leave for newer ones
    called_at: float = inf  # when the first version was offered that it has yet to join

    @property
    def role(self) -> Hashable:
        """What an operator knows it by: its name, and its entry in the list or else its address."""
        return self.peer.name, self.peer.claims or self.peer.host

    def catch_up(self) -> None:
        peer = self.peer
        if not peer.verified:
            return
        if peer.has_hook or not self.taking.same_as(self.has):  # a mere recheck runs no hook
            ended = "failed" if peer.hook_failure else "ok"
            self.hook = "running" if peer.hook_running else ended if peer.has_hook else None
            self.hook_failure = peer.hook_failure
        self.has, self.overtaken = self.taking, 0

    def state(self, newest: OfferedVersion, now: float) -> str:
        peer = self.peer
        has_ended = peer.phase >= Phase.DONE or peer.refusal
        owes_since = self.called_at if has_ended else peer.heard_at
        if now - owes_since > _MISSING_AFTER:
            return "missing"
        if self.taking is newest and peer.reason and not peer.superseded:
            return "failed"
        if newest.same_as(self.has):
            return "failed" if self.hook_failure else "current"
        return "behind"

    def describe(self, newest: OfferedVersion, now: float) -> HostStatus:
        peer = self.peer
        return HostStatus(
            peer.name,
            peer.host,
            self.state(newest, now),
            self.has.id if self.has else None,
            peer.status.done_bytes,
            peer.status.total_bytes,
            self.hook,
            (None if peer.superseded else peer.reason) or self.hook_failure,
            now - peer.heard_at,
        )


class HostTable:
    def __init__(self, listed: tuple[str, ...]) -> None:
        self.hosts: dict[bytes, KnownHost] = {}  # by the id of each one's peer, last joined last
        self._listed = HostList(listed)
        self._index: dict[Hashable, KnownHost] = {}

    def note(self, peer: Peer, version: OfferedVersion) -> None:
        """Call it again and again, for every peer of every transfer."""
        host = self.hosts.get(peer.id)
        if host is None or host.peer is not peer:
            known = (self._index.get(key) for key in identity_keys(peer))
            former = host or next((h for h in known if h and is_former_self(h.peer, peer)), None)
            if peer.excused or (former and former.peer.joined_at >= peer.joined_at):
                return
            if self._listed and not peer.claims:
                return
            host = self._move_in(former or KnownHost(peer, version, peer.joined_at), peer, version)
        host.catch_up()

    def _move_in(self, host: KnownHost, peer: Peer, version: OfferedVersion) -> KnownHost:
        host.catch_up()
        self._remove(host)
        host.peer, host.taking, host.called_at = peer, version, inf
        self.hosts[peer.id] = host
        self._index.update(dict.fromkeys(identity_keys(peer), host))
        if len(self.hosts) > MAX_RECEIVERS:
            self._remove(next(iter(self.hosts.values())))
        return host

    def _remove(self, host: KnownHost) -> None:
        self.hosts.pop(host.peer.id, None)
        for key in identity_keys(host.peer):
            if self._index.get(key) is host:
                del self._index[key]

    def call_all(self, now: float) -> None:
        """A new version is on offer, so every host owes a word."""
        for host in self.hosts.values():
            host.called_at = min(host.called_at, now)

    def set_listed(self, listed: tuple[str, ...]) -> None:
        self._listed = HostList(listed)
        for host in list(self.hosts.values()):
            host.peer.claims = self._listed.claims(host.peer.name, host.peer.host)
            if not host.peer.claims:
                self._remove(host)

    def _forget_replaced(self, newest: OfferedVersion, now: float) -> None:
        """A host that was set up anew looks like another one, which came once it had gone."""
        came_at: dict[Hashable, float] = {}
        for host in self.hosts.values():
            came_at[host.role] = max(came_at.get(host.role, -inf), host.known_since)
        for host in list(self.hosts.values()):
            if host.peer.heard_at < came_at[host.role] and host.state(newest, now) == "missing":
                self._remove(host)

    def describe(self, newest: OfferedVersion, now: float) -> tuple[HostStatus, ...]:
        """By name, with the listed hosts that have never joined."""
        self._forget_replaced(newest, now)
        unseen = self._listed.missing(host.peer.claims for host in self.hosts.values())
        rows = [host.describe(newest, now) for host in self.hosts.values()]
        rows += [HostStatus(name, None, "missing") for name in unseen]
        return tuple(sorted(rows, key=lambda row: (row.name, row.address or "")))
