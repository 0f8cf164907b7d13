"""Connects a sender's state machine to its socket and the clock."""

import asyncio
import errno
import socket
import time
from collections.abc import Callable
from typing import Any

import asyncio_dgram

from idnc_net.errors import describe
from idnc_net.events import Event, Notice, Summary
from idnc_net.net.alarm import Alarm
from idnc_net.net.writer import Writer
from idnc_net.protocol.sender.machine import SenderMachine
from idnc_net.protocol.wire.headers import Address

# A socket that takes nothing for this long is checked again, so that timeouts still run.
_WRITABLE_WAIT = 0.5


class SendDriver:
    def __init__(
        self,
        machine: SenderMachine,
        sock: socket.socket,
        destination: Address,
        alarm: Alarm,
        emit: Callable[[Event], None],
    ) -> None:
        self._machine = machine
        self._socket = sock
        self._writer = Writer(sock, destination)
        self._alarm = alarm
        self._emit = emit
        self._complained = False

    async def run(self) -> Summary:
        """When cancelled, receivers are told, and the summary is still emitted."""
        machine = self._machine
        feedback = await asyncio_dgram.from_socket(self._socket.dup())
        listener = asyncio.create_task(self._listen(feedback))
        try:
            while True:
                await self._transmit()
                if machine.summary:
                    return machine.summary
                if listener.done():
                    listener.result()
                await self._alarm.wait(machine.deadline())
        finally:
            listener.cancel()
            feedback.close()
            if not machine.summary:
                machine.abort("the sender was interrupted", time.monotonic())
                self._writer.add(machine.poll_transmit(time.monotonic()))
                self._writer.flush()
                self._deliver_events()

    async def _listen(self, feedback: Any) -> None:
        # The library's queue has no bound, but this empties it on every turn of the loop.
        while True:
            try:
                datagram, origin = await feedback.recv()
            except OSError:
                continue
            self._machine.handle_datagram(datagram, origin, time.monotonic())
            self._alarm.ring()

    async def _transmit(self) -> None:
        if bursts := self._machine.poll_transmit(time.monotonic()):
            self._writer.add(bursts)
            before = time.monotonic()
            while not self._writer.flush():
                if not await self._writable():
                    self._writer.clear()
            self._machine.handle_sent(before, time.monotonic())
            error = self._writer.error
            if error and error.errno == errno.ENODEV:  # a new one of that name is another interface
                self._machine.abort("the interface was removed", time.monotonic())
            elif error and not self._complained:
                self._complained = True
                self._emit(Notice("send_error", f"cannot send: {describe(error)}"))
        self._deliver_events()

    def _deliver_events(self) -> None:
        for event in self._machine.poll_events():
            self._emit(event)

    async def _writable(self) -> bool:
        loop, ready = asyncio.get_running_loop(), asyncio.Event()
        loop.add_writer(self._socket.fileno(), ready.set)
        try:
            await asyncio.wait_for(ready.wait(), _WRITABLE_WAIT)
        except TimeoutError:
            return False
        finally:
            loop.remove_writer(self._socket.fileno())
        return True
