"""The host's network interfaces, and which of them to use."""

import socket
import struct
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv6Address, ip_address

from idnc_net.errors import UsageError
from idnc_net.net import netlink
from idnc_net.protocol.wire.headers import Address

IPAddress = IPv4Address | IPv6Address
_ANY_PORT = 9
_IFF_UP, _IFF_LOOPBACK, _IFF_RUNNING, _IFF_MULTICAST = 0x1, 0x8, 0x40, 0x1000


class NoInterfaceError(UsageError):
    """The network is not as the settings need it. That may change."""


@dataclass(frozen=True)
class Interface:
    name: str
    index: int
    mtu: int
    addresses: tuple[str, ...]
    up: bool
    carrier: bool
    loopback: bool
    multicast: bool
    labels: tuple[str, ...] = ()  # of each address: `eth0`, or such as `eth0:1`
    named_address: str | None = None  # the one by which the user picked this interface


def family_of(address: IPAddress) -> socket.AddressFamily:
    return socket.AF_INET if address.version == 4 else socket.AF_INET6


def all_interfaces(group: IPAddress) -> list[Interface]:
    """Every interface, with its addresses of the group's family."""
    labelled: dict[int, dict[str, str]] = defaultdict(dict)
    for index, address, label in netlink.addresses(family_of(group)):
        labelled[index][address] = label
    return [
        Interface(
            name,
            index,
            mtu,
            tuple(labelled[index]),
            up=bool(flags & _IFF_UP),
            carrier=bool(flags & _IFF_RUNNING),
            loopback=bool(flags & _IFF_LOOPBACK),
            multicast=bool(flags & _IFF_MULTICAST),
            labels=tuple(label or name for label in labelled[index].values()),
        )
        for index, name, flags, mtu, _ in netlink.links()
    ]


def _address_named(interface: Interface, wanted: str) -> str | None:
    """The interface's address that is meant, in figures or by its label."""
    with suppress(ValueError):
        text, _, zone = wanted.partition("%")
        address = str(ip_address(text))
        return address if address in interface.addresses and zone in ("", interface.name) else None
    if wanted != interface.name and wanted in interface.labels:
        return interface.addresses[interface.labels.index(wanted)]
    return None


def _matches(interface: Interface, wanted: str) -> bool:
    return interface.name == wanted or _address_named(interface, wanted) is not None


def route_source(destination: Address, interface: Interface | None = None) -> str:
    """The address that the kernel would send from. Nothing is sent: it only looks the route up."""
    with socket.socket(family_of(ip_address(destination[0])), socket.SOCK_DGRAM) as probe:
        if interface:
            request = struct.pack("8xi", interface.index)
            probe.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, request)
        probe.connect(destination)
        return str(probe.getsockname()[0]).partition("%")[0]


def picked_source(group: IPAddress, interface: Interface) -> str:
    """The address that Linux would multicast from. It may be another interface's."""
    with suppress(OSError):
        return route_source((str(group), _ANY_PORT), interface)
    return ""


def _listed(interfaces: list[Interface]) -> str:
    return ", ".join(
        f"{each.name} ({', '.join(each.addresses[:1]) or 'no address'})" for each in interfaces
    )


def named_interface(group: IPAddress, wanted: str) -> Interface:
    interfaces = all_interfaces(group)
    for interface in interfaces:
        if _matches(interface, wanted):
            return replace(interface, named_address=_address_named(interface, wanted))
    raise NoInterfaceError(
        f"no interface is called or has the address {wanted}: {_listed(interfaces)}"
    )


def listening_interfaces(group: IPAddress, wanted: Sequence[str] = ()) -> list[Interface]:
    """What a receiver should listen on now. Loopback serves senders that name it.

    One without a carrier is included, so that nothing is missed when its cable is back.
    """
    return [
        each
        for each in all_interfaces(group)
        if each.up
        and each.addresses
        and (each.name in wanted if wanted else each.multicast or each.loopback)
    ]


def sending_interface(group: IPAddress, wanted: str | None) -> Interface:
    """The named interface, else the one that the group is routed to, else the only one."""
    if wanted:
        interface = named_interface(group, wanted)
        if not interface.up or not interface.addresses:
            problem = f"has no IPv{group.version} address" if interface.up else "is down"
            raise NoInterfaceError(f"the interface {interface.name} {problem}")
        return interface
    candidates = [
        each for each in listening_interfaces(group) if each.carrier and not each.loopback
    ]
    with suppress(OSError):
        source = route_source((str(group), _ANY_PORT))
        for interface in candidates:
            if source in interface.addresses:
                return interface
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        raise NoInterfaceError("no interface can multicast: bring one up, or try --interface lo")
    raise NoInterfaceError(
        f"no route leads to {group}; pick one with --interface: {_listed(candidates)}"
    )


def sending_interfaces(group: IPAddress, wanted: Sequence[str]) -> list[Interface]:
    """Each one once, however often and in whichever way it is named."""
    found = [sending_interface(group, name) for name in wanted] or [sending_interface(group, None)]
    return list({interface.index: interface for interface in found}.values())
