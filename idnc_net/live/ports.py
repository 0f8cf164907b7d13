"""A publisher's sockets. They are made again when an interface has been replaced or has changed."""

import logging
import socket
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from idnc_net.errors import describe
from idnc_net.events import Notice
from idnc_net.live.pump import Pump
from idnc_net.net import netlink, sockets
from idnc_net.net.interfaces import family_of
from idnc_net.net.outlets import Outlet
from idnc_net.protocol.sender.content import Route
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.sending.setup import Setup

_log = logging.getLogger(__name__)

# Bounds one turn of reading, so that a flood cannot stop the sending.
_READS_A_TURN = 64
# Nobody probes a path by unicast. This fits Ethernet, whether by IPv4 or IPv6.
_UNICAST_BLOCK = 1380
# Listing the interfaces takes time. A changed route gives no notice, so one look in so many does.
_LOOKS_FOR_ROUTES = 5


class Ports:
    def __init__(self, setup: Setup, pump: Pump, hear: Callable[[Buffer, Route], None]) -> None:
        self.groups: list[Route] = []
        self.block_size = 0
        self._setup, self._options, self._pump, self._hear = setup, setup.options, pump, hear
        self._outlets: list[Outlet] = []
        self._shape: object = None
        self._resources = ExitStack()
        self._changes = netlink.LinkChanges(family_of(setup.options.address))
        self._looks = 0
        self._failing = self._complained = False

    def follow_network(self) -> None:
        """Raises UsageError if there is nowhere to send. Call it again later."""
        self._looks += 1
        usual = self._looks % _LOOKS_FOR_ROUTES == 0
        if not (self._changes.happened() or self._failing or usual or self._shape is None):
            return
        setup, options, interfaces = self._setup, self._options, self._setup.find_interfaces()
        shape = [(each.index, each.mtu, each.named_address) for each in interfaces]
        if shape == self._shape:
            for outlet in self._outlets:
                outlet.follow_address(options.address, failing=self._failing)
            self._failing = False
            return
        _log.debug("opening sockets for %s", shape)
        self._close_sockets()
        self._outlets = setup.open_outlets(self._resources, interfaces)
        self._shape, self._complained = shape, False
        groups = setup.groups(interfaces)
        self.groups = [group.route for group in groups]
        sizes = [group.block_size for group in groups] + [_UNICAST_BLOCK] * options.unicast
        self.block_size = options.block_size or min(sizes)
        for index, outlet in enumerate(self._outlets):
            self._pump.watch([outlet.socket], partial(self._read, index))

    def announce(self) -> None:
        self._setup.announce(self._options.name or "a live feed", self._outlets)

    def _read(self, index: int, sock: socket.socket) -> None:
        for _ in range(_READS_A_TURN):
            try:
                datagram, origin, local = sockets.receive_addressed(sock)
            except OSError:
                return
            self._hear(datagram, Route(origin, index, local))

    def send(self, datagram: Buffer, way: Route) -> None:
        """There is no queue: what cannot leave now is lost, and may be repaired."""
        if way.socket >= len(self._outlets):
            return
        outlet, to_group = self._outlets[way.socket], way in self.groups
        control = sockets.from_address(outlet.source if to_group else way.local)
        try:
            outlet.socket.sendmsg([datagram], control, 0, way.address)
        except OSError as error:
            self._failing = True
            if not self._complained:
                self._complained = True
                full = isinstance(error, BlockingIOError)
                cause = "the link is too slow for the feed" if full else describe(error)
                self._options.emit(Notice("send_error", f"cannot send, and will go on: {cause}"))

    def close(self) -> None:
        self._close_sockets()
        self._changes.close()

    def _close_sockets(self) -> None:
        self._pump.unwatch(outlet.socket for outlet in self._outlets)
        self._outlets, self.groups, self._shape = [], [], None
        self._resources.close()
