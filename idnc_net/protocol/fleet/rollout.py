"""Rolls one version after another out to hosts that may be slow, dead or switched off.

Each version is a transfer of its own, and starts at once, whatever the older ones are doing. A host
that is still in an older transfer is told to leave it. It then joins the newest, and resumes from
what it has fetched. Three kinds of host stay instead, and join the newest only when they are done:
one that is committing, one of an older release, to which leaving would be a failure, and one that
has had to leave twice in a row, and so might never finish. An older transfer admits nobody, and a
host is in one transfer at a time, so no host goes back.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from math import inf

from idnc_net.events import Fleet, Waiting
from idnc_net.protocol.contracts.source import Source
from idnc_net.protocol.fleet.hosts import HostTable, OfferedVersion
from idnc_net.protocol.sender.endpoint import Endpoint
from idnc_net.protocol.sender.peer import Peer
from idnc_net.protocol.sender.sessions import Reach
from idnc_net.protocol.sender.transfer import Transfer
from idnc_net.protocol.wire.messages import Phase, Refusal

_log = logging.getLogger(__name__)
REVIEW_PERIOD = 0.25
# Each older transfer keeps its frames in memory, about 30 MB.
_MAX_OLDER = 4
_MAX_OVERTAKEN = 2
# Eight reports. A host that has missed them all is not worth keeping a transfer for.
_GONE_AFTER = 2.0
# Describing a host takes about 30 µs, with its JSON. This keeps that to a few percent of a core.
_SECONDS_A_HOST = 0.001
# A last contact that has moved by less than this is no news.
_CONTACT_STEP = 5.0
# Missing hosts are named again after this share of the time that they have been missing, within
# these limits in seconds. So they are never forgotten, and a log of months stays small.
_REMINDER_SHARE, _REMINDER_PERIODS = 0.25, (1.0, 60.0)


class Rollout:
    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._table = HostTable(endpoint.policy.hosts)
        self._versions: dict[Transfer, OfferedVersion] = {}  # those that ran at the last review
        self._newest, self._name = OfferedVersion(), ""
        self._staying: dict[tuple[bytes, str], tuple[Transfer, Peer]] = {}  # by place and address
        self._told: object = None
        self._told_at = self._reminded_at = -inf
        self._missing: tuple[str, ...] = ()
        self._missing_since = 0.0

    def offer(
        self,
        source: Source,
        now: float,
        *,
        reach: Reach | None = None,
        listed_at: float | None = None,
        release: Callable[[], None] = lambda: None,
    ) -> Transfer:
        """Begin the newest version's transfer. The keywords are those of `Endpoint.begin`."""
        self._note_hosts()
        self._wind_down(now)
        self._table.call_all(now)
        endpoint = self._endpoint
        transfer = endpoint.begin(
            source, now, reach=reach, listed_at=listed_at, must_wait=self._is_busy, release=release
        )
        if endpoint.policy.receivers and endpoint.policy.standing:  # only the first one waits
            endpoint.policy = replace(endpoint.policy, receivers=None)
        self._newest = self._versions[transfer] = OfferedVersion()
        self._name = source.offer.name
        return transfer

    def _wind_down(self, now: float) -> None:
        self._staying.clear()
        kept = 0
        for transfer in [each for each in self._endpoint.transfers if not each.summary]:
            transfer.retire(superseded=True)
            for peer in transfer.active:
                if kept < _MAX_OLDER and self._may_stay(peer, now):
                    _log.debug("%s finishes an older version first", peer)
                    self._staying[peer.place, peer.host] = transfer, peer
                else:
                    transfer.dismiss(peer, Refusal.SUPERSEDED, now)
                    if host := self._table.hosts.get(peer.id):
                        host.overtaken += 1
            if transfer.active:
                kept += 1
            else:
                transfer.supersede(now)

    def _may_stay(self, peer: Peer, now: float) -> bool:
        if peer.ack.stalled or now - peer.heard_at > _GONE_AFTER:
            return False
        host = self._table.hosts.get(peer.id)
        overtaken = host.overtaken if host else 0
        return peer.phase == Phase.FINISHING or not peer.can_skip or overtaken >= _MAX_OVERTAKEN

    def _is_busy(self, newcomer: Peer) -> bool:
        if not (found := self._staying.get((newcomer.place, newcomer.host))):
            return False
        (transfer, peer), now = found, newcomer.joined_at
        if peer.ended_at is not None or peer not in transfer.census.peers:
            return False
        if now - peer.heard_at > _GONE_AFTER:  # it has restarted
            transfer.dismiss(peer, Refusal.SUPERSEDED, now)
        return peer.ended_at is None

    def set_hosts(self, hosts: tuple[str, ...], now: float) -> None:
        self._endpoint.set_hosts(hosts, now)
        self._table.set_listed(hosts)

    def _note_hosts(self) -> None:
        for transfer, version in list(self._versions.items()):
            version.id = transfer.summary.version if transfer.summary else transfer.sessions.version
            for peer in transfer.census.peers:
                self._table.note(peer, version)
            if transfer.summary:
                del self._versions[transfer]
        self._staying = {key: each for key, each in self._staying.items() if not each[0].summary}

    def review(self, now: float, *, last: bool = False) -> None:
        """Call it every REVIEW_PERIOD. It emits the state of the fleet, when that has changed."""
        if not last and now - self._told_at < len(self._table.hosts) * _SECONDS_A_HOST:
            return
        self._note_hosts()
        self._told_at, hosts = now, self._table.describe(self._newest, now)
        missing = tuple(host.name for host in hosts if host.state == "missing")
        contacts = [
            round(host.peer.heard_at / _CONTACT_STEP) for host in self._table.hosts.values()
        ]
        news = self._newest.id, [replace(host, silent_seconds=None) for host in hosts], contacts
        if news != self._told:
            self._told = news
            self._endpoint.emit(Fleet(self._name, self._newest.id, hosts, missing))
        if self._endpoint.policy.standing and not last:
            self._remind(missing, len(hosts), now)

    def _remind(self, missing: tuple[str, ...], known: int, now: float) -> None:
        if missing != self._missing:
            self._missing, self._missing_since, self._reminded_at = missing, now, now
        least, most = _REMINDER_PERIODS
        period = min(most, max(least, (now - self._missing_since) * _REMINDER_SHARE))
        if missing and now - self._reminded_at >= period:
            self._reminded_at = now
            self._endpoint.emit(Waiting(known - len(missing), known, None, missing))
