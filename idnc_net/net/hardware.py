"""What tells this machine from its clones, and a neighbour from its own."""

import os
import socket
import time
from contextlib import suppress
from hashlib import blake2b
from ipaddress import ip_address

from idnc_net.net import netlink
from idnc_net.net.interfaces import family_of, route_source
from idnc_net.protocol.wire.headers import Address
from idnc_net.protocol.wire.messages import MARK_SIZE

_SO_NETNS_COOKIE = 71
# Listing a container host's interfaces is slow, and anyone can make a receiver join.
_FRESH_SECONDS = 2.0
# Tunnels show an IP address in the place of a hardware address: 4 or 16 bytes.
_HARDWARE_SIZES = (6, 8, 20)


def _is_hardware(address: bytes) -> bool:
    return len(address) in _HARDWARE_SIZES and any(address)


def _hardware_addresses() -> dict[int, bytes]:
    """By interface, the oldest first: real ones exist before bridges and containers do."""
    with suppress(OSError):
        return {
            each.number: each.hardware for each in netlink.links() if _is_hardware(each.hardware)
        }
    return {}


def _hardware_behind(source: str) -> list[bytes]:
    """That of the interface with this address. A tunnel has none, so the oldest one stands in."""
    hardware = _hardware_addresses()
    with suppress(OSError, ValueError):
        for index, address, _ in netlink.addresses(family_of(ip_address(source))):
            if address == source and index in hardware:
                return [hardware[index]]
    return list(hardware.values())[:1]


def _boot() -> bytes:
    """The same within one network namespace until the kernel restarts."""
    try:
        with open("/proc/sys/kernel/random/boot_id", "rb") as file:
            boot = file.read()
        with suppress(OSError), socket.socket(socket.AF_UNIX) as sock:
            return boot + sock.getsockopt(socket.SOL_SOCKET, _SO_NETNS_COOKIE, 8)
        return boot + os.readlink("/proc/self/ns/net").encode()
    except OSError:
        return os.urandom(16)


class Marks:
    """Digests of this machine and an output. They show neither a path nor a hardware address."""

    def __init__(self, output: bytes | None) -> None:
        """None is a pipe, which no restarted receiver carries on."""
        self._output = output or b""
        self._by_source: dict[str, tuple[bytes, ...]] = {}
        self._fresh_until = 0.0
        # Clones of a running virtual machine share its boot, but get hardware of their own.
        first = next(iter(_hardware_addresses().values()), b"")
        self._boot = self._mark(_boot() + first if output else os.urandom(16))

    def _mark(self, machine: bytes) -> bytes:
        return blake2b(ascii((machine, self._output)).encode(), digest_size=MARK_SIZE).digest()

    def toward(self, sender: Address) -> tuple[bytes, ...]:
        """Only the interface that leads to the sender counts: clones' bridges may be alike."""
        source = ""
        with suppress(OSError):
            source = route_source(sender)
        if time.monotonic() > self._fresh_until:
            self._by_source, self._fresh_until = {}, time.monotonic() + _FRESH_SECONDS
        if source not in self._by_source:
            self._by_source[source] = (self._boot, *map(self._mark, _hardware_behind(source)))
        return self._by_source[source]


def neighbour(host: str, interface_index: int) -> bytes:
    """A host's hardware address, if the kernel has it on that link."""
    address = netlink.link_address(host, interface_index)
    return address if _is_hardware(address) else b""
