"""A sender that outlives its transfers: one port, one key and one rate cap for all of them.

Each ACK goes to the session that it names, and each request for unicast to the newest transfer.
The sessions of all transfers get equal parts of the cap, and what one cannot use goes to the rest.
"""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import TYPE_CHECKING, NamedTuple

from idnc_net.coding.schedulers import Scheduler
from idnc_net.events import Event
from idnc_net.protocol.contracts.source import Source
from idnc_net.protocol.contracts.trace import Tracer
from idnc_net.protocol.sender.census import Census
from idnc_net.protocol.sender.content import Route
from idnc_net.protocol.sender.context import TransferContext
from idnc_net.protocol.sender.peer import Peer
from idnc_net.protocol.sender.policy import SenderPolicy
from idnc_net.protocol.sender.sessions import Reach, derive_id
from idnc_net.protocol.sender.transfer import Transfer
from idnc_net.protocol.sender.unicast import Requests
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Address, Buffer, Burst, Malformed, Packet

if TYPE_CHECKING:
    from idnc_net.protocol.wire.sealing import Sealer


class Outgoing(NamedTuple):
    """A burst, and where it goes."""

    data: Buffer
    size: int
    route: Route

    def datagrams(self) -> list[memoryview]:
        return Burst(self.data, self.size).datagrams()


class Endpoint:
    def __init__(
        self,
        secret: bytes,
        scheduler: Scheduler,
        policy: SenderPolicy,
        *,
        sealer: "Sealer | None" = None,
        hardware_of: Callable[[Route], bytes] = lambda _: b"",
    ) -> None:
        """All ids and cookies come from `secret`, so it must be random, and new for each run."""
        self.policy = policy
        self.tracer: Tracer | None = None  # for the transfers that begin from now on
        self.transfers: list[Transfer] = []  # those that run, oldest first
        self._secret, self._id = secret, derive_id(secret, 0)
        self._scheduler = scheduler
        self._sealer = sealer
        self._hardware_of = hardware_of
        self._events: list[Event] = []
        self._requests = Requests(self._id, secret, policy.unicast, sealer, self._events.append)
        self._begun = 0

    def begin(
        self,
        source: Source,
        now: float,
        *,
        reach: Reach | None = None,
        listed_at: float | None = None,
        must_wait: Callable[[Peer], bool] = lambda _: False,
        release: Callable[[], None] = lambda: None,
        first_seq: int = 0,
    ) -> Transfer:
        """`release` is called once the transfer has no more use for the source and the content."""
        self._begun += 1
        policy, emit = self.policy, self._events.append
        context = TransferContext(
            derive_id(self._secret, self._begun),
            (self._id, self._begun),
            policy,
            self._scheduler,
            self._sealer,
            Census(policy.receivers, policy.hosts, emit),
            emit,
            self._hardware_of,
            must_wait,
            now if listed_at is None else listed_at,
            now,
            self.tracer,
        )
        transfer = Transfer(context, source, reach, release, first_seq)
        self.transfers.append(transfer)
        for route, request in self._requests.recent_paths(now):
            transfer.handle_request(request, route, now)
        return transfer

    def set_hosts(self, hosts: tuple[str, ...], now: float) -> None:
        """Serve these from now on, also in the transfers that run."""
        self.policy = replace(self.policy, hosts=hosts, roster=self.policy.roster + 1)
        for transfer in self.transfers:
            transfer.set_hosts(hosts, self.policy.roster, now)

    def handle_datagram(
        self, datagram: Buffer, origin: Address, now: float, socket: int = 0, local: str = ""
    ) -> None:
        try:
            self._handle(datagram, Route(origin, socket, local), now)
        except Malformed:
            for transfer in self.transfers:
                transfer.ignored += 1

    def _handle(self, datagram: Buffer, origin: Route, now: float) -> None:
        sealer, raw = self._sealer, headers.parse(datagram)
        opened = sealer.open([datagram])[0] if sealer else datagram
        kind = raw.kind & ~headers.SEALED
        if not opened or bool(raw.kind & headers.SEALED) != bool(sealer):
            if kind == headers.REQUEST:
                self._requests.note_wrong_key(origin)
            raise Malformed("not with our key")
        packet = headers.parse(opened) if sealer else raw
        if kind == headers.REQUEST:
            return self._handle_request(packet, origin, now)
        for transfer in self.transfers if kind == headers.ACK else ():
            if not transfer.summary and (session := transfer.sessions.get(packet.session)):
                return session.handle_ack(packet, origin, now)
        raise Malformed("not an ACK of a transfer that runs")

    def _handle_request(self, packet: Packet, origin: Route, now: float) -> None:
        if self.transfers and not (newest := self.transfers[-1]).summary:
            before = self._requests.wire_bytes
            request = self._requests.handle(packet, origin, newest.id, now)
            newest.reply_bytes += self._requests.wire_bytes - before
            if request:
                newest.handle_request(request, origin, now)

    def handle_sent(self, before: float, after: float) -> None:
        """The bursts of the last `poll_transmit` left between these times."""
        for transfer in self.transfers:
            for session in transfer.sessions:
                session.handle_sent(before, after)

    def handle_source_ready(self) -> None:
        """Any thread may call this."""
        for transfer in tuple(self.transfers):
            transfer.wake()

    def abort(self, reason: str, now: float) -> None:
        """End every transfer. One more `poll_transmit` tells the receivers."""
        for transfer in self.transfers:
            transfer.abort(reason, now)

    def poll_transmit(self, now: float) -> list[Outgoing]:
        due = [transfer for transfer in self.transfers if transfer.review_demand(now)]
        if due:
            self._share_cap(now)
        for transfer in due:
            transfer.review_pace(now)
        bursts = self._requests.take()
        for transfer in tuple(self.transfers):
            bursts += transfer.poll_transmit(now)
            if transfer.summary:
                self.transfers.remove(transfer)
                transfer.close()
        return [Outgoing(*burst, route) for burst, route in bursts]

    def _share_cap(self, now: float) -> None:
        left = level = self.policy.rate / 8
        if left == inf:
            return
        sessions = [session for transfer in self.transfers for session in transfer.sessions]
        wanted = sorted(filter(None, (session.wanted_rate(now) for session in sessions)))
        for served, rate in enumerate(wanted):
            level = left / (len(wanted) - served)
            if rate >= level:
                break
            left -= rate
        for session in sessions:
            session.limit(level)

    def emit(self, event: Event) -> None:
        self._events.append(event)

    def poll_events(self) -> list[Event]:
        events = self._events.copy()
        self._events.clear()
        return events

    def deadline(self) -> float:
        if self._requests.waiting or self._events:
            return -inf
        return min((transfer.deadline() for transfer in self.transfers), default=inf)

    def close(self) -> None:
        while self.transfers:
            self.transfers.pop().close()
