"""Connects a receiver's state machine to its sockets and the clock.

Each turn reads the sockets, lets the machine respond, and sleeps until its deadline. While data
flows, a socket is not watched but left to fill for a nap, so that one wake-up takes many packets.
"""

import asyncio
import math
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from idnc_net.events import Event
from idnc_net.net.alarm import Alarm
from idnc_net.net.listeners import Listeners
from idnc_net.net.naps import Naps
from idnc_net.net.reader import make_reader
from idnc_net.protocol.receiver.endpoint import ReceivingEndpoint
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Address, Buffer

STOPPED = "the receiver was stopped"
# Full batches that are read before anything else gets a turn: a quarter of the usual window.
_BATCHES_AT_ONCE = 3


class AckSocket(Protocol):
    def sendto(self, datagram: Buffer, address: Address, /) -> object: ...


class ReceiveDriver:
    def __init__(
        self,
        machine: ReceivingEndpoint,
        listeners: Listeners,
        feedback: AckSocket | None,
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
        self._naps = Naps()
        # Each socket is watched by the event loop, napping, or due to be read.
        self._buffers: dict[socket.socket, int] = {}
        self._watched: set[socket.socket] = set()
        self._napping: dict[socket.socket, asyncio.TimerHandle] = {}
        self._due: set[socket.socket] = set()

    async def run(self) -> None:
        """Returns only for a machine that takes one transfer. When cancelled, senders are told."""
        machine = self._machine
        try:
            while not machine.finished:
                if time.monotonic() >= self._listeners.deadline:
                    self.tend()
                flowing = {sock: self._read(sock) for sock in (*self._due, *self._napping)}
                self._respond()
                now = time.monotonic()
                for sock, data in flowing.items():
                    self._rest(sock, data, now)
                await self._alarm.wait(min(machine.deadline(now), self._listeners.deadline))
        finally:
            self._release_all()
            machine.stop(STOPPED)
            self._respond()

    def tend(self) -> None:
        self._release_all()
        self._listeners.tend(self._machine.heard_at, time.monotonic())
        self._buffers = {
            sock: sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
            for sock in self._listeners.sockets()
        }
        self._due = set(self._buffers)
        for sock in self._due:
            self._reader.prepare(sock)

    def _read(self, sock: socket.socket) -> bool:
        """True if data is flowing."""
        now, count, size = time.monotonic(), 0, 0
        self._due.discard(sock)
        for _ in range(_BATCHES_AT_ONCE):
            batch = self._reader.read(sock, self._buffers[sock])
            if taken := len(batch.datagrams):
                count += taken
                ends = batch.datagrams[0], batch.datagrams[-1]
                size = max([size, *(len(each) for each in ends if headers.carries_data(each))])
                self._machine.handle_batch(batch, now)
            if not batch.full:
                break
        else:
            self._wake(sock)
        if count:
            self._naps.note_read(count, size, now)
        return size > 0

    def _rest(self, sock: socket.socket, data: bool, now: float) -> None:
        if sock not in self._due and not (data and self._nap(sock, data, now)):
            self._watch(sock)

    def _nap(self, sock: socket.socket, data: bool, now: float) -> bool:
        """Leave a socket alone for a while, if that is worth it."""
        naps, machine = self._naps, self._machine
        wanted = max(naps.read_at + machine.gap - now, data and machine.leeway(naps.rate, now))
        if nap := naps.length(wanted, self._buffers[sock]):
            self._release(sock)
            # uvloop rounds to whole milliseconds.
            delay = math.ceil(nap * 1000) / 1000
            self._napping[sock] = self._loop.call_later(delay, self._end_nap, sock)
        return nap > 0

    def _end_nap(self, sock: socket.socket) -> None:
        if _peek(sock) is None:
            self._watch(sock)
        else:
            self._wake(sock)

    def _on_readable(self, sock: socket.socket) -> None:
        """The first packet of a burst starts a nap, without a turn of the machine."""
        if sock in self._due:
            return
        if not self._nap(sock, headers.carries_data(_peek(sock) or b""), time.monotonic()):
            self._wake(sock)

    def _wake(self, sock: socket.socket) -> None:
        if timer := self._napping.pop(sock, None):
            timer.cancel()
        self._due.add(sock)
        self._alarm.ring()

    def _watch(self, sock: socket.socket) -> None:
        if sock not in self._watched:
            self._release(sock)
            self._loop.add_reader(sock.fileno(), self._on_readable, sock)
            self._watched.add(sock)

    def _release(self, sock: socket.socket) -> None:
        if timer := self._napping.pop(sock, None):
            timer.cancel()
        if sock in self._watched:
            self._watched.remove(sock)
            self._loop.remove_reader(sock.fileno())

    def _release_all(self) -> None:
        for sock in self._buffers:
            self._release(sock)

    def _respond(self) -> None:
        for datagram, address in self._machine.poll_transmit(time.monotonic()):
            # No queue: an ACK that cannot leave now is lost, and the next one says it all again.
            with suppress(OSError):
                if self._feedback:
                    self._feedback.sendto(datagram, address)
        for event in self._machine.poll_events():
            self._emit(event)


def _peek(sock: socket.socket) -> bytes | None:
    """The header of the next datagram, if one is waiting."""
    try:
        return sock.recv(headers.HEADER_SIZE, socket.MSG_PEEK)
    except OSError:
        return None
