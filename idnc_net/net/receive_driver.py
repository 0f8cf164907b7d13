"""Connects a receiver's state machine to its sockets and the clock."""

import asyncio
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from idnc_net.events import Event
from idnc_net.net.alarm import Alarm
from idnc_net.net.listeners import Listeners
from idnc_net.net.reader import BATCH, make_reader
from idnc_net.protocol.contracts import Batch
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Address, Buffer

# A wake-up costs as much as a hundred packets, so while data flows they are left to gather. A
# nap is this share of the flow's age: short while the rate ramps up, and in the last repairs.
_NAP_GROWTH = 0.125
# Timers have 1 ms steps. No nap outlasts a sender's patience.
_SHORTEST_NAP, _LONGEST_NAP = 0.001, 0.15
# At the current rate, a nap fills no more than this share of the buffer.
_NAP_SHARE = 1 / 16
# Full batches that are read before anything else gets a turn: a quarter of the usual window.
_BATCHES_AT_ONCE = 3
_AT_ONCE = 1e-9


class Feedback(Protocol):
    def sendto(self, datagram: Buffer, address: Address, /) -> object: ...


class Machine(Protocol):
    """What the driver needs of a receiver, with or without a way back."""

    @property
    def finished(self) -> bool: ...

    @property
    def gap(self) -> float: ...

    @property
    def ack_period(self) -> float: ...

    @property
    def heard_at(self) -> float | None: ...

    def handle_batch(self, batch: Batch, now: float) -> None: ...

    def poll_transmit(self, now: float) -> list[tuple[Buffer, Address]]: ...

    def poll_events(self) -> list[Event]: ...

    def deadline(self, now: float) -> float: ...

    def stop(self, reason: str) -> None: ...


class ReceiveDriver:
    def __init__(
        self,
        machine: Machine,
        listeners: Listeners,
        feedback: Feedback | None,
        alarm: Alarm,
        emit: Callable[[Event], None],
    ) -> None:
        self._machine = machine
        self._listeners = listeners
        self._feedback = feedback
        self._alarm = alarm
        self._emit = emit
        self._reader = make_reader()
        self._loop = asyncio.get_running_loop()
        self._read_at = self._flowing_since = 0.0
        self._buffers: dict[socket.socket, int] = {}
        self._readable: set[socket.socket] = set()
        self._watched: set[socket.socket] = set()

    async def run(self) -> None:
        """Returns only for a machine that takes one transfer. When cancelled, senders are told."""
        machine = self._machine
        try:
            while not machine.finished:
                if time.monotonic() >= self._listeners.deadline:
                    self.tend()
                deadline = self._read()
                self._respond()
                now = time.monotonic()
                await self._alarm.wait(
                    min(deadline, machine.deadline(now), self._listeners.deadline)
                )
        finally:
            self._watch(set())
            machine.stop("the receiver was stopped")
            self._respond()

    def tend(self) -> None:
        self._watch(set())
        self._listeners.tend(self._machine.heard_at, time.monotonic())
        self._buffers = {
            sock: sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
            for sock in self._listeners.sockets()
        }
        self._readable = set(self._buffers)

    def _read(self) -> float:
        """Read each socket that may have datagrams, and return when to read again."""
        now, again = time.monotonic(), float("inf")
        polled = set()
        for sock in self._readable:
            count = size = 0
            for _ in range(_BATCHES_AT_ONCE):
                batch = self._reader.read(sock, self._buffers[sock])
                if taken := len(batch.datagrams):
                    count, size = count + taken, len(batch.datagrams[-1])
                    self._machine.handle_batch(batch, now)
                if taken < BATCH:
                    break
            if count and (nap := self._nap(count, size, self._buffers[sock], now)):
                again = min(again, now + nap)
                polled.add(sock)
        self._readable = polled
        self._watch(self._buffers.keys() - polled)
        return again

    def _nap(self, count: int, size: int, buffer_size: int, now: float) -> float | None:
        """How long to leave a socket to fill, or None to wake for its next datagram."""
        elapsed, self._read_at, gap = now - self._read_at, now, self._machine.gap
        if count == BATCH * _BATCHES_AT_ONCE:
            return _AT_ONCE
        # A control packet mostly ends a burst, and the sender is waiting for the answer.
        if elapsed > 2 * _LONGEST_NAP or (size <= headers.MIN_BLOCK_SIZE and count == 1):
            self._flowing_since = now
        flowing = now - self._flowing_since + _SHORTEST_NAP / _NAP_GROWTH
        nap = min(flowing * _NAP_GROWTH, self._machine.ack_period) * (size > headers.MIN_BLOCK_SIZE)
        until_filled = elapsed * buffer_size * _NAP_SHARE / (count * max(size, 1500))
        nap = min(max(nap, gap), until_filled, _LONGEST_NAP)
        return nap if nap > _SHORTEST_NAP / 2 else None

    def _watch(self, sockets: set[socket.socket]) -> None:
        for sock in self._watched - sockets:
            self._loop.remove_reader(sock.fileno())
        for sock in sockets - self._watched:
            self._loop.add_reader(sock.fileno(), self._on_readable, sock)
        self._watched = sockets

    def _on_readable(self, sock: socket.socket) -> None:
        self._readable.add(sock)
        self._alarm.ring()

    def _respond(self) -> None:
        for datagram, address in self._machine.poll_transmit(time.monotonic()):
            # No queue: an ACK that cannot leave now is lost, and the next one says it all again.
            with suppress(OSError):
                if self._feedback:
                    self._feedback.sendto(datagram, address)
        for event in self._machine.poll_events():
            self._emit(event)
