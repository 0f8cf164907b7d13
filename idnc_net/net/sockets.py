"""Sockets and their options. Linux's own options are optional extras."""

import errno
import os
import socket
import struct
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from ipaddress import ip_address

from idnc_net.errors import UsageError, describe
from idnc_net.net.interfaces import Interface, IPAddress, family_of
from idnc_net.protocol.wire.headers import MAX_DATAGRAM, Address

Control = Sequence[tuple[int, int, bytes]]

LINUX = sys.platform == "linux"
SO_SNDBUFFORCE, SO_RCVBUFFORCE, SO_TIMESTAMPNS, SO_RXQ_OVFL = 32, 33, 35, 40
_IP_MTU_DISCOVER, _IPV6_MTU_DISCOVER, _PMTUDISC_PROBE = 10, 23, 3
_IP_MULTICAST_ALL, _IPV6_MULTICAST_ALL = 49, 29
_MCAST_JOIN_GROUP, _MCAST_LEAVE_GROUP, _MCAST_JOIN_SOURCE_GROUP = 42, 45, 46
_SOCKADDR_STORAGE = 128
_IP_PKTINFO = 8
LAST_PORT = 65535

# Senders on one host take the first free port of this many, above the data port.
FEEDBACK_PORTS = 8
# Holds a burst of ACKs from the largest group, and a pass of data on its way to a slow link.
_SENDER_BUFFER = 2 << 20


def _try_option(sock: socket.socket, level: int, option: int, value: int) -> bool:
    with suppress(OSError):
        if LINUX:
            sock.setsockopt(level, option, value)
            return True
    return False


def _grow(sock: socket.socket, forced: int, plain: int, size: int) -> None:
    """Only root may pass the system's cap. Others silently get the cap."""
    if not _try_option(sock, socket.SOL_SOCKET, forced, size):
        sock.setsockopt(socket.SOL_SOCKET, plain, size)


def group_address(group: IPAddress, port: int, interface: Interface) -> Address:
    return (str(group), port) if group.version == 4 else (str(group), port, 0, interface.index)


def _new_socket(family: socket.AddressFamily) -> socket.socket:
    sock = socket.socket(family, socket.SOCK_DGRAM)
    sock.setblocking(False)
    if family == socket.AF_INET6:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
    return sock


def unicast_socket(group: IPAddress) -> socket.socket:
    return _new_socket(family_of(group))


def own_address(sock: socket.socket) -> str:
    return str(sock.getsockname()[0]).partition("%")[0]


def mark(sock: socket.socket, dscp: int) -> None:
    if sock.family == socket.AF_INET:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
    else:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, dscp << 2)


def serving_socket(
    family: socket.AddressFamily, host: str, port: int | None, dscp: int, scope: int = 0
) -> socket.socket:
    """A sender's socket, on the first free port above `port`, or on any for None."""
    sock = _new_socket(family)
    try:
        mark(sock, dscp)
        _grow(sock, SO_SNDBUFFORCE, socket.SO_SNDBUF, _SENDER_BUFFER)
        _grow(sock, SO_RCVBUFFORCE, socket.SO_RCVBUF, _SENDER_BUFFER)
        if family == socket.AF_INET:
            _try_option(sock, socket.IPPROTO_IP, _IP_MTU_DISCOVER, _PMTUDISC_PROBE)
        else:
            _try_option(sock, socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER, _PMTUDISC_PROBE)
        usual = range(port + 1, min(port + FEEDBACK_PORTS, LAST_PORT) + 1) if port else ()
        for own_port in (*usual, 0):
            try:
                sock.bind((host, own_port, *((0, scope) if family == socket.AF_INET6 else ())))
                break
            except OSError as error:
                if error.errno != errno.EADDRINUSE or not own_port:
                    raise
    except OSError:
        sock.close()
        raise
    return sock


def sending_socket(
    group: IPAddress,
    port: int | None,
    interface: Interface,
    source: str | None,
    ttl: int,
    dscp: int,
) -> socket.socket:
    """Data leaves from the port where ACKs are expected, so firewalls see one flow."""
    # A sender that was told to stay on loopback does not listen anywhere else.
    host = source or (interface.addresses[0] if interface.loopback else "")
    sock = None
    try:
        sock = serving_socket(family_of(group), host, port, dscp, interface.index)
        if group.version == 4:
            local = socket.inet_aton(source or interface.addresses[0])
            # By index alone, so that the address may change under a running transfer.
            request = struct.pack("8xi", interface.index) if LINUX else local
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, request)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
        else:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, interface.index)
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)
    except OSError as error:
        if sock:
            sock.close()
        raise UsageError(f"cannot send on {interface.name}: {describe(error)}") from None
    return sock


def report_local_address(sock: socket.socket) -> None:
    """Makes `receive_addressed` tell which of this host's addresses a datagram came to."""
    if sock.family == socket.AF_INET:
        _try_option(sock, socket.IPPROTO_IP, _IP_PKTINFO, 1)
    else:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)


def receive_addressed(sock: socket.socket) -> tuple[bytes, Address, str]:
    datagram, control, _, origin = sock.recvmsg(MAX_DATAGRAM, socket.CMSG_SPACE(20))
    for _, _, info in control:
        packed = info[4:8] if sock.family == socket.AF_INET else info[:16]
        return datagram, origin, socket.inet_ntop(sock.family, packed)
    return datagram, origin, ""


@lru_cache(64)
def from_address(source: str) -> Control:
    """What makes `sendmsg` use this address of the host. For "", the kernel picks one."""
    if not source or not LINUX:
        return ()
    address = ip_address(source)
    if address.version == 4:
        return ((socket.IPPROTO_IP, _IP_PKTINFO, struct.pack("4x4s4x", address.packed)),)
    return ((socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, struct.pack("16s4x", address.packed)),)


def prepare_for_data(sock: socket.socket, buffer_size: int) -> None:
    _grow(sock, SO_RCVBUFFORCE, socket.SO_RCVBUF, buffer_size // 2)  # the kernel doubles it
    _try_option(sock, socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    _try_option(sock, socket.SOL_SOCKET, SO_RXQ_OVFL, 1)


def connected_socket(sender: Address, buffer_size: int, dscp: int) -> socket.socket:
    """Requests and ACKs leave by it and data comes back by it, so NAT sees one flow."""
    sock = unicast_socket(ip_address(sender[0]))
    try:
        mark(sock, dscp)
        prepare_for_data(sock, buffer_size)
        sock.connect(sender)
    except OSError:
        sock.close()
        raise
    return sock


def _sockaddr(address: IPAddress) -> bytes:
    padding = 2 if address.version == 4 else 6  # the port, and IPv6's flow label
    start = struct.pack("H", family_of(address)) + bytes(padding) + address.packed
    return start.ljust(_SOCKADDR_STORAGE, b"\0")


def _level(group: IPAddress) -> int:
    return socket.IPPROTO_IP if group.version == 4 else socket.IPPROTO_IPV6


def group_socket(
    group: IPAddress, port: int, device: Interface | None, buffer_size: int
) -> socket.socket:
    """It hears the group once it has joined; with a `device`, only on that one."""
    sock = unicast_socket(group)
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        prepare_for_data(sock, buffer_size)
        everything = _IP_MULTICAST_ALL if group.version == 4 else _IPV6_MULTICAST_ALL
        _try_option(sock, _level(group), everything, 0)
        if device:
            with suppress(PermissionError):  # before Linux 5.7
                name = os.fsencode(device.name)
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name)
        sock.bind(group_address(group, port, device) if device else (str(group), port))
    except OSError:
        sock.close()
        raise
    return sock


def _group_request(group: IPAddress, index: int) -> bytes:
    return struct.pack("I0P", index) + _sockaddr(group)


def join(sock: socket.socket, group: IPAddress, index: int, source: IPAddress | None) -> None:
    option = _MCAST_JOIN_SOURCE_GROUP if source else _MCAST_JOIN_GROUP
    request = _group_request(group, index) + (_sockaddr(source) if source else b"")
    sock.setsockopt(_level(group), option, request)


def leave(sock: socket.socket, group: IPAddress, index: int) -> None:
    with suppress(OSError):
        sock.setsockopt(_level(group), _MCAST_LEAVE_GROUP, _group_request(group, index))
