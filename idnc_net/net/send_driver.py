"""Connects a sender's endpoint to its sockets and the clock."""

import asyncio
import errno
import select
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from typing import Any

import asyncio_dgram

from idnc_net.errors import describe
from idnc_net.events import Event, Notice
from idnc_net.net import sockets
from idnc_net.net.alarm import Alarm
from idnc_net.net.interfaces import IPAddress
from idnc_net.net.outlets import Outlet
from idnc_net.net.writer import Writer
from idnc_net.protocol.sender.endpoint import Endpoint, Outgoing
from idnc_net.protocol.wire.headers import Burst

# An interface's address is looked at this often, since a new lease may have changed it.
_ADDRESS_PERIOD = 1.0
# Bounds one turn of reading, so that a flood cannot stop the sending.
_READS_A_TURN = 256
# The same for the turns between two passes. uvloop reads 32 datagrams in each.
_HEARING_TURNS = 64


class SendDriver:
    def __init__(
        self,
        endpoint: Endpoint,
        outlets: Sequence[Outlet],
        group: IPAddress,
        unicast: bool,
        alarm: Alarm,
        emit: Callable[[Event], None],
    ) -> None:
        self._endpoint = endpoint
        self._outlets = outlets
        self._writers = [Writer(outlet.socket) for outlet in outlets]
        self._group, self._unicast = group, unicast
        self._alarm = alarm
        self._emit = emit
        self._loop = asyncio.get_running_loop()
        self._unread = select.poll()
        for outlet in outlets:
            self._unread.register(outlet.socket, select.POLLIN)
        self._complained: set[int] = set()
        self._removed: set[int] = set()
        self._addressed_at = time.monotonic()

    async def run(self, until: Callable[[], bool] = lambda: False) -> None:
        """It also ends once every interface is removed. Transfers that are left end with it."""
        with ExitStack() as stack:
            stack.callback(self._part)
            listeners = []
            for index, outlet in enumerate(self._outlets):
                if self._unicast:
                    self._loop.add_reader(outlet.socket.fileno(), self._read_addressed, index)
                    stack.callback(self._loop.remove_reader, outlet.socket.fileno())
                else:
                    stream = await asyncio_dgram.from_socket(outlet.socket.dup())
                    stack.enter_context(closing(stream))
                    listeners.append(asyncio.create_task(self._listen(stream, index)))
                    stack.callback(listeners[-1].cancel)
            while True:
                await self._hear_out()
                await self._transmit()
                if until() or self._all_removed:
                    return
                for listener in listeners:
                    if listener.done():
                        listener.result()
                await self._alarm.wait(self._endpoint.deadline())

    async def _hear_out(self) -> None:
        """Take all waiting ACKs as one batch. Acting on some would ask the others again."""
        turns = 0
        while turns < _HEARING_TURNS and self._unread.poll(0):
            turns += 1
            await asyncio.sleep(0)
        if turns:
            await asyncio.sleep(0)  # for the last that were read to be handled

    def _part(self) -> None:
        """Receivers are told, and the summaries are still emitted."""
        reason = "the interface was removed" if self._all_removed else "the sender was interrupted"
        self._endpoint.abort(reason, time.monotonic())
        self._queue(self._endpoint.poll_transmit(time.monotonic()))
        for writer in self._writers:
            writer.flush()
        self._deliver_events()

    @property
    def _all_removed(self) -> bool:
        return len(self._removed) == len(self._outlets)

    async def _listen(self, stream: Any, index: int) -> None:
        # The library's queue has no bound, but this empties it on every turn of the loop.
        while True:
            try:
                datagram, origin = await stream.recv()
            except OSError:
                continue
            self._endpoint.handle_datagram(datagram, origin, time.monotonic(), index)
            self._alarm.ring()

    def _read_addressed(self, index: int) -> None:
        """NAT lets a reply through only from the address that was asked, which asyncio hides."""
        with suppress(OSError):
            for _ in range(_READS_A_TURN):
                datagram, origin, local = sockets.receive_addressed(self._outlets[index].socket)
                self._endpoint.handle_datagram(datagram, origin, time.monotonic(), index, local)
        self._alarm.ring()

    def _queue(self, bursts: list[Outgoing]) -> None:
        group = str(self._group)
        for data, size, (address, index, local) in bursts:
            source = self._outlets[index].source if address[0] == group else local
            self._writers[index].add([Burst(data, size)], address, source)

    async def _transmit(self) -> None:
        now = time.monotonic()
        if now - self._addressed_at >= _ADDRESS_PERIOD:
            self._addressed_at = now
            for outlet, writer in zip(self._outlets, self._writers, strict=True):
                outlet.follow_address(self._group, failing=writer.error is not None)
        if bursts := self._endpoint.poll_transmit(now):
            self._queue(bursts)
            before = time.monotonic()
            for writer in [writer for writer in self._writers if not writer.flush()]:
                await writer.drain()
            self._endpoint.handle_sent(before, time.monotonic())
            for index, writer in enumerate(self._writers):
                if writer.error:
                    self._heed(index, writer.error)
        self._deliver_events()

    def _heed(self, index: int, error: OSError) -> None:
        if error.errno == errno.ENODEV:  # a new one of that name is another interface
            self._removed.add(index)
        if not self._all_removed and index not in self._complained:
            self._complained.add(index)
            interface = self._outlets[index].interface
            where = f" on {interface.name}" if interface and len(self._outlets) > 1 else ""
            self._emit(Notice("send_error", f"cannot send{where}: {describe(error)}"))

    def _deliver_events(self) -> None:
        for event in self._endpoint.poll_events():
            self._emit(event)
