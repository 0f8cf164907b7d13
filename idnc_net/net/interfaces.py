"""The host's network interfaces, and which of them to use."""

import socket
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, ip_address

import psutil

from idnc_net.errors import UsageError

IPAddress = IPv4Address | IPv6Address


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


def family_of(address: IPAddress) -> socket.AddressFamily:
    return socket.AF_INET if address.version == 4 else socket.AF_INET6


def all_interfaces(group: IPAddress) -> list[Interface]:
    """Every interface, with its addresses of the group's family."""
    addresses, interfaces = psutil.net_if_addrs(), []
    for name, status in psutil.net_if_stats().items():
        own = [each.address for each in addresses.get(name, []) if each.family == family_of(group)]
        flags = status.flags.split(",")
        with suppress(OSError):  # it has just vanished
            interfaces.append(
                Interface(
                    name,
                    socket.if_nametoindex(name),
                    status.mtu,
                    tuple(address.partition("%")[0] for address in own),
                    "up" in flags,
                    "running" in flags,
                    "loopback" in flags,
                    "multicast" in flags,
                )
            )
    return interfaces


def _matches(interface: Interface, wanted: str) -> bool:
    with suppress(ValueError):
        address, _, zone = wanted.partition("%")
        return str(ip_address(address)) in interface.addresses and zone in ("", interface.name)
    return interface.name == wanted


def _listed(interfaces: list[Interface]) -> str:
    return ", ".join(
        f"{each.name} ({', '.join(each.addresses[:1]) or 'no address'})" for each in interfaces
    )


def named_interface(group: IPAddress, wanted: str) -> Interface:
    interfaces = all_interfaces(group)
    for interface in interfaces:
        if _matches(interface, wanted):
            return interface
    raise UsageError(f"no interface is called or has the address {wanted}: {_listed(interfaces)}")


def listening_interfaces(group: IPAddress, wanted: str | None) -> list[Interface]:
    """What a receiver should listen on now. Loopback serves senders that name it.

    One without a carrier is included, so that nothing is missed when its cable is back.
    """
    return [
        each
        for each in all_interfaces(group)
        if each.up
        and each.addresses
        and (_matches(each, wanted) if wanted else each.multicast or each.loopback)
    ]


def sending_interface(group: IPAddress, wanted: str | None) -> Interface:
    """The named interface, else the one that the group is routed to, else the only one."""
    if wanted:
        interface = named_interface(group, wanted)
        if not interface.up or not interface.addresses:
            problem = f"has no IPv{group.version} address" if interface.up else "is down"
            raise UsageError(f"the interface {interface.name} {problem}")
        return interface
    candidates = [
        each for each in listening_interfaces(group, None) if each.carrier and not each.loopback
    ]
    with suppress(OSError), socket.socket(family_of(group), socket.SOCK_DGRAM) as probe:
        probe.connect((str(group), 9))  # sends nothing: it only looks the route up
        for interface in candidates:
            if _matches(interface, probe.getsockname()[0]):
                return interface
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        raise UsageError("no interface can multicast: bring one up, or try --interface lo")
    raise UsageError(f"no route leads to {group}; pick one with --interface: {_listed(candidates)}")
