"""The sender's machine, with the real sources, against receivers that keep to no rule."""

import math
import os
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from random import Random

from fuzzing import forgery
from fuzzing.checks import CheckedTracer, check_event, reached, require, sandbox
from fuzzing.choices import Choices
from fuzzing.keying import Keying
from idnc_net.coding.schedulers import make_scheduler
from idnc_net.protocol.contracts.source import Source
from idnc_net.protocol.fleet.rollout import Rollout
from idnc_net.protocol.sender.content import Content, Group, Route
from idnc_net.protocol.sender.endpoint import Endpoint
from idnc_net.protocol.sender.policy import SenderPolicy
from idnc_net.protocol.sender.sessions import Reach
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Address
from idnc_net.protocol.wire.messages import Offer, Phase, unpack_beacon, unpack_reply
from idnc_net.sim.memory import Inline
from idnc_net.storage.source.content import FileContent, StreamContent
from idnc_net.storage.source.scan import scan

MILESTONES = {"joined", "started", "finished", "summary", "coded sent", "rows sent"}
MILESTONES |= {f"data sent: {kind}" for kind in ("format 1", "format 2", "keyed", "unicast")}
_GROUP = Route(("239.1.1.1", 7650))
# A hundred blocks or so: enough to code over, and quick to send. Half of it shrinks.
_CONTENT = Random(0).randbytes(80_000) + Random(1).randbytes(30_000).hex().encode()
_TIMEOUT = 2.0
_PAUSES = (0.005, 0.0, 0.0002, 0.002, 0.03)
_LONG_PAUSES = (0.3, 1.1, _TIMEOUT)
# Keeps an input within milliseconds.
_MAX_STEPS = 60
# The sender reviews its receivers on each pass, so a few passes cover a timeout.
_SILENT_PASSES = 8
# The exact searches stop by the real clock, so their runs would not repeat.
_SCHEDULERS = ("mwvs", "rnc", "greedy", "uncoded", "rnd")


@dataclass
class _Session:
    id: bytes
    offer: Offer
    route: Route
    seq: int = 0


@dataclass
class _Receiver:
    number: int
    session: _Session | None = None
    acks: int = 0
    cookie: bytes = b""
    asked_bytes: int = 0  # while it has not shown that it listens
    proved: bool = False

    @property
    def id(self) -> bytes:
        return bytes([self.number]) * headers.RECEIVER_ID_SIZE

    @property
    def address(self) -> Address:
        return f"192.0.2.{self.number + 1}", 1


class _Scene:
    def __init__(self, choices: Choices, content: Content, source: Source) -> None:
        self._choices, self._keying = choices, Keying(choices)
        policy = SenderPolicy(
            receivers=choices.pick((2, 1, forgery.RECEIVERS, None)),
            wait=_TIMEOUT,
            timeout=_TIMEOUT,
            rate=choices.pick((math.inf, 1e6)),
            in_step=choices.flag(),
            standing=choices.below(4) == 3,
            hosts=("name", "192.0.2.2") if choices.below(8) == 7 else (),
            unicast=choices.flag(),
            dry_run=choices.rarely(),
            generation=choices.pick((None, None, None, 1, 7)),
        )
        scheduler = make_scheduler(choices.pick(_SCHEDULERS), realtime=True)
        self.endpoint = Endpoint(bytes(32), scheduler, policy, sealer=self._keying.sealer())
        self.endpoint.tracer = CheckedTracer() if choices.flag() else None
        self._reach = Reach(content, [Group(_GROUP, source.offer.block_size)], Inline())
        self._rollout = Rollout(self.endpoint)
        self._transfer = self._rollout.offer(source, 0.0, reach=self._reach)
        self._now = 0.0
        self._sessions: dict[bytes, _Session] = {}
        self._receivers = [_Receiver(number) for number in range(forgery.RECEIVERS)]
        self._by_address = {receiver.address: receiver for receiver in self._receivers}

    def _pass(self, seconds: float) -> None:
        self._now += seconds
        self._rollout.review(self._now)
        for burst in self.endpoint.poll_transmit(self._now):
            if (to := self._by_address.get(burst.route.address)) and not to.proved:
                to.asked_bytes -= len(burst.data)
                require(to.asked_bytes >= 0, "an unproved address got more than it sent")
            for datagram in burst.datagrams():
                self._read(self._keying.open(datagram), burst.route, burst.size)
        self.endpoint.handle_sent(self._now, self._now)
        for event in self.endpoint.poll_events():
            check_event(event)
        require(not math.isnan(self.endpoint.deadline()), "the deadline is not a number")

    def _read(self, packet: headers.Packet, route: Route, size: int) -> None:
        """What a sender says must be readable, whatever it was told."""
        if packet.kind == headers.REPLY:
            self._by_address[route.address].cookie = unpack_reply(packet.body).cookie
            return
        if packet.kind in (headers.BEACON, headers.LATER_BEACON):
            offer = unpack_beacon(packet.body).offer
            session = self._sessions.get(packet.session) or _Session(packet.session, offer, route)
            if packet.session not in self._sessions and route != _GROUP:
                self._move(self._by_address[route.address], session)
            self._sessions[packet.session] = session
        session = self._sessions[packet.session]
        session.seq, offer = packet.seq, session.offer
        require(size <= offer.block_size + headers.BLOCK_OVERHEAD, "too large to send")
        if packet.kind in headers.BLOCK_KINDS:
            self._read_block(packet, offer, route)

    def _read_block(self, packet: headers.Packet, offer: Offer, route: Route) -> None:
        last = int.from_bytes(packet.body[: headers.NUMBER_SIZE])
        if packet.kind == headers.CODED:
            last = headers.unpack_names(packet.body[: -offer.block_size])[-1]
        require(last < (offer.end or headers.NUMBER_LIMIT), "a block past the end was sent")
        if packet.kind != headers.DATA:
            reached.add("coded sent" if packet.kind == headers.CODED else "rows sent")
        elif last >= offer.data_start:
            traits = {"keyed": self._keying.keyed, "unicast": route != _GROUP}
            names = [f"format {offer.format}", *filter(traits.get, traits)]
            reached.update(f"data sent: {name}" for name in names)

    def _move(self, receiver: _Receiver, session: _Session) -> None:
        receiver.session, receiver.acks = session, 0

    def _deliver(self, receiver: _Receiver, head: bytes, body: bytes) -> None:
        (datagram,) = self._keying.seal([head + receiver.id + body])
        receiver.asked_bytes += len(datagram)
        self.endpoint.handle_datagram(datagram, receiver.address, self._now)

    def _acknowledge(self, receiver: _Receiver) -> None:
        choices = self._choices
        if not receiver.session or choices.rarely():
            sessions = list(self._sessions.values())
            self._move(receiver, choices.pick([sessions[0], *sessions]))
        assert receiver.session
        session = receiver.session
        phase = Phase.RECEIVING if receiver.acks else Phase.JOINING
        phase = choices.pick(list(Phase)) if choices.rarely() else phase
        receiver.acks += 1
        number = choices.number(receiver.acks) % headers.NUMBER_LIMIT
        body = forgery.ack(choices, session.offer, phase, session.seq, self._now, receiver.number)
        self._deliver(receiver, headers.header(headers.ACK, session.id, number), body)

    def _ask(self, receiver: _Receiver) -> None:
        cookie = self._choices.pick((receiver.cookie, receiver.cookie, b""))
        receiver.proved |= bool(cookie)
        body = forgery.request(self._choices, cookie, list(self._sessions))
        self._deliver(receiver, headers.header(headers.REQUEST, receiver.id, receiver.acks), body)

    def _change(self) -> None:
        """What a daemon's operator may do meanwhile."""
        offer = self._transfer.offer
        if self._choices.flag():
            self._rollout.set_hosts((self._choices.pick(("name", "192.0.2.1")),), self._now)
        elif offer.end is not None:
            source = self._reach.content.open(offer.format, offer.block_size)
            self._transfer = self._rollout.offer(
                source, self._now, reach=self._reach, release=source.close
            )

    def play(self) -> None:
        choices = self._choices
        self._pass(0)
        self._pass(_PAUSES[0])
        for _ in range(_MAX_STEPS):
            step = self._ask if choices.below(8) == 7 else self._acknowledge
            step(choices.pick(self._receivers))
            if self.endpoint.policy.standing and choices.rarely():
                self._change()
            self._pass(choices.pick(_LONG_PAUSES if choices.rarely() else _PAUSES))
            if choices.spent or self._transfer.summary:
                break
        self._transfer.retire()
        for _ in range(_SILENT_PASSES):
            self._pass(_TIMEOUT)
        require(not self.endpoint.transfers, "the sender outlives its receivers")


def _content(choices: Choices, file: Path, stack: ExitStack) -> Content:
    if choices.below(4) < 3:
        return FileContent(scan([file]), Inline())
    descriptor = os.open(file, os.O_RDONLY)
    stack.callback(os.close, descriptor)
    return StreamContent(descriptor, "stream", Inline())


def run(choices: Choices) -> None:
    with sandbox() as root, ExitStack() as stack:
        (root / "file").write_bytes(_CONTENT)
        content = stack.enter_context(closing(_content(choices, root / "file", stack)))
        block_size = choices.pick((1400, headers.MIN_BLOCK_SIZE))
        source = stack.enter_context(closing(content.open(content.formats[0], block_size)))
        scene = _Scene(choices, content, source)
        stack.callback(scene.endpoint.close)
        scene.play()
