"""The sender's machine, with the real sources, against receivers that keep to no rule."""

import math
import os
from contextlib import ExitStack, closing
from pathlib import Path
from random import Random

from fuzzing import forgery
from fuzzing.checks import check_event, reached, require, sandbox
from fuzzing.choices import Choices
from idnc_net.coding.schedulers import make_scheduler
from idnc_net.protocol.contracts import Source
from idnc_net.protocol.sender.machine import SenderMachine, SenderPolicy
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.messages import Phase, unpack_beacon
from idnc_net.sim.memory import Inline
from idnc_net.storage.source.scan import scan
from idnc_net.storage.source.sources import FileSource, StreamSource

MILESTONES = {"joined", "started", "finished", "summary", "data sent", "coded sent"}
_SESSION = bytes(headers.SESSION_SIZE)
# A hundred blocks or so: enough to code over, and quick to send.
_CONTENT = Random(0).randbytes(100_000)
_TIMEOUT = 2.0
_PAUSES = (0.005, 0.0, 0.0002, 0.002, 0.03)
_LONG_PAUSES = (0.3, 1.1, _TIMEOUT)
# Keeps an input within milliseconds.
_MAX_STEPS = 60
# The sender reviews its receivers on each pass, so a few passes cover a timeout.
_SILENT_PASSES = 6
# The exact searches stop by the real clock, so their runs would not repeat.
_SCHEDULERS = ("mwvs", "greedy", "uncoded", "rnd")


class _Scene:
    def __init__(self, choices: Choices, source: Source) -> None:
        self._choices, self._offer = choices, source.offer
        policy = SenderPolicy(
            receivers=choices.pick((2, 1, forgery.RECEIVERS, None)),
            wait=_TIMEOUT,
            timeout=_TIMEOUT,
            rate=choices.pick((math.inf, 1e6)),
            in_step=choices.flag(),
            standing=choices.below(4) == 3,
        )
        scheduler = make_scheduler(choices.pick(_SCHEDULERS), realtime=True)
        self._machine = SenderMachine(_SESSION, source, scheduler, policy, 0.0)
        self._now = 0.0
        self._seq = 0
        self._acks = [0] * forgery.RECEIVERS

    def _pass(self, seconds: float) -> None:
        self._now += seconds
        for burst in self._machine.poll_transmit(self._now):
            require(
                burst.size <= self._offer.block_size + headers.BLOCK_OVERHEAD, "too large to send"
            )
            for datagram in burst.datagrams():
                self._read(headers.parse(datagram))
        self._machine.handle_sent(self._now, self._now)
        for event in self._machine.poll_events():
            check_event(event)
        require(not math.isnan(self._machine.deadline()), "the deadline is not a number")

    def _read(self, packet: headers.Packet) -> None:
        """What a sender says must be readable, whatever it was told."""
        self._seq = packet.seq
        if packet.kind == headers.BEACON:
            unpack_beacon(packet.body)
            return
        if packet.kind == headers.CODED:
            last = headers.unpack_names(packet.body[: -self._offer.block_size])[-1]
        else:
            last = int.from_bytes(packet.body[: headers.NUMBER_SIZE])
        require(last < (self._offer.end or headers.NUMBER_LIMIT), "a block past the end was sent")
        reached.add("coded sent" if packet.kind == headers.CODED else "data sent")

    def _acknowledge(self, receiver: int) -> None:
        choices = self._choices
        phase = Phase.RECEIVING if self._acks[receiver] else Phase.JOINING
        phase = choices.pick(list(Phase)) if choices.rarely() else phase
        self._acks[receiver] += 1
        number = choices.number(self._acks[receiver]) % headers.NUMBER_LIMIT
        datagram = (
            headers.header(headers.ACK, _SESSION, number)
            + bytes([receiver]) * headers.RECEIVER_ID_SIZE
            + forgery.ack(choices, self._offer, phase, self._seq, self._now, receiver)
        )
        self._machine.handle_datagram(datagram, (f"192.0.2.{receiver + 1}", 1), self._now)

    def play(self) -> None:
        self._pass(0)
        for _ in range(_MAX_STEPS):
            self._acknowledge(self._choices.below(forgery.RECEIVERS))
            self._pass(self._choices.pick(_LONG_PAUSES if self._choices.rarely() else _PAUSES))
            if self._choices.spent or self._machine.summary:
                break
        self._machine.retire()
        for _ in range(_SILENT_PASSES):
            self._pass(_TIMEOUT)
        require(self._machine.summary, "the sender outlives its receivers")


def _source(choices: Choices, file: Path, stack: ExitStack) -> Source:
    block_size = choices.pick((1400, headers.MIN_BLOCK_SIZE))
    if choices.below(4) < 3:
        return FileSource(scan([file]), block_size, Inline())
    descriptor = os.open(file, os.O_RDONLY)
    stack.callback(os.close, descriptor)
    return StreamSource(descriptor, "stream", block_size, Inline())


def run(choices: Choices) -> None:
    with sandbox() as root, ExitStack() as stack:
        (root / "file").write_bytes(_CONTENT)
        source = stack.enter_context(closing(_source(choices, root / "file", stack)))
        _Scene(choices, source).play()
