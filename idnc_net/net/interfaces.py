"""The host's network interfaces, and which of them to use."""

import socket
import struct
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv6Address, ip_address

from idnc_net.errors import UsageError
from idnc_net.net import netlink
from idnc_net.protocol.wire.headers import Address

IPAddress = IPv4Address | IPv6Address
_ANY_PORT = 9
_IFF_UP, _IFF_LOOPBACK, _IFF_RUNNING, _IFF_MULTICAST = 0x1, 0x8, 0x40, 0x1000
# Linux gives every interface a route for ff00::/8 with this metric, which says nothing.
_AUTOMATIC_IPV6_ROUTE = 8, 256
# Addresses for documentation. Nothing is sent to them: looking them up finds the default routes.
_FAR_AWAY = ("2001:db8:ffff::1", "203.0.113.1")
# Asking for more links than this, one by one, is slower than listing all.
_FEW_LINKS = 64
_NAMES_SHOWN = 20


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


def _interface(link: netlink.Link, labelled: dict[str, str]) -> Interface:
    return Interface(
        link.name,
        link.number,
        link.mtu,
        tuple(labelled),
        up=bool(link.flags & _IFF_UP),
        carrier=bool(link.flags & _IFF_RUNNING),
        loopback=bool(link.flags & _IFF_LOOPBACK),
        multicast=bool(link.flags & _IFF_MULTICAST),
        labels=tuple(label or link.name for label in labelled.values()),
    )


def _labelled_addresses(group: IPAddress, index: int = 0) -> dict[int, dict[str, str]]:
    labelled: dict[int, dict[str, str]] = defaultdict(dict)
    for found, address, label in netlink.addresses(family_of(group), index):
        labelled[found][address] = label
    return labelled


def all_interfaces(group: IPAddress) -> list[Interface]:
    """Every interface, with its addresses of the group's family. Slow on a container host."""
    labelled = _labelled_addresses(group)
    return [_interface(link, labelled[link.number]) for link in netlink.links()]


def _addressed_interfaces(group: IPAddress) -> list[Interface]:
    labelled = _labelled_addresses(group)
    few = len(labelled) <= _FEW_LINKS
    links = filter(None, map(netlink.link, sorted(labelled))) if few else netlink.links()
    return [_interface(link, labelled[link.number]) for link in links if link.number in labelled]


def one_interface(group: IPAddress, name_or_index: str | int) -> Interface | None:
    link = netlink.link(name_or_index)
    return link and _interface(link, _labelled_addresses(group, link.number)[link.number])


def _interfaces_called(group: IPAddress, names: Iterable[str]) -> list[Interface]:
    return list(filter(None, (one_interface(group, name) for name in dict.fromkeys(names))))


def _address_named(interface: Interface, wanted: str) -> str | None:
    """The interface's address that is meant, in figures or by its label."""
    with suppress(ValueError):
        text, _, zone = wanted.partition("%")
        address = str(ip_address(text))
        return address if address in interface.addresses and zone in ("", interface.name) else None
    if wanted != interface.name and wanted in interface.labels:
        return interface.addresses[interface.labels.index(wanted)]
    return None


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
        f"{each.name} ({', '.join(each.addresses[:1]) or 'no address'})"
        for each in interfaces[:_NAMES_SHOWN]
    ) + ", ..." * (len(interfaces) > _NAMES_SHOWN)


def named_interface(group: IPAddress, wanted: str) -> Interface:
    if interface := one_interface(group, wanted):
        return interface
    for interface in _addressed_interfaces(group):
        if address := _address_named(interface, wanted):
            return replace(interface, named_address=address)
    raise NoInterfaceError(
        f"no interface is called or has the address {wanted}: {_listed(all_interfaces(group))}"
    )


def _fault(group: IPAddress, interface: Interface) -> str:
    if not interface.up:
        return "is down"
    return "" if interface.addresses else f"has no IPv{group.version} address"


def unusable_interfaces(group: IPAddress, wanted: Sequence[str]) -> dict[str, str]:
    """Why each named one cannot take part; without names, each that has a cable."""
    if not wanted:
        found = [each for each in all_interfaces(group) if each.carrier and each.multicast]
        return {each.name: fault for each in found if (fault := _fault(group, each))}
    faults = {each.name: _fault(group, each) for each in _interfaces_called(group, wanted)}
    return {name: fault for name in wanted if (fault := faults.get(name, "is gone"))}


def listening_interfaces(
    group: IPAddress, wanted: Sequence[str] = (), *, one_way: bool = False
) -> list[Interface]:
    """What a receiver should listen on now. Loopback serves senders that name it.

    One without a carrier is included, so that nothing is missed when its cable is back. A one-way
    receiver needs no address. But a port may have been left without one to keep its network away
    from this host, so it is used only if it is named, or if no other port has an address.
    """
    if wanted:
        named = _interfaces_called(group, wanted)
        return [each for each in named if each.up and (each.addresses or one_way)]

    def usable(interfaces: list[Interface]) -> list[Interface]:
        return [each for each in interfaces if each.up and (each.multicast or each.loopback)]

    found = usable(_addressed_interfaces(group))
    if one_way and all(each.loopback for each in found):
        return usable(all_interfaces(group))
    return found


def _routed_links(group: IPAddress) -> list[int]:
    """The link that the group is routed to, or for IPv6 the default routes' links."""
    route = netlink.route(str(group), as_configured=group.version == 6)
    routes = [route]
    if group.version == 6 and (not route or route[1:] == _AUTOMATIC_IPV6_ROUTE):
        # Among the automatic routes Linux takes the one that came up first, which a flap changes.
        routes = [netlink.route(address) for address in _FAR_AWAY]
    return [each.link for each in routes if each]


def _can_multicast(interface: Interface) -> bool:
    usable = interface.up and interface.carrier and bool(interface.addresses)
    return usable and interface.multicast and not interface.loopback


def sending_interface(group: IPAddress, wanted: str | None) -> Interface:
    """The named interface, else the routed one, else the only one, or for IPv6 the oldest."""
    if wanted:
        interface = named_interface(group, wanted)
        if fault := _fault(group, interface):
            raise NoInterfaceError(f"the interface {interface.name} {fault}")
        return interface
    for index in _routed_links(group):
        if (routed := one_interface(group, index)) and _can_multicast(routed):
            return routed
    candidates = list(filter(_can_multicast, _addressed_interfaces(group)))
    if not candidates:
        raise NoInterfaceError("no interface can multicast: bring one up, or try --interface lo")
    if len(candidates) == 1 or group.version == 6:
        return candidates[0]
    raise NoInterfaceError(
        f"no route leads to {group}; pick one with --interface: {_listed(candidates)}"
    )


def sending_interfaces(group: IPAddress, wanted: Sequence[str]) -> list[Interface]:
    """Each one once, however often and in whichever way it is named."""
    found: dict[int, Interface] = {}
    for name in list[str | None](wanted) or [None]:
        interface = sending_interface(group, name)
        other = found.get(interface.index, interface)
        first, second = (each.named_address or each.addresses[0] for each in (other, interface))
        if first != second:
            raise UsageError(
                f"{first} and {second} are both on {interface.name}, and a sender has one address "
                "on each interface: name one of them, or run a sender for each"
            )
        found[interface.index] = interface
    return list(found.values())
