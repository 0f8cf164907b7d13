"""Connects a one-way sender to its sockets and the clock. Nothing is ever read."""

import errno
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from idnc_net.errors import describe
from idnc_net.events import Event, Notice, Summary
from idnc_net.net.alarm import Alarm
from idnc_net.net.interfaces import IPAddress
from idnc_net.net.outlets import Outlet
from idnc_net.net.sockets import group_address
from idnc_net.net.writer import Writer
from idnc_net.protocol.one_way.sender import OneWaySender

# An interface's address is looked at this often, since a new lease may have changed it.
_ADDRESS_PERIOD = 1.0


class OneWayDriver:
    """Every outlet carries the same datagrams."""

    def __init__(
        self,
        machine: OneWaySender,
        outlets: Sequence[Outlet],
        group: IPAddress,
        port: int,
        alarm: Alarm,
        emit: Callable[[Event], None],
    ) -> None:
        self._machine, self._group, self._alarm, self._emit = machine, group, alarm, emit
        self._ways = [
            (outlet, Writer(outlet.socket, group_address(group, port, outlet.interface)))
            for outlet in outlets
            if outlet.interface
        ]
        self._complained = False
        for outlet in outlets:
            with suppress(OSError):  # whatever is sent to it is dropped almost at once
                outlet.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 0)

    async def run(self) -> Summary:
        """When cancelled, receivers are told, and the summary is still emitted."""
        machine, addressed_at = self._machine, time.monotonic()
        try:
            while not machine.summary:
                if (now := time.monotonic()) - addressed_at >= _ADDRESS_PERIOD:
                    addressed_at = now
                    for outlet, _ in self._ways:
                        outlet.follow_address(self._group)
                if self._queue():
                    await self._drain()
                self._deliver_events()
                if not machine.summary:
                    await self._alarm.wait(machine.deadline(time.monotonic()))
            return machine.summary
        finally:
            machine.abort("the sender was interrupted", time.monotonic())
            self._queue()
            for _, writer in self._ways:
                writer.flush()
            self._deliver_events()

    def _queue(self) -> bool:
        bursts = self._machine.poll_transmit(time.monotonic())
        for outlet, writer in self._ways:
            writer.add(bursts, source=outlet.source)
        return bool(bursts)

    async def _drain(self) -> None:
        causes, removed = [], 0
        for _, writer in self._ways:
            if not await writer.drain():
                causes.append("the interface takes no packets")
            elif writer.error:
                causes.append(describe(writer.error))
                removed += writer.error.errno == errno.ENODEV
        if removed == len(self._ways):
            self._machine.abort("the interface was removed", time.monotonic())
        elif causes:
            self._machine.handle_refused(causes[0])
            if not self._complained:
                self._complained = True
                self._emit(Notice("send_error", f"cannot send: {causes[0]}"))

    def _deliver_events(self) -> None:
        for event in self._machine.poll_events():
            self._emit(event)
