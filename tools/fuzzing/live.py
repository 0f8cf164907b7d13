"""Both machines of a live feed, with a network between them that loses, delays and forges.

While nothing has been forged, every message must come out right, once, and in its order. After
that, the machines must only stay sane: no exception, no spinning, and an end when the sender goes.
"""

from dataclasses import dataclass
from math import inf
from random import Random

import msgpack

from fuzzing.checks import Finding, check_event, reached, require
from fuzzing.choices import Choices
from fuzzing.keying import Keying
from idnc_net.coding.schedulers import make_scheduler
from idnc_net.protocol.contracts.datagrams import Arrival
from idnc_net.protocol.live import packets
from idnc_net.protocol.live.publishing.machine import SEED_SIZE, FeedPolicy, FeedSender
from idnc_net.protocol.live.subscribing.machine import FeedReceiver, SubscriberPolicy
from idnc_net.protocol.sender.content import Route
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import NUMBER_LIMIT, RECEIVER_ID_SIZE, Address, Burst

MILESTONES = {"feed_started", "feed_ended", "joined", "repaired", "lost", "a row", "an XOR"}
_SENDER: Address = ("192.0.2.1", 7651)
_GROUP = Route(("239.1.1.1", 7650))
_TIMEOUT = 3.0
_PAUSES = (0.01, 0.002, 0.02, 0.005, 0.04, 0.01, 0.02, 0.6)
_SIZES = (100, 4, 512, 513, 2000)
# Keeps an input within milliseconds.
_MAX_STEPS = 30
_MAX_PASSES = 20


@dataclass
class _Batch:
    datagrams: list[bytes]
    time: float
    buffer_size: int = 1 << 20

    def arrival(self, position: int) -> Arrival:
        return Arrival(_SENDER, self.time, 0)


def _reshaped(choices: Choices, packed: bytes) -> bytes:
    return bytes(msgpack.packb(choices.reshaped(msgpack.unpackb(packed))))


def _forged_body(choices: Choices, kind: int, body: bytes) -> bytes:
    if kind in (headers.FEED_BEACON, headers.REPLY):
        return choices.damaged(body) if choices.rarely() else _reshaped(choices, body)
    if kind in (headers.FEED_REPORT, headers.REQUEST):
        return body[:RECEIVER_ID_SIZE] + _reshaped(choices, body[RECEIVER_ID_SIZE:])
    if choices.flag():  # the stamp, the numbers and the block's own head
        return choices.damaged(body[:24]) + body[24:]
    stamp, rest = body[: packets.STAMP_SIZE], body[packets.STAMP_SIZE :]
    far = (1 << choices.below(48)) + choices.below(32) - 1
    if kind == headers.FEED_XOR:
        blocks, payload = packets.unpack_xor(rest)
        return stamp + headers.pack_names(sorted({*blocks[1:], far % NUMBER_LIMIT})) + payload
    return stamp + (far % NUMBER_LIMIT).to_bytes(headers.NUMBER_SIZE) + rest[headers.NUMBER_SIZE :]


class _Scene:
    def __init__(self, choices: Choices) -> None:
        self._choices, self._keying = choices, Keying(choices)
        self._forging, self._forged = choices.flag(), False
        self._now, self._random = 0.0, Random(0)
        self._ordered = choices.flag()
        policy = SubscriberPolicy("r", self._ordered, _TIMEOUT)
        self._receivers = [
            FeedReceiver(policy, Random(seed), 0, sealer=self._keying.sealer()) for seed in range(3)
        ]
        if choices.flag():
            self._receivers[0].ask({_SENDER: 0.25})
        self._published: list[bytes] = []
        self._got: list[list[int]] = [[] for _ in self._receivers]
        self._delayed: list[tuple[int, bytes]] = []
        self._restarted = False
        self.sender = self._start()

    def _start(self) -> FeedSender:
        pick = self._choices.pick
        policy = FeedPolicy(pick((0.12, 0.03, 1)), "", pick((inf, inf, 3e5)), _TIMEOUT, True)
        scheduler = make_scheduler(pick(("mwvs", "rnc", "greedy")), realtime=True)
        seed = self._random.randbytes(SEED_SIZE)
        sender = FeedSender(seed, policy, scheduler, self._now, self._keying.sealer())
        sender.groups = [_GROUP]
        return sender

    def _carried(self, datagram: bytes) -> bytes:
        if not (self._forging and self._choices.rarely()):
            return datagram
        self._forged = True
        kind, session, seq, body = self._keying.open(datagram)
        head = headers.header(kind, session, self._choices.number(seq) % NUMBER_LIMIT)
        forged = head + _forged_body(self._choices, kind, bytes(body))
        sealer = self._keying.sealer()
        return bytes(sealer.seal(Burst(forged, len(forged))).data) if sealer else forged

    def _hear(self, index: int, datagram: bytes) -> None:
        self._receivers[index].handle_batch(_Batch([datagram], self._now), self._now)

    def _send(self) -> None:
        for data, _ in self.sender.poll_transmit(self._now):
            kind, _, _, body = self._keying.open(data)
            require(len(data) <= self.sender.block_size + headers.BLOCK_OVERHEAD, "too long")
            if kind == headers.FEED_ROW:
                reached.add("a row")
            elif kind == headers.FEED_XOR and body[packets.STAMP_SIZE] > 1:
                reached.add("an XOR")
            datagram, fates = self._carried(bytes(data)), self._choices.below(1 << 12)
            for index in range(len(self._receivers)):
                fate = fates >> 4 * index & 15
                if fate < 13:
                    self._hear(index, datagram)
                if fate in (12, 13):  # twice, or late
                    self._delayed.append((index, datagram))
        for event in self.sender.poll_events():
            check_event(event)

    def _receive(self, index: int) -> None:
        receiver, got = self._receivers[index], self._got[index]
        for data, _ in receiver.poll_transmit(self._now):
            origin = Route((f"192.0.2.{index + 10}", 5000))
            self.sender.handle_datagram(self._carried(bytes(data)), origin, self._now)
        while (message := receiver.delivery.take(self._now)) is not None:
            require(len(message) <= packets.MAX_MESSAGE, "too long a message")
            if not self._forged:
                number = int.from_bytes(message[:4])
                require(self._published[number : number + 1] == [message], "a damaged message")
                require(number not in got, "a message was delivered twice")
                in_order = not got or number > got[-1] or self._restarted
                require(in_order or not self._ordered, "messages are out of order")
                got.append(number)
        for event in receiver.poll_events():
            check_event(event)
        counts = receiver.delivery.counts
        reached.update(name for name in ("repaired", "lost") if getattr(counts, name))
        counted = counts.delivered + counts.late + counts.lost
        require(self._forged or counted <= len(self._published), "a message was counted twice")

    def step(self) -> None:
        choices = self._choices
        if choices.rarely() and choices.flag():
            self.sender, self._restarted = self._start(), True
        for _ in range(choices.below(4)):
            number = len(self._published).to_bytes(4)
            self._published.append(number + self._random.randbytes(choices.pick(_SIZES) - 4))
            self.sender.publish(self._published[-1], self._now)
        if self._delayed and choices.flag():
            self._hear(*self._delayed.pop(choices.below(len(self._delayed))))
        self.wait(choices.pick(_PAUSES))

    def wait(self, seconds: float) -> None:
        self._now += seconds
        machines: list[FeedSender | FeedReceiver] = [self.sender, *self._receivers]
        for _ in range(_MAX_PASSES):
            self._send()
            for index in range(len(self._receivers)):
                self._receive(index)
            if all(machine.deadline() > self._now for machine in machines):
                return
        raise Finding("a machine is always due, so its loop would spin")

    def end(self) -> None:
        self._forging = False
        self.sender.end()
        self.wait(0)
        for _ in range(5):
            self.wait(_TIMEOUT + 1)
        require(self.sender.finished, "the sender does not end")
        require(self._receivers[1].deadline() == inf, "a feed outlives its sender")


def run(choices: Choices) -> None:
    scene = _Scene(choices)
    for _ in range(_MAX_STEPS):
        if not choices.spent:
            scene.step()
    scene.end()
