"""The one-way receiver, with the real storage, against a recording that is cut and forged."""

import os
import tempfile
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from random import Random

from fuzzing.checks import Finding, check_event, reached, require, sandbox, walk
from fuzzing.choices import EDGES, Choices
from idnc_net.events import Completed
from idnc_net.protocol.contracts.datagrams import Arrival
from idnc_net.protocol.one_way import packets
from idnc_net.protocol.one_way.packets import StripeName
from idnc_net.protocol.one_way.receiver import OneWayReceiver
from idnc_net.protocol.one_way.sender import OneWayPolicy, OneWaySender
from idnc_net.protocol.wire import headers
from idnc_net.sim.memory import Inline
from idnc_net.storage.format.manifest import STAGING_NAME
from idnc_net.storage.sink.destination import Destination
from idnc_net.storage.sink.store import DiskStore
from idnc_net.storage.sink.stripe_spool import StripeSpool
from idnc_net.storage.source.content import FileContent
from idnc_net.storage.source.scan import scan

MILESTONES = {"started", "completed", "failed", "restarted with a spool"}
_CONTENT = Random(0).randbytes(20_000)
_TIMEOUT = 5.0
_PAUSES = (0.01, 0.001, 0.3, 1.5)
# Keeps an input within milliseconds.
_MAX_STEPS = 40
# The largest forged stripe needs a pass for each group; this many mean an endless loop.
_MAX_PASSES = 500


@dataclass
class _Batch:
    datagrams: list[bytes]
    buffer_size: int = 1 << 20

    def arrival(self, position: int) -> Arrival:
        return Arrival(("192.0.2.1", 40000), 0.0, 0)


@cache
def _recording() -> list[bytes]:
    datagrams: list[bytes] = []
    with tempfile.TemporaryDirectory(prefix="idnc-fuzz-") as folder:
        Path(folder, "a").write_bytes(_CONTENT)
        source = FileContent(scan([Path(folder, "a")]), Inline()).open(2, headers.MIN_BLOCK_SIZE)
        now = 0.0
        sender = OneWaySender(bytes(8), source, OneWayPolicy(1e9, 0.1), Random(0), now)
        while not sender.summary:
            now += 0.001
            for burst in sender.poll_transmit(now):
                datagrams += map(bytes, burst.datagrams())
        source.close()
    return datagrams


def _forged_announcement(choices: Choices, body: bytes) -> bytes:
    status = packets.unpack_announcement(body)

    def number(usual: int) -> int:
        return choices.pick(EDGES) if choices.below(6) == 5 else usual

    offer = status.offer
    offer = replace(
        offer,
        key=choices.pick((offer.key, bytes(len(offer.key)))),
        block_size=choices.pick((offer.block_size, headers.MAX_BLOCK_SIZE)),
        manifest_blocks=number(offer.manifest_blocks),
        data_start=number(offer.data_start),
        end=choices.pick((number(offer.end or 0), None)),
        format=choices.pick((2, 2, 1, 3)),
    )
    status = replace(
        status,
        offer=choices.pick((status.offer, offer)),
        passes=number(status.passes + choices.below(2)),
        meta_end=number(status.meta_end),
        data_end=number(status.data_end),
        position=number(status.position),
        last_round=choices.flag(),
    )
    return packets.pack_announcement(status)


def _forged_stripe_packet(choices: Choices, body: bytes) -> bytes:
    first = choices.pick((int.from_bytes(body[:6]), 0, choices.pick(EDGES) % headers.NUMBER_LIMIT))
    count = choices.pick((int.from_bytes(body[6:8]), 0, 1, 513, packets.MAX_STRIPE_BLOCKS, 65535))
    digest = choices.pick((body[8 : packets.NAME_SIZE], choices.take(1).ljust(8, b"x")))
    index = choices.pick((choices.below(600), choices.pick(EDGES) % packets.INDEX_LIMIT))
    name = StripeName(first, count, digest).pack()
    return name + index.to_bytes(packets.INDEX_SIZE) + body[len(name) + packets.INDEX_SIZE :]


def _tampered(choices: Choices, datagram: bytes) -> bytes:
    if choices.flag():
        return choices.damaged(datagram)
    kind, session, seq, body = headers.parse(datagram)
    forge = _forged_stripe_packet if kind == headers.STRIPE else _forged_announcement
    session = choices.pick((session, choices.take(1).ljust(len(session), b"x")))
    seq = choices.number(seq) % headers.NUMBER_LIMIT
    return headers.header(kind, session, seq) + forge(choices, bytes(body))


class _Scene:
    def __init__(self, choices: Choices, output: Path) -> None:
        self._choices, self._output = choices, output
        self.destination = Destination(output)
        self._now, self._cursor = 0.0, 0
        self.machine = self._start()

    def _start(self) -> OneWayReceiver:
        return OneWayReceiver(
            lambda offer: DiskStore(offer, self.destination, Inline(), eager=True),
            lambda offer: StripeSpool(os.fsencode(self._output), offer),
            _TIMEOUT,
            once=self._choices.rarely(),
        )

    def step(self) -> None:
        choices, recording = self._choices, _recording()
        if choices.rarely():
            self._restart()
        start = choices.number(self._cursor) % len(recording)
        self._cursor = start + 1 + choices.below(32)
        datagrams = recording[start : self._cursor : 1 + choices.below(3)]
        for at, datagram in enumerate(datagrams):
            if choices.rarely():
                datagrams[at] = _tampered(choices, datagram)
        if choices.rarely():
            datagrams.insert(0, _tampered(choices, choices.pick((recording[0], recording[-1]))))
        self.machine.handle_batch(_Batch(datagrams), self._now)
        self.wait(choices.pick(_PAUSES))

    def _restart(self) -> None:
        self.machine.stop("stopped")
        for path in sorted(self._output.glob(f"{os.fsdecode(STAGING_NAME)}/*/{'?' * 32}.*")):
            reached.add("restarted with a spool")
            if self._choices.flag():
                path.write_bytes(self._choices.damaged(path.read_bytes()))
        self.machine = self._start()

    def wait(self, seconds: float) -> None:
        self._now += seconds
        for _ in range(_MAX_PASSES):
            require(not self.machine.poll_transmit(self._now), "a one-way receiver has transmitted")
            for event in self.machine.poll_events():
                check_event(event)
                if isinstance(event, Completed):
                    require((self._output / "a").read_bytes() == _CONTENT, "a wrong copy")
            if self.machine.finished or self.machine.deadline(self._now) > self._now:
                return
        raise Finding("the receiver is always due, so its loop would spin")


def run(choices: Choices) -> None:
    _recording()
    with sandbox() as root:
        scene = _Scene(choices, root / "out")
        try:
            for _ in range(_MAX_STEPS):
                if not choices.spent:
                    scene.step()
            for _ in range(2):
                scene.wait(_TIMEOUT + 1)
            idle = scene.machine.finished or scene.machine.deadline(0) == float("inf")
            require(idle, "a transfer outlives its sender")
        finally:
            scene.machine.stop("stopped")
            scene.destination.close()
        stored = sum(path.lstat().st_blocks * 512 for path in walk(root))
        require(stored < 8 << 20, "a few packets have filled megabytes of disk")
