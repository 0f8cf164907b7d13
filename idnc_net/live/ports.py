"""A publisher's sockets. They are made again when an interface has been replaced or has changed."""

import logging
import socket
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from idnc_net.errors import UsageError, describe
from idnc_net.events import Notice, Offered
from idnc_net.live.options import PublishOptions
from idnc_net.live.pump import Pump
from idnc_net.net import netlink, sockets
from idnc_net.net.interfaces import Interface, NoInterfaceError, family_of, sending_interfaces
from idnc_net.net.outlets import Outlet, open_outlets
from idnc_net.options import check_range
from idnc_net.protocol.sender.content import IP_AND_UDP, Route
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Buffer

_log = logging.getLogger(__name__)

# Bounds one turn of reading, so that a flood cannot stop the sending.
_READS_A_TURN = 64
_ETHERNET_MTU = 1500
# Listing the interfaces takes time. A changed route gives no notice, so one look in so many does.
_LOOKS_FOR_ROUTES = 5


class Ports:
    def __init__(
        self, options: PublishOptions, pump: Pump, hear: Callable[[Buffer, Route], None]
    ) -> None:
        self.groups: list[Route] = []
        self.block_size = 0
        self._options, self._pump, self._hear = options, pump, hear
        self._outlets: list[Outlet] = []
        self._shape: object = None
        self._resources = ExitStack()
        self._changes = netlink.Changes(family_of(options.address))
        self._looks = 0
        self._failing = self._complained = False

    def _find(self) -> list[Interface]:
        """With `--unicast` and no `--interface`, it is no fault to find none."""
        options = self._options
        try:
            return sending_interfaces(options.address, options.interfaces)
        except NoInterfaceError:
            if options.interfaces or not options.unicast:
                raise
            return []

    def _fitting_block_size(self, interfaces: list[Interface]) -> int:
        options = self._options
        around = IP_AND_UDP[options.address.version] + headers.BLOCK_OVERHEAD
        mtu = min((each.mtu for each in interfaces), default=headers.MAX_BLOCK_SIZE + around)
        largest = min(headers.MAX_BLOCK_SIZE, mtu - around)
        if largest < headers.MIN_BLOCK_SIZE:
            raise UsageError(f"the interface's MTU, {mtu}, is too small")
        check_range("block-size", options.block_size, headers.MIN_BLOCK_SIZE, largest)
        if options.unicast:  # a receiver may ask by either family
            around = IP_AND_UDP[6] + headers.BLOCK_OVERHEAD
        # Receivers join at any time, and nobody probes their paths for jumbo frames.
        return options.block_size or min(largest, _ETHERNET_MTU - around)

    def follow_network(self) -> None:
        """Raises UsageError if there is nowhere to send. Call it again later."""
        self._looks += 1
        usual = self._looks % _LOOKS_FOR_ROUTES == 0
        if not (self._changes.happened() or self._failing or usual or self._shape is None):
            return
        options, interfaces = self._options, self._find()
        shape = [(each.index, each.mtu, each.named_address) for each in interfaces]
        if shape == self._shape:
            for outlet in self._outlets:
                outlet.follow_address(options.address, failing=self._failing)
            self._failing = False
            return
        _log.debug("opening sockets for %s", shape)
        self.block_size = self._fitting_block_size(interfaces)
        self._close_sockets()
        self._outlets = open_outlets(
            self._resources,
            options.address,
            options.port,
            interfaces,
            ttl=options.ttl,
            dscp=options.dscp,
            unicast=options.unicast,
        )
        self._shape, self._complained = shape, False
        self.groups = [
            Route(sockets.group_address(options.address, options.port, interface), index)
            for index, interface in enumerate(interfaces)
        ]
        for index, outlet in enumerate(self._outlets):
            self._pump.watch([outlet.socket], partial(self._read, index))

    def announce(self) -> None:
        options = self._options
        for outlet in self._outlets[: len(self.groups) or 1]:
            interface = outlet.interface.name if outlet.interface else ""
            where = options.group, options.port, interface, outlet.port
            options.emit(Offered(options.name or "a live feed", *where, unicast=options.unicast))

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
