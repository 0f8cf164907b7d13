"""A sender's sockets: one for each interface, and with `--unicast` one for each address family."""

import socket
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from ipaddress import ip_address

from idnc_net.errors import UsageError, describe
from idnc_net.net import sockets
from idnc_net.net.interfaces import Interface, IPAddress, family_of, own_source


@dataclass
class Outlet:
    socket: socket.socket
    interface: Interface | None = None  # None if it serves unicast alone
    source: str = ""  # the address to multicast from, if the kernel's own choice will not do
    fixed: bool = False  # the user named that address, or the socket is bound to one

    @property
    def port(self) -> int:
        return int(self.socket.getsockname()[1])

    def follow_address(self, group: IPAddress) -> None:
        if self.interface and not self.fixed:
            self.source = own_source(group, self.interface)


def open_outlets(
    resources: ExitStack,
    group: IPAddress,
    port: int | None,
    interfaces: Sequence[Interface],
    *,
    ttl: int,
    dscp: int,
    unicast: bool,
) -> list[Outlet]:
    """The first ones are those of `interfaces`, in order."""
    outlets = []
    for interface in interfaces:
        # Those who ask directly may come to any address.
        bound = None if unicast and not interface.loopback else interface.named_address
        sock = sockets.sending_socket(group, port, interface, bound, ttl, dscp)
        named = interface.named_address
        source, fixed = "" if bound else named or "", bool(named) or interface.loopback
        outlets.append(Outlet(resources.enter_context(sock), interface, source, fixed))
        outlets[-1].follow_address(group)
    if not unicast:
        return outlets
    private = bool(interfaces) and all(interface.loopback for interface in interfaces)
    listening = {family_of(group) for interface in interfaces if private or not interface.loopback}
    for loopback in sorted(
        ("127.0.0.1", "::1"), key=lambda a: ip_address(a).version != group.version
    ):
        family = family_of(ip_address(loopback))
        if family in listening:
            continue
        try:
            sock = sockets.serving_socket(family, loopback if private else "", port, dscp)
            outlets.append(Outlet(resources.enter_context(sock)))
        except OSError as error:
            if not outlets:  # the other family may well be switched off
                raise UsageError(f"cannot serve unicast: {describe(error)}") from None
    for outlet in outlets:
        with suppress(OSError):
            sockets.report_local_address(outlet.socket)
    return outlets
