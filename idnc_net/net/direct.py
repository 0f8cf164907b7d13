"""A receiver's sockets to a sender that it asks directly."""

import socket
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, Future
from contextlib import suppress
from math import inf
from typing import cast

from idnc_net.errors import TransferError, describe
from idnc_net.events import Event, Notice
from idnc_net.net import sockets
from idnc_net.net.interfaces import route_source
from idnc_net.protocol.receiver.asker import ASK_PERIOD, SLOW_ASK_PERIOD
from idnc_net.protocol.wire.headers import Address, Buffer

# A name is looked up again this often, and sooner while that fails.
_LOOKUP_PERIOD, _RETRY_PERIOD = 10.0, 1.0
# A name may stand for a sender's IPv4 and IPv6 addresses, or for a few senders.
_MAX_ADDRESSES = 4
# A second and a third sender on one host have the next ports.
_USUAL_PORTS = 3


def _look_up(host: str) -> list[Address]:
    found = socket.getaddrinfo(host, 0, type=socket.SOCK_DGRAM)
    return list(dict.fromkeys(cast(Address, each[4]) for each in found))[:_MAX_ADDRESSES]


class Direct:
    """Each socket is connected, so that only that sender's datagrams are let in."""

    def __init__(
        self,
        endpoint: tuple[str, int | None],
        group_port: int,
        connect: Callable[[Address], socket.socket],
        aim: Callable[[Mapping[Address, float]], None],
        workers: Executor,
        emit: Callable[[Event], None],
    ) -> None:
        self.host, port = endpoint
        # A port that was typed may be the sender's own, or its --port, which is one below.
        ports = (
            range(port, port + 2) if port else range(group_port + 1, group_port + 1 + _USUAL_PORTS)
        )
        self.ports = [each for each in ports if each <= sockets.LAST_PORT] or [group_port]
        self._connect, self._aim, self._workers, self._emit = connect, aim, workers, emit
        self._hosts: list[Address] = []
        self._lookup: Future[list[Address]] | None = None
        self._lookup_due = -inf
        self._sockets: dict[Address, socket.socket] = {}
        self._told = False

    @property
    def news(self) -> bool:
        return self._lookup is not None and self._lookup.done()

    def sockets(self) -> list[socket.socket]:
        return list(self._sockets.values())

    def send(self, datagram: Buffer, address: Address) -> bool:
        """False if the address is not this sender's."""
        for target, sock in self._sockets.items():
            if target[:2] == address[:2]:
                sock.send(datagram)
                return True
        return False

    def tend(self, now: float) -> None:
        self._resolve(now)
        periods = {
            cast(Address, (host[0], port, *host[2:])): SLOW_ASK_PERIOD if later else ASK_PERIOD
            for later, port in enumerate(self.ports)
            for host in self._hosts
        }
        for address, sock in list(self._sockets.items()):
            with suppress(OSError):  # a connected socket keeps an address that the host has lost
                if address in periods and route_source(address) == sockets.own_address(sock):
                    continue
            self._sockets.pop(address).close()
        for address in periods.keys() - self._sockets.keys():
            with suppress(OSError):  # no route yet
                self._sockets[address] = self._connect(address)
        self._aim({to: period for to, period in periods.items() if to in self._sockets})

    def _resolve(self, now: float) -> None:
        if self._lookup and self._lookup.done():
            lookup, self._lookup = self._lookup, None
            try:
                # In a fixed order, because name servers shuffle theirs.
                self._hosts, self._told = sorted(lookup.result()), False
                self._lookup_due = now + _LOOKUP_PERIOD
            except (OSError, UnicodeError, TransferError) as error:
                self._lookup_due = now + _RETRY_PERIOD
                if not self._told:
                    self._told = True
                    message = f"cannot find {self.host}, and will keep trying: {describe(error)}"
                    self._emit(Notice("sender_unknown", message))
        if not self._lookup and now >= self._lookup_due:
            self._lookup = self._workers.submit(_look_up, self.host)

    def close(self) -> None:
        while self._sockets:
            self._sockets.popitem()[1].close()


class Feedback:
    """Sends by the socket that is connected to the address, if there is one."""

    def __init__(self, plain: socket.socket, direct: Direct | None) -> None:
        self._plain, self._direct = plain, direct

    def sendto(self, datagram: Buffer, address: Address, /) -> None:
        if not (self._direct and self._direct.send(datagram, address)):
            self._plain.sendto(datagram, address)
