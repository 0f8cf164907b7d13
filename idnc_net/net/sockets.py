"""Multicast sockets and their options. Linux's own options are optional extras."""

import errno
import socket
import struct
import sys
from contextlib import suppress

from idnc_net.errors import UsageError, describe
from idnc_net.net.interfaces import Interface, IPAddress, family_of
from idnc_net.protocol.wire.headers import Address

LINUX = sys.platform == "linux"
SO_SNDBUFFORCE, SO_RCVBUFFORCE, SO_TIMESTAMPNS, SO_RXQ_OVFL = 32, 33, 35, 40
_IP_MTU_DISCOVER, _IPV6_MTU_DISCOVER, _PMTUDISC_PROBE = 10, 23, 3
_IP_MULTICAST_ALL, _IPV6_MULTICAST_ALL = 49, 29
_MCAST_JOIN_GROUP, _MCAST_LEAVE_GROUP, _MCAST_JOIN_SOURCE_GROUP = 42, 45, 46
_SOCKADDR_STORAGE = 128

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


def unicast_socket(group: IPAddress) -> socket.socket:
    sock = socket.socket(family_of(group), socket.SOCK_DGRAM)
    sock.setblocking(False)
    if group.version == 6:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
    return sock


def mark(sock: socket.socket, dscp: int) -> None:
    if sock.family == socket.AF_INET:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
    else:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, dscp << 2)


def sending_socket(
    group: IPAddress, port: int, interface: Interface, source: str | None, ttl: int, dscp: int
) -> socket.socket:
    """Data leaves from the port where ACKs are expected, so firewalls see one flow."""
    sock = unicast_socket(group)
    try:
        mark(sock, dscp)
        _grow(sock, SO_SNDBUFFORCE, socket.SO_SNDBUF, _SENDER_BUFFER)
        _grow(sock, SO_RCVBUFFORCE, socket.SO_RCVBUF, _SENDER_BUFFER)
        if group.version == 4:
            local = socket.inet_aton(source or interface.addresses[0])
            # By index alone, so that the address may change under a running transfer.
            request = struct.pack("8xi", interface.index) if LINUX else local
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, request)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
            _try_option(sock, socket.IPPROTO_IP, _IP_MTU_DISCOVER, _PMTUDISC_PROBE)
        else:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, interface.index)
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)
            _try_option(sock, socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER, _PMTUDISC_PROBE)
        # A sender that was told to stay on loopback does not listen anywhere else.
        host = source or (interface.addresses[0] if interface.loopback else "")
        scope = (0, interface.index) if group.version == 6 else ()
        for feedback_port in (*range(port + 1, min(port + 1 + FEEDBACK_PORTS, 65536)), 0):
            try:
                sock.bind((host, feedback_port, *scope))
                break
            except OSError as error:
                if error.errno != errno.EADDRINUSE or not feedback_port:
                    raise
    except OSError as error:
        sock.close()
        raise UsageError(f"cannot send on {interface.name}: {describe(error)}") from None
    return sock


def _sockaddr(address: IPAddress) -> bytes:
    padding = 2 if address.version == 4 else 6  # the port, and IPv6's flow label
    start = struct.pack("H", family_of(address)) + bytes(padding) + address.packed
    return start.ljust(_SOCKADDR_STORAGE, b"\0")


class Membership:
    """A socket that hears one group on one interface."""

    def __init__(
        self, group: IPAddress, port: int, interface: Interface, source: IPAddress | None, size: int
    ) -> None:
        self._level = socket.IPPROTO_IP if group.version == 4 else socket.IPPROTO_IPV6
        self._group = struct.pack("I0P", interface.index) + _sockaddr(group)
        self._source = _sockaddr(source) if source else b""
        sock = self.socket = unicast_socket(group)
        try:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            _grow(sock, SO_RCVBUFFORCE, socket.SO_RCVBUF, size // 2)  # the kernel doubles it
            _try_option(sock, socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
            _try_option(sock, socket.SOL_SOCKET, SO_RXQ_OVFL, 1)
            everything = _IP_MULTICAST_ALL if group.version == 4 else _IPV6_MULTICAST_ALL
            _try_option(sock, self._level, everything, 0)
            if group.version == 6 and LINUX:
                # IPv6 does not match a membership's interface. Kernels before 5.7 refuse this.
                with suppress(PermissionError):
                    name = interface.name.encode(errors="surrogateescape")
                    sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name)
            sock.bind(group_address(group, port, interface))
            self._join()
        except OSError:
            sock.close()
            raise

    def _join(self) -> None:
        option = _MCAST_JOIN_SOURCE_GROUP if self._source else _MCAST_JOIN_GROUP
        self.socket.setsockopt(self._level, option, self._group + self._source)

    def renew(self) -> None:
        """Leave and join again. The kernel then reports it, which reminds a forgetful switch."""
        with suppress(OSError):
            self.socket.setsockopt(self._level, _MCAST_LEAVE_GROUP, self._group)
        self._join()
