"""What tells this machine from its clones, and a neighbour from its own."""

import os
import socket
import struct
from contextlib import suppress
from hashlib import blake2b
from ipaddress import ip_address
from pathlib import Path

import psutil

from idnc_net.net.interfaces import all_interfaces, route_source
from idnc_net.protocol.wire.headers import Address
from idnc_net.protocol.wire.messages import MARK_SIZE

_SO_NETNS_COOKIE = 71
_RTM_NEWNEIGH, _RTM_GETNEIGH, _NLM_F_REQUEST = 28, 30, 1
_NDA_DST, _NDA_LLADDR = 1, 2
_MESSAGE, _NEIGHBOUR, _ATTRIBUTE = map(struct.Struct, ("IHHII", "BxxxiHBB", "HH"))
# Tunnels show an IP address in the place of a hardware address: 4 or 16 bytes.
_HARDWARE_SIZES = (6, 8, 20)


def _is_hardware(address: bytes) -> bool:
    return len(address) in _HARDWARE_SIZES and any(address)


def _hardware_addresses() -> dict[str, bytes]:
    """By interface, the oldest first: real ones exist before bridges and containers do."""
    found = []
    with suppress(OSError):
        for name, addresses in psutil.net_if_addrs().items():
            for each in addresses:
                with suppress(OSError, ValueError):
                    address = bytes.fromhex(each.address.replace(":", ""))
                    if each.family == psutil.AF_LINK and _is_hardware(address):
                        found.append((socket.if_nametoindex(name), name, address))
    return {name: address for _, name, address in sorted(found)}


def _boot() -> bytes:
    """The same within one network namespace until the kernel restarts."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_bytes()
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
        # Clones of a running virtual machine share its boot, but get hardware of their own.
        first = next(iter(_hardware_addresses().values()), b"")
        self._boot = self._mark(_boot() + first if output else os.urandom(16))

    def _mark(self, machine: bytes) -> bytes:
        return blake2b(ascii((machine, self._output)).encode(), digest_size=MARK_SIZE).digest()

    def toward(self, sender: Address) -> tuple[bytes, ...]:
        """Only the interface that leads to the sender counts: clones' bridges may be alike."""
        addresses = _hardware_addresses()
        if not addresses:
            return (self._boot,)
        address = next(iter(addresses.values()))
        with suppress(OSError):
            source = route_source(sender)
            for interface in all_interfaces(ip_address(source)):
                if source in interface.addresses:
                    address = addresses.get(interface.name, address)
        return self._boot, self._mark(address)


def neighbour(host: str, interface_index: int) -> bytes:
    """A host's hardware address, if the kernel (Linux 5.0 or later) has it on that link."""
    with suppress(OSError, AttributeError, ValueError, struct.error):
        packed = ip_address(host).packed
        family = socket.AF_INET if len(packed) == 4 else socket.AF_INET6
        body = _NEIGHBOUR.pack(family, interface_index, 0, 0, 0)
        body += _ATTRIBUTE.pack(_ATTRIBUTE.size + len(packed), _NDA_DST) + packed
        head = _MESSAGE.pack(_MESSAGE.size + len(body), _RTM_GETNEIGH, _NLM_F_REQUEST, 0, 0)
        with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as sock:
            sock.send(head + body)
            answer = sock.recv(4096, socket.MSG_DONTWAIT)
        at = _MESSAGE.size + _NEIGHBOUR.size
        while _MESSAGE.unpack_from(answer)[1] == _RTM_NEWNEIGH and at < len(answer):
            length, kind = _ATTRIBUTE.unpack_from(answer, at)
            value = answer[at + _ATTRIBUTE.size : at + length]
            if kind == _NDA_LLADDR and _is_hardware(value):
                return value
            at += max(_ATTRIBUTE.size, length + 3 & ~3)
    return b""
