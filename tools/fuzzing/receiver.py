"""The receiver's machine, with the real storage, against senders that keep to no rule."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from random import Random

from fuzzing import forgery
from fuzzing.checks import Finding, check_event, reached, require, sandbox, walk
from fuzzing.choices import EDGES, Choices
from fuzzing.transfer import Transfer
from idnc_net.coding.xor import xor_blocks
from idnc_net.protocol.contracts import Arrival
from idnc_net.protocol.receiver.machine import ReceiverMachine
from idnc_net.protocol.receiver.reception import ReceiverPolicy
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.messages import Phase, unpack_ack
from idnc_net.protocol.wire.report import Report
from idnc_net.sim.memory import Inline
from idnc_net.storage.format import journal
from idnc_net.storage.format.manifest import STAGING_NAME
from idnc_net.storage.sink.destination import Destination
from idnc_net.storage.sink.store import DiskStore

MILESTONES = {"started", "completed", "failed", "coded while receiving", "forged journal"}
_TIMEOUT = 5.0
_PAUSES = (0.03, 0.001, 0.3, 1.5)
# Keeps an input within milliseconds.
_MAX_STEPS = 40
# The largest forged transfer needs a few passes of work; this many mean an endless loop.
_MAX_PASSES = 100
_ACK_BODY = headers.HEADER_SIZE + headers.RECEIVER_ID_SIZE


@dataclass
class _Batch:
    datagrams: list[bytes]
    time: float
    buffer_size: int = 1 << 20

    def arrival(self, position: int) -> Arrival:
        return Arrival(("192.0.2.1", 7651), self.time, 0)


@dataclass
class _Sender:
    session: bytes
    transfer: Transfer
    seq: int
    cursor: int = 0
    phase: Phase = Phase.JOINING  # as its receiver last reported
    receivers: list[bytes] = field(default_factory=list)

    def header(self, kind: int) -> bytes:
        self.seq = (self.seq + 1) % headers.NUMBER_LIMIT
        return headers.header(kind, self.session, self.seq)


class _Scene:
    def __init__(self, choices: Choices, root: Path) -> None:
        self._choices, self._root = choices, root
        # Deep enough that a name which climbs out, even through a link, stays in the sandbox.
        self._output = root.joinpath(*"d" * (2 * forgery.MAX_CLIMB + 1))
        to = choices.pick((None, None, None, self._output / "a", os.devnull))
        only = choices.pick(((), (), (), ("a",), ("b", "c")))
        self._once, self._single = choices.rarely() or to is not None, to is not None
        self.destination = Destination(self._output, to, only)
        self._now = 0.0
        self._random = Random(0)
        self._senders: list[_Sender] = []
        self._machine = self._start()

    def _start(self) -> ReceiverMachine:
        return ReceiverMachine(
            ReceiverPolicy("fuzzed", bytes(headers.RECEIVER_ID_SIZE), _TIMEOUT, _TIMEOUT),
            lambda offer: DiskStore(offer, self.destination, Inline()),
            self._random,
            once=self._once,
        )

    def _deliver(self, datagrams: list[bytes]) -> None:
        if datagrams and self._choices.rarely():
            at = self._choices.below(len(datagrams))
            datagrams[at] = self._choices.damaged(datagrams[at])
        self._machine.handle_batch(_Batch(datagrams, self._now), self._now)
        self._pass(self._choices.pick(_PAUSES))

    def _pass(self, seconds: float) -> None:
        self._now += seconds
        for _ in range(_MAX_PASSES):
            for datagram, _ in self._machine.poll_transmit(self._now):
                self._read_ack(bytes(datagram))
            for event in self._machine.poll_events():
                check_event(event)
            if self._machine.deadline(self._now) > self._now:
                return
        raise Finding("the receiver is always due, so its loop would spin")

    def _read_ack(self, datagram: bytes) -> None:
        """What a receiver says must be readable, whatever it was told."""
        ack = unpack_ack(datagram[_ACK_BODY:])
        if ack.status and ack.status.report:
            Report(ack.status.report)
        for sender in self._senders:
            if sender.session == headers.parse(datagram).session:
                sender.receivers = [datagram[headers.HEADER_SIZE : _ACK_BODY]]
                sender.phase = ack.phase

    def _offer(self, again: _Sender | None = None) -> None:
        choices = self._choices
        transfer = again.transfer if again else Transfer(choices, os.fsencode(self._root))
        session = self._random.randbytes(headers.SESSION_SIZE)
        sender = _Sender(session, transfer, choices.number(0))
        self._senders.append(sender)
        self._beacon(sender)
        self._beacon(sender)  # this one welcomes
        self._data(sender, transfer.layout.data_start)

    def _offer_another(self, _: _Sender) -> None:
        self._offer()

    def _beacon(self, sender: _Sender) -> None:
        body = forgery.beacon(self._choices, sender.transfer.offer, sender.receivers)
        self._deliver([sender.header(headers.BEACON) + body])

    def _data(self, sender: _Sender, count: int | None = None) -> None:
        choices, transfer = self._choices, sender.transfer
        count = min(transfer.known, count or choices.pick((transfer.known, 1, 2, 30)))
        first = choices.number(sender.cursor)
        sender.cursor, sender.seq = (first + count) % transfer.known, choices.number(sender.seq)
        blocks = [block % headers.NUMBER_LIMIT for block in range(first, first + count)]
        datagrams = [
            sender.header(headers.DATA)
            + block.to_bytes(headers.NUMBER_SIZE)
            + transfer.block(block)
            for block in blocks
        ]
        self._deliver(datagrams)

    def _coded(self, sender: _Sender) -> None:
        choices, transfer = self._choices, sender.transfer
        others = (choices.number(choices.below(transfer.known)) for _ in range(choices.below(4)))
        names = sorted({sender.cursor, *others})
        payload = bytes(xor_blocks([transfer.block(block) for block in names]))
        payload = payload[::-1] if choices.rarely() else payload
        if sender.phase == Phase.RECEIVING:
            reached.add("coded while receiving")
        self._deliver([sender.header(headers.CODED) + headers.pack_names(names) + payload])

    def _restart(self, sender: _Sender) -> None:
        self.stop()
        choices = self._choices
        for path in self._output.glob(f"{STAGING_NAME.decode()}/*/journal"):
            if saved := journal.unpack(path.read_bytes()):
                ends = [*EDGES, *range(sender.transfer.known)]
                held = [(choices.pick(ends), choices.pick(ends)) for _ in range(choices.below(4))]
                path.write_bytes(journal.pack(replace(saved, held=held)))
                reached.add("forged journal")
        self._machine = self._start()
        self._offer(sender)

    def play(self) -> None:
        choices = self._choices
        self._offer()
        usual = self._data, self._coded, self._data, self._coded, self._beacon
        rare = self._offer, self._restart, self._offer_another
        for _ in range(_MAX_STEPS):
            choices.pick((*usual, *usual, *rare))(choices.pick(self._senders[::-1][:2]))
            if choices.spent:
                break
        for _ in range(2):  # one timeout ends a transfer, and a second the wait for its sender
            self._pass(_TIMEOUT + 1)
        require(self._machine.deadline(self._now) == float("inf"), "a session outlives its sender")

    def stop(self) -> None:
        self._machine.stop("stopped")
        self._pass(0)

    def check_disk(self) -> None:
        transfers = [sender.transfer for sender in self._senders]
        whole = {b"", *(content for each in transfers for content in each.contents)}
        streams = {each.entries[0].path for each in transfers if each.layout.stream}
        for path in walk(self._root):
            if path == self._output or path in self._output.parents:
                continue
            inside = Path(os.path.realpath(path)).is_relative_to(self._output)
            require(inside and path.is_relative_to(self._output), "a path left the output folder")
            name = os.fsencode(path.relative_to(self._output))
            streamed = name in streams or (streams and self._single)
            if not (
                name.startswith(STAGING_NAME) or streamed or path.is_symlink() or path.is_dir()
            ):
                require(path.read_bytes() in whole, "a file under its real name is not whole")


def run(choices: Choices) -> None:
    with sandbox() as root:
        scene = _Scene(choices, root)
        try:
            scene.play()
        finally:
            scene.stop()
            scene.destination.close()
        scene.check_disk()
