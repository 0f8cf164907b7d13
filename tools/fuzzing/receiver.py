"""The receiver's machine, with the real storage, against senders that keep to no rule."""

from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from random import Random

from fuzzing import forgery
from fuzzing.checks import CheckedTracer, Finding, reached, require, sandbox
from fuzzing.choices import EDGES, Choices
from fuzzing.keying import Keying
from fuzzing.receiving_site import SENDER, Batch, Site
from fuzzing.transfer import Transfer
from idnc_net.coding import linear
from idnc_net.coding.xor import xor_blocks
from idnc_net.protocol.receiver.machine import ReceiverMachine
from idnc_net.protocol.receiver.reception import ReceiverPolicy
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.messages import Phase, unpack_ack, unpack_request
from idnc_net.protocol.wire.report import Report
from idnc_net.storage.format import journal
from idnc_net.storage.format.manifest import STAGING_NAME

_KINDS = ("format 1", "format 2", "keyed", "signed", "stream", "archive", "delete")
MILESTONES = {"started", "failed", "coded while receiving", "forged journal", "reply believed"}
MILESTONES |= {"rows asked for"}
MILESTONES |= {f"data completed: {kind}" for kind in _KINDS}
_TIMEOUT = 5.0
_PAUSES = (0.03, 0.001, 0.3, 1.5)
# Keeps an input within milliseconds.
_MAX_STEPS = 40
# The largest forged transfer needs a few passes of work; this many mean an endless loop.
_MAX_PASSES = 100
_GROUPS = (0, 8, 32, 1024)


@dataclass
class _Sender:
    session: bytes
    transfer: Transfer
    seq: int
    group: int  # of linear repair
    cursor: int = 0  # in the transfer's `numbers`
    phase: Phase = Phase.JOINING  # as its receiver last reported
    counts: list[tuple[int, int]] = field(default_factory=list)
    receivers: list[bytes] = field(default_factory=list)

    def header(self, kind: int) -> bytes:
        self.seq = (self.seq + 1) % headers.NUMBER_LIMIT
        return headers.header(kind, self.session, self.seq)


class _Scene:
    def __init__(self, choices: Choices, root: Path) -> None:
        self._choices, self._keying = choices, Keying(choices)
        self.site = Site(choices, root)
        self._once = choices.rarely() or self.site.single
        self._asks, self._asker = choices.below(4) == 3, b""
        self._now = 0.0
        self._random = Random(0)
        self._senders: list[_Sender] = []
        self._machine = self._start()

    def _start(self) -> ReceiverMachine:
        machine = ReceiverMachine(
            ReceiverPolicy("fuzzed", bytes(headers.RECEIVER_ID_SIZE), _TIMEOUT, _TIMEOUT),
            self.site.open_store,
            self._random,
            once=self._once,
            sealer=self._keying.sealer(),
            open_dry_store=partial(self.site.open_store, dry_run=True),
            tracer=CheckedTracer() if self._once else None,
        )
        if self._asks:
            machine.ask({SENDER: 0.25})
        return machine

    def _deliver(self, datagrams: list[bytes]) -> None:
        self._machine.handle_batch(Batch(self._keying.seal(datagrams), self._now), self._now)
        self._pass(self._choices.pick(_PAUSES))

    def _pass(self, seconds: float) -> None:
        self._now += seconds
        for _ in range(_MAX_PASSES):
            for datagram, _ in self._machine.poll_transmit(self._now):
                self._read(self._keying.open(datagram))
            for event in self._machine.poll_events():
                self.site.check_event(event, self._keying.keyed)
            if self._machine.deadline(self._now) > self._now:
                return
        raise Finding("the receiver is always due, so its loop would spin")

    def _read(self, packet: headers.Packet) -> None:
        """What a receiver says must be readable, whatever it was told."""
        who = bytes(packet.body[: headers.RECEIVER_ID_SIZE])
        body = packet.body[headers.RECEIVER_ID_SIZE :]
        if packet.kind == headers.REQUEST:
            self._asker = who
            if unpack_request(body).cookie:
                reached.add("reply believed")
            return
        ack = unpack_ack(body)
        report = Report(ack.status.report) if ack.status and ack.status.report else None
        for sender in self._senders:
            if sender.session == packet.session:
                sender.receivers, sender.phase = [who], ack.phase
                sender.counts = report.counts if report else sender.counts

    def _offer(self, again: _Sender | None = None) -> None:
        choices = self._choices
        transfer = again.transfer if again else self.site.forge(first_format=choices.below(3) == 2)
        session = self._random.randbytes(headers.SESSION_SIZE)
        sender = _Sender(session, transfer, choices.number(0), choices.pick(_GROUPS))
        self._senders.append(sender)
        self.site.expect(session, transfer)
        self._beacon(sender)
        self._beacon(sender)  # this one welcomes
        for end in (transfer.offer.manifest_blocks, transfer.offer.data_start):
            self._data(sender, sum(number < end for number in transfer.numbers[sender.cursor :]))

    def _offer_another(self, _: _Sender) -> None:
        self._offer()

    def _beacon(self, sender: _Sender) -> None:
        offer, last = sender.transfer.offer, sender.transfer.numbers[-1]
        linear_fields = {"group": sender.group, "group_end": last + 1} if sender.group else {}
        body = forgery.beacon(self._choices, offer, sender.receivers, linear_fields)
        first = (offer.format == 1) != self._choices.rarely()
        self._deliver([sender.header(headers.BEACON if first else headers.LATER_BEACON) + body])

    def _reply(self, sender: _Sender) -> None:
        transfer = self._choices.pick((bytes(headers.SESSION_SIZE), sender.session))
        body = forgery.reply(self._choices, self._asker, transfer)
        self._deliver([headers.header(headers.REPLY, b"replying", sender.seq) + body])

    def _data(self, sender: _Sender, count: int | None = None) -> None:
        choices, numbers = self._choices, sender.transfer.numbers
        count = min(len(numbers), count or choices.pick((len(numbers), 1, 2, 30)))
        blocks = [numbers[(sender.cursor + step) % len(numbers)] for step in range(count)]
        sender.cursor = (sender.cursor + count) % len(numbers)
        sender.seq = choices.number(sender.seq)
        shift = choices.number(blocks[0]) - blocks[0]
        lost = choices.pick((0, 0, 5))  # one in this many
        datagrams = []
        for block in ((block + shift) % headers.NUMBER_LIMIT for block in blocks):
            datagram = sender.header(headers.DATA) + block.to_bytes(headers.NUMBER_SIZE)
            if not (lost and block >= sender.transfer.offer.data_start and block % lost == 0):
                datagrams.append(datagram + sender.transfer.block(block))
        self._deliver(datagrams)

    def _coded(self, sender: _Sender) -> None:
        choices, transfer = self._choices, sender.transfer
        others = (choices.number(choices.pick(transfer.numbers)) for _ in range(choices.below(4)))
        names = sorted({transfer.numbers[sender.cursor], *others})
        payload = bytes(xor_blocks([transfer.block(block) for block in names]))
        payload = payload[::-1] if choices.rarely() else payload
        if sender.phase == Phase.RECEIVING:
            reached.add("coded while receiving")
        self._deliver([sender.header(headers.CODED) + headers.pack_names(names) + payload])

    def _rows(self, sender: _Sender) -> None:
        """Linear repair for a group that was asked for, or for any other."""
        choices, transfer, width = self._choices, sender.transfer, sender.group or 8
        group, lacking = choices.pick(sender.counts or [(0, 2)])
        if sender.counts:
            reached.add("rows asked for")
        first = (transfer.offer.data_start + group * width) % headers.NUMBER_LIMIT
        width = max(1, min(width, transfer.numbers[-1] + 1 - first))
        blocks = b"".join(map(transfer.block, range(first, first + width)))
        seed, zeros = choices.number(sender.seq), choices.pick((0, 128, 255)) << 32
        seeds = [zeros | (seed + number) % (1 << 32) for number in range(min(lacking, 32) + 1)]
        blocks = blocks[::-1] if choices.rarely() else blocks
        rows = linear.encode(blocks, transfer.offer.block_size, seeds)
        place = (choices.number(first) % headers.NUMBER_LIMIT).to_bytes(headers.NUMBER_SIZE)
        place += (choices.number(width) % (1 << 16)).to_bytes(2)
        self._deliver(
            [
                sender.header(headers.LINEAR) + place + seed.to_bytes(5) + bytes(row)
                for seed, row in zip(seeds, rows, strict=True)
            ]
        )

    def _restart(self, sender: _Sender) -> None:
        self.stop()
        choices, staging = self._choices, self.site.output / STAGING_NAME.decode()
        for path in staging.glob("*/journal"):
            if saved := journal.unpack(path.read_bytes()):
                ends = [*EDGES, *range(len(sender.transfer.numbers))]
                held = [(choices.pick(ends), choices.pick(ends)) for _ in range(choices.below(4))]
                path.write_bytes(journal.pack(replace(saved, held=held)))
                reached.add("forged journal")
        for path in staging.glob("*/blocks"):
            path.write_bytes(choices.damaged(path.read_bytes()))
        self._machine = self._start()
        self._offer(sender)

    def play(self) -> None:
        choices = self._choices
        self._offer()
        if choices.below(4) == 3:  # while there is still something to resume
            self._data(self._senders[0], 30)
            self._restart(self._senders[0])
        if self._senders[-1].group and choices.flag():  # counts come only after losses and a pause
            self._data(self._senders[-1])
            self._beacon(self._senders[-1])
            self._pass(_PAUSES[2])
            self._rows(self._senders[-1])
        usual = self._data, self._coded, self._data, self._rows, self._beacon
        rare = self._offer, self._restart, self._offer_another, self._reply
        for _ in range(_MAX_STEPS):
            choices.pick((*usual, *usual, *rare))(choices.pick(self._senders[::-1][:2]))
            if choices.spent:
                break
        self._machine.ask({})
        for _ in range(2):  # one timeout ends a transfer, and a second the wait for its sender
            self._pass(_TIMEOUT + 1)
        require(self._machine.deadline(self._now) == float("inf"), "a session outlives its sender")

    def stop(self) -> None:
        self._machine.stop("stopped")
        self._pass(0)


def run(choices: Choices) -> None:
    with sandbox() as root:
        scene = _Scene(choices, root)
        try:
            scene.play()
        finally:
            scene.stop()
            scene.site.destination.close()
        scene.site.check_disk()
