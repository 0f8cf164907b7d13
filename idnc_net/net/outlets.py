"""A sender's sockets: one for each interface, and with `--unicast` one for each address family."""

import socket
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass

from idnc_net.errors import UsageError, describe
from idnc_net.net import sockets
from idnc_net.net.interfaces import Interface, IPAddress, all_interfaces, family_of, picked_source

_LOOPBACKS = {socket.AF_INET: "127.0.0.1", socket.AF_INET6: "::1"}


@dataclass(eq=False)
class Outlet:
    socket: socket.socket
    interface: Interface | None = None  # None if it serves unicast alone
    source: str = ""  # the address to multicast from, if the kernel's own choice will not do
    fixed: bool = False  # the user named that address, or the socket is bound to one
    picked: str | None = None  # the kernel's choice, when it was last judged

    @property
    def port(self) -> int:
        return int(self.socket.getsockname()[1])

    def follow_address(self, group: IPAddress, *, failing: bool = False) -> None:
        """Linux passes over an IPv4 address of link scope, and takes another interface's."""
        if not self.interface or self.fixed or group.version == 6:
            return
        picked = picked_source(group, self.interface)
        with suppress(OSError):
            for each in all_interfaces(group) if failing or picked != self.picked else ():
                if each.index == self.interface.index and each.addresses:
                    self.source = "" if picked in each.addresses else each.addresses[0]
                    self.picked = picked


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
    others = (each for each in _LOOPBACKS if each != family_of(group))
    for family in (family_of(group), *others):
        if family in listening:
            continue
        try:
            sock = sockets.serving_socket(family, _LOOPBACKS[family] if private else "", port, dscp)
            outlets.append(Outlet(resources.enter_context(sock)))
        except OSError as error:
            if not outlets:  # the other family may well be switched off
                raise UsageError(f"cannot serve unicast: {describe(error)}") from None
    for outlet in outlets:
        with suppress(OSError):
            sockets.report_local_address(outlet.socket)
    return outlets
