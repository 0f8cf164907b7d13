"""A feed's receivers, as their sender knows them. None of them is ever waited for."""

import logging
from collections import deque
from heapq import nlargest
from math import inf

from idnc_net.events import Joined, Notice
from idnc_net.protocol.live.events import FeedReceiverStatus
from idnc_net.protocol.live.notices import FeedEvents
from idnc_net.protocol.live.packets import BlockCounts, Counts, FeedReport, Figures
from idnc_net.protocol.live.publishing.breaker import Breaker
from idnc_net.protocol.sender.content import Route

_log = logging.getLogger(__name__)

# Bounds the table. With this many, each may report only twice a second.
MAX_AUDIENCE = 2048
# One that has been silent this long is not counted, and in a full table it makes way.
_ABSENT_AFTER = 3.0
# The round trip is the least of the last few samples, since a busy host delays some. The path's
# own, without queues, is the least of many.
_RECENT_SAMPLES, _PATH_SAMPLES = 4, 64
# Until it has said otherwise, a receiver is taken to be on poor Wi-Fi.
_FIRST_LOSS = 0.1
# The estimate of loss follows about this many blocks.
_LOSS_MEMORY = 400
# A beacon of the smallest size has room for the first number. The second keeps round trips fresh.
_MOST_WELCOMES, _USUAL_WELCOMES = 12, 2
# A status names this many receivers.
_WORST_NAMED = 16


class FeedPeer:
    def __init__(self, origin: Route) -> None:
        self.origin = origin
        self.way: Route | None = None  # where its packets are sent: a group, or its own address
        self.seq = -1
        self.heard_at = -inf
        self.left = False
        self.figures = Figures("", Counts(), BlockCounts(), None)
        self.loss = _FIRST_LOSS
        self.breaker = Breaker()
        self.round_trip = self.path_round_trip = 0.0
        self._samples: deque[float] = deque(maxlen=_PATH_SAMPLES)

    @property
    def label(self) -> str:
        return f"{self.figures.name} ({self.origin.address[0]})"

    @property
    def measured(self) -> bool:
        return len(self._samples) > _RECENT_SAMPLES

    def time_round_trip(self, sample: float) -> None:
        self._samples.append(sample)
        samples = list(self._samples)
        self.round_trip, self.path_round_trip = min(samples[-_RECENT_SAMPLES:]), min(samples)

    def take_figures(self, figures: Figures, now: float) -> None:
        expected = figures.blocks.expected - self.figures.blocks.expected
        if expected > 0:
            share = min(1, max(0, figures.blocks.missed - self.figures.blocks.missed) / expected)
            self.loss += (share - self.loss) * expected / (expected + _LOSS_MEMORY)
        self.figures = figures
        self.breaker.observe(figures.blocks, now)

    def status(self) -> FeedReceiverStatus:
        name, address, delays = self.figures.name, self.origin.address[0], self.figures.delays
        delay = delays[0] if delays else None
        return FeedReceiverStatus(
            name, address, *self.figures.messages, delay, self.loss, self.round_trip
        )


class Audience:
    def __init__(self, latency: float, timeout: float, events: FeedEvents) -> None:
        self.peers: dict[bytes, FeedPeer] = {}  # the next to be welcomed again comes first
        self.newcomers: dict[bytes, FeedPeer] = {}
        self.counts = Counts()  # of all receivers that there ever were
        self._latency, self._timeout, self._events = latency, timeout, events

    def hear(
        self, who: bytes, seq: int, report: FeedReport, origin: Route, now: float
    ) -> FeedPeer | None:
        """The receiver, unless its report is not the newest, or there is no room for it."""
        peer = self.peers.get(who) or self._admit(who, report, origin, now)
        if not peer or seq <= peer.seq:
            return None
        peer.seq, peer.origin, peer.heard_at = seq, origin, now
        peer.time_round_trip(max(0, now - report.as_of))
        if report.hello:
            self.newcomers[who] = peer
        if figures := report.figures:
            changes = zip(self.counts, figures.messages, peer.figures.messages, strict=True)
            self.counts = Counts(*(total + max(0, new - old) for total, new, old in changes))
            peer.take_figures(figures, now)
        peer.left = report.bye
        return peer

    def _admit(self, who: bytes, report: FeedReport, origin: Route, now: float) -> FeedPeer | None:
        if not report.figures:
            return None
        if len(self.peers) >= MAX_AUDIENCE:
            message = f"only {MAX_AUDIENCE} receivers get repairs, and there are more"
            self._events.notify("feed_full", message, now)
            return None
        peer = self.peers[who] = FeedPeer(origin)
        if not report.hello:  # it was forgotten, and what it did until then has been counted
            peer.figures = report.figures
        self._events.waiting.append(Joined(report.figures.name, origin.address[0]))
        return peer

    def welcomes(self, *, usual: bool) -> tuple[tuple[bytes, float], ...]:
        """The newcomers, for a beacon. A `usual` one also names a few others, each in its turn."""
        named = dict(list(self.newcomers.items())[:_MOST_WELCOMES])
        for who in named:
            del self.newcomers[who]
        if usual and not named:
            for who in list(self.peers)[:_USUAL_WELCOMES]:
                named[who] = self.peers[who] = self.peers.pop(who)
        return tuple((who, peer.path_round_trip) for who, peer in named.items())

    def review(self, now: float) -> None:
        """Forget the silent, and say what ails the others. Call it now and then."""
        patience = _ABSENT_AFTER if len(self.peers) >= MAX_AUDIENCE else self._timeout
        for who, peer in list(self.peers.items()):
            if now - peer.heard_at > patience:
                _log.debug("forgetting %r, which has %s", peer.label, "left" * peer.left or "died")
                del self.peers[who]
                self.newcomers.pop(who, None)
                if not peer.left:
                    self._events.waiting.append(Notice("silent", f"{peer.label} has gone silent"))
        for peer in self.present(now):
            if peer.breaker.link_full:
                message = (
                    f"{peer.label} loses {peer.loss:.0%} of the feed and repairs do not help, so "
                    "they are paused: its link is probably too slow for the feed"
                )
                self._events.notify("link_full", message, now)
            elif peer.measured:
                self._events.judge_latency(self._latency, peer.path_round_trip, peer.label, now)

    def present(self, now: float) -> list[FeedPeer]:
        heard = (peer for peer in self.peers.values() if now - peer.heard_at < _ABSENT_AFTER)
        return [peer for peer in heard if not peer.left]

    def worst(self) -> tuple[FeedReceiverStatus, ...]:
        def missing(peer: FeedPeer) -> tuple[int, float]:
            return peer.figures.messages.late + peer.figures.messages.lost, peer.loss

        return tuple(each.status() for each in nlargest(_WORST_NAMED, self.peers.values(), missing))
