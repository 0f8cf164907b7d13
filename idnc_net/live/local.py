"""Where a feed comes from and goes to on this host: a UDP port, or standard input and output."""

import os
import select
import socket
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from ipaddress import ip_address
from math import inf
from typing import cast

from idnc_net.errors import TransferError, UsageError, describe
from idnc_net.live.options import UdpEndpoint
from idnc_net.live.pump import Pump
from idnc_net.net import sockets
from idnc_net.net.listeners import Listeners
from idnc_net.net.reader import SocketBatch, StampClock
from idnc_net.net.workers import in_thread
from idnc_net.protocol.live.packets import MAX_MESSAGE
from idnc_net.protocol.live.publishing.machine import FeedSender
from idnc_net.protocol.wire.headers import Address

_STDIN, _STDOUT = 0, 1
# What a pipe holds.
PIPE_BYTES = 1 << 16
# An encoder writes a key frame at once. This holds one of 2 MB, after the kernel's overhead.
_INPUT_BUFFER = 4 << 20
# Bounds one turn of reading, so that a flood cannot keep reports unread.
_READS_A_TURN = 64
# After this process has stood still, what is older than the latency plus this is dropped.
_STALL_GRACE = 0.25
_CONTROL_SIZE = 96  # holds the kernel's timestamp, and its count of drops


async def resolve(endpoint: UdpEndpoint) -> list[Address]:
    """IPv4 first."""
    try:
        found = await in_thread(
            socket.getaddrinfo, endpoint.host or "0.0.0.0", endpoint.port, type=socket.SOCK_DGRAM
        )
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot find the host of {endpoint}: {describe(error)}") from None
    return sorted({cast(Address, each[4]) for each in found}, key=len)


class UdpInput:
    """Listens on every address of a host's name, or joins a group."""

    def __init__(self, pump: Pump, machine: FeedSender, latency: float) -> None:
        self._pump, self._machine, self._patience = pump, machine, latency + _STALL_GRACE
        self._clock = StampClock()
        self._fresh_at = -inf  # when a datagram was last known to be no backlog of a stall

    def open(
        self,
        resources: ExitStack,
        endpoint: UdpEndpoint,
        addresses: list[Address],
        interfaces: Sequence[str],
    ) -> None:
        problems = []
        if (group := ip_address(addresses[0][0])).is_multicast:
            listeners = Listeners(group, endpoint.port, interfaces, None, _INPUT_BUFFER, _ignore)
            self._tend(resources.enter_context(closing(listeners)))
            resources.callback(lambda: self._pump.unwatch(listeners.sockets()))
            self._pump.spawn(self._stay_joined(listeners))
            return
        for address in addresses:
            try:
                sock = resources.enter_context(sockets.unicast_socket(ip_address(address[0])))
                sockets.prepare_for_data(sock, _INPUT_BUFFER)
                sock.bind(address)
                self._pump.watch([sock], self._read)
                resources.callback(self._pump.unwatch, [sock])
            except OSError as error:
                problems.append(describe(error))
        if len(problems) == len(addresses):
            raise UsageError(f"cannot listen on {endpoint}: {problems[0]}")

    def _tend(self, listeners: Listeners) -> None:
        self._pump.unwatch(listeners.sockets())
        listeners.tend(time.monotonic(), time.monotonic())
        self._pump.watch(listeners.sockets(), self._read)

    async def _stay_joined(self, listeners: Listeners) -> None:
        while True:
            await self._pump.until(lambda: time.monotonic() >= listeners.deadline)
            self._tend(listeners)

    def _read(self, sock: socket.socket) -> None:
        now = time.monotonic()
        with suppress(OSError):
            for _ in range(_READS_A_TURN):
                if now - self._fresh_at < _STALL_GRACE or self._is_fresh(sock, now):
                    self._machine.publish(sock.recv(MAX_MESSAGE), now)
                    self._fresh_at = now
                else:
                    sock.recv(1)
                    self._machine.handle_stale()

    def _is_fresh(self, sock: socket.socket, now: float) -> bool:
        _, ancillary, _, origin = sock.recvmsg(1, _CONTROL_SIZE, socket.MSG_PEEK)
        batch = SocketBatch([], 0, lambda _: (origin, ancillary), self._clock, False)
        return now - batch.arrival(0).time < self._patience


def _ignore(_: object) -> None:
    """The input's memberships are no news."""


class UdpOutput:
    def __init__(self, resources: ExitStack, endpoint: UdpEndpoint, address: Address) -> None:
        self._endpoint, self._address = endpoint, address
        try:
            self._socket = resources.enter_context(sockets.unicast_socket(ip_address(address[0])))
        except OSError as error:
            raise UsageError(f"cannot send to {endpoint}: {describe(error)}") from None

    def send(self, message: bytes) -> str | None:
        """Why it failed, if it did. That nobody listens is no failure: a player may start later."""
        try:
            self._socket.sendto(message, self._address)
        except OSError as error:
            return f"cannot send to {self._endpoint}: {describe(error)}"
        return None


def read_input() -> bytes:
    """Blocks, as does the next. Other programs share these descriptors, so their mode is left."""
    try:
        while True:
            with suppress(BlockingIOError):
                return os.read(_STDIN, PIPE_BYTES)
            select.select([_STDIN], [], [])
    except OSError as error:
        raise TransferError(f"cannot read standard input: {describe(error)}") from None


def write_output(data: bytes) -> None:
    rest = memoryview(data)
    try:
        while rest:
            try:
                rest = rest[os.write(_STDOUT, rest) :]
            except BlockingIOError:
                select.select([], [_STDOUT], [])
    except OSError as error:
        raise TransferError(f"cannot write to standard output: {describe(error)}") from None
