"""Connects a one-way sender to its sockets and the clock. Nothing is ever read."""

import errno
import logging
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from typing import Protocol

from idnc_net.errors import UsageError, describe
from idnc_net.events import Event, Notice, Summary
from idnc_net.net.alarm import Alarm
from idnc_net.net.interfaces import Interface, IPAddress
from idnc_net.net.outlets import Outlet
from idnc_net.net.sockets import group_address
from idnc_net.net.writer import Writer
from idnc_net.protocol.one_way.sender import OneWaySender

# The interfaces are looked at this often: one may have a new address, or have been made anew.
_NETWORK_PERIOD = 1.0

_log = logging.getLogger(__name__)


class OutletMaker(Protocol):
    def find_interfaces(self) -> list[Interface]: ...

    def open_outlets(self, resources: ExitStack, interfaces: list[Interface]) -> list[Outlet]: ...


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
        network: OutletMaker | None = None,
    ) -> None:
        """With a `network` it moves on to new interfaces. Without, it ends with its own."""
        self._machine, self._group, self._port = machine, group, port
        self._alarm, self._emit, self._network = alarm, emit, network
        self._later_outlets = ExitStack()
        self._use(outlets)

    def _use(self, outlets: Sequence[Outlet]) -> None:
        self._complained = False
        self._ways = [
            (each, Writer(each.socket, group_address(self._group, self._port, each.interface)))
            for each in outlets
            if each.interface
        ]
        for outlet in outlets:
            with suppress(OSError):  # whatever is sent to it is dropped almost at once
                outlet.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 0)

    def _follow_network(self) -> None:
        with suppress(UsageError, OSError), ExitStack() as opened:  # nowhere better to go, yet
            found = self._network.find_interfaces() if self._network else []
            present = [outlet.interface.index for outlet, _ in self._ways if outlet.interface]
            if self._network and [each.index for each in found] != present:
                _log.debug("moving to %r", [each.name for each in found])
                self._use(self._network.open_outlets(opened, found))
                self._later_outlets.close()
                self._later_outlets = opened.pop_all()
                names = " and ".join(each.name for each in found)
                self._emit(Notice("moved", f"the transfer goes on, on {names}"))
        for outlet, writer in self._ways:
            outlet.follow_address(self._group, failing=writer.error is not None)

    async def run(self) -> Summary:
        """When cancelled, receivers are told, and the summary is still emitted."""
        machine, followed_at = self._machine, time.monotonic()
        try:
            while not machine.summary:
                if (now := time.monotonic()) - followed_at >= _NETWORK_PERIOD:
                    followed_at = now
                    self._follow_network()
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
            self._later_outlets.close()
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
        if not causes:
            return
        gone = removed == len(self._ways)
        cause = "the interface was removed" if gone else causes[0]
        self._machine.handle_refused(cause)
        ending = gone and not self._network
        # After a whole round the summary is a success, and names no cause.
        if ending or not self._complained:
            self._complained = True
            self._emit(Notice("send_error", f"cannot send: {cause}"))
        if ending:
            self._machine.abort(cause, time.monotonic())

    def _deliver_events(self) -> None:
        for event in self._machine.poll_events():
            self._emit(event)
