"""Asks Linux about its links, their addresses, routes and neighbours."""

import errno
import os
import socket
import struct
import sys
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import ip_address
from typing import NamedTuple

_RTM_GETLINK, _RTM_GETADDR, _RTM_GETROUTE, _RTM_GETNEIGH = 18, 22, 26, 30
_NLMSG_ERROR, _NLMSG_DONE = 2, 3
_NLM_F_REQUEST, _NLM_F_MULTI, _NLM_F_DUMP_INTR, _NLM_F_DUMP = 1, 2, 0x10, 0x300
_SOL_NETLINK, _NETLINK_GET_STRICT_CHK = 270, 12
_RTMGRP_LINK, _RTMGRP_IFADDR = 1, {socket.AF_INET: 0x10, socket.AF_INET6: 0x100}
_IFLA_ADDRESS, _IFLA_IFNAME, _IFLA_MTU = 1, 3, 4
_IFA_ADDRESS, _IFA_LOCAL, _IFA_LABEL = 1, 2, 3
_RTA_DST, _RTA_OIF, _RTA_PRIORITY, _RTM_F_FIB_MATCH = 1, 4, 6, 0x2000
_NDA_DST, _NDA_LLADDR = 1, 2
_MESSAGE, _ATTRIBUTE = struct.Struct("IHHII"), struct.Struct("HH")
# Each starts with a family and an interface. A link's flags follow.
_LINK, _ADDRESS, _NEIGHBOUR = map(struct.Struct, ("B3xiI4x", "B3xi", "B3xi4x"))
_ROUTE = struct.Struct("BB6xI")  # a family, the length of the prefix, flags
_LONGEST_ANSWER = 65536
_LONGEST_NAME = 15
# A list that changed while it was read may lack entries, so it is read again.
_DUMP_ATTEMPTS = 5
# The kernel queues a few hundred notices. More are dropped, which counts as a change too.
_NOTICES_AT_ONCE = 1000


class Link(NamedTuple):
    number: int
    name: str
    flags: int
    mtu: int
    hardware: bytes


class RouteMatch(NamedTuple):
    link: int
    prefix_length: int
    metric: int


def _parts(data: bytes, head: struct.Struct) -> Iterator[tuple[tuple[int, ...], bytes]]:
    """Messages and their attributes both start with their length, and are aligned to four."""
    at = 0
    while at + head.size <= len(data):
        fields = head.unpack_from(data, at)
        yield fields[1:], data[at + head.size : at + fields[0]]
        at += max(head.size, (fields[0] + 3) & ~3)


def _attribute(key: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), key) + value + bytes(-len(value) % 4)


def _attributes(entry: bytes, head: struct.Struct, *keys: int) -> list[bytes]:
    """b"" for each that is missing. A link has dozens, so the search ends once all are found."""
    found = {}
    for (key,), value in _parts(entry[head.size :], _ATTRIBUTE):
        if key in keys:
            found[key] = value
            if len(found) == len(keys):
                break
    return [found.get(key, b"") for key in keys]


def _open() -> socket.socket:
    return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)


def _ask(kind: int, body: bytes, flags: int = 0) -> tuple[list[bytes], bool]:
    """The entries of the answer, and whether nothing changed while it was given."""
    entries, whole = list[bytes](), True
    with _open() as sock:
        with suppress(OSError):  # from Linux 4.20 on, it then lists only the link that is named
            sock.setsockopt(_SOL_NETLINK, _NETLINK_GET_STRICT_CHK, 1)
        head = _MESSAGE.pack(_MESSAGE.size + len(body), kind, _NLM_F_REQUEST | flags, 0, 0)
        sock.send(head + body)
        while True:
            answer = sock.recv(_LONGEST_ANSWER, socket.MSG_DONTWAIT)
            for (answer_kind, answer_flags, *_), entry in _parts(answer, _MESSAGE):
                whole = whole and not answer_flags & _NLM_F_DUMP_INTR
                if answer_kind in (_NLMSG_ERROR, _NLMSG_DONE):
                    if code := -int.from_bytes(entry[:4], sys.byteorder, signed=True):
                        raise OSError(code, os.strerror(code))
                    return entries, whole
                entries.append(entry)
                if not answer_flags & _NLM_F_MULTI:
                    return entries, whole


def _list(kind: int, body: bytes, flags: int = _NLM_F_DUMP) -> list[bytes]:
    """Where the changes never pause, every attempt's entries, the newest last."""
    seen = []
    for _ in range(_DUMP_ATTEMPTS):
        try:
            entries, whole = _ask(kind, body, flags)
        except OSError as error:
            if error.errno == errno.ENODEV:
                return []
            raise
        if whole:
            return entries
        seen += entries
    return seen


def _text(attribute: bytes) -> str:
    return os.fsdecode(attribute.rstrip(b"\0"))


def _number(attribute: bytes) -> int:
    return int.from_bytes(attribute, sys.byteorder)


def _link(entry: bytes) -> Link:
    _, index, flags = _LINK.unpack_from(entry)
    name, mtu, hardware = _attributes(entry, _LINK, _IFLA_IFNAME, _IFLA_MTU, _IFLA_ADDRESS)
    return Link(index, _text(name), flags, _number(mtu), hardware)


def links() -> list[Link]:
    """The oldest first."""
    found = map(_link, _list(_RTM_GETLINK, bytes(_LINK.size)))
    return sorted({each.number: each for each in found}.values())


def link(name_or_index: str | int) -> Link | None:
    if isinstance(name_or_index, int):
        body = _LINK.pack(0, name_or_index, 0)
    else:
        try:
            name = os.fsencode(name_or_index)[:_LONGEST_NAME]
        except UnicodeError:
            return None
        body = bytes(_LINK.size) + _attribute(_IFLA_IFNAME, name + b"\0")
    found = next(map(_link, _list(_RTM_GETLINK, body, 0)), None)
    # For the label `eth0:1`, the kernel answers with eth0.
    return found if found and name_or_index in (found.number, found.name) else None


def addresses(family: int, index: int = 0) -> Iterator[tuple[int, str, str]]:
    """Each one's link, figures and label. Only IPv4 has labels, which may be any word."""
    for entry in _list(_RTM_GETADDR, _ADDRESS.pack(family, index)):
        found_family, found_index = _ADDRESS.unpack_from(entry)
        if found_family == family and index in (0, found_index):  # old kernels list the others too
            local, peer, label = _attributes(entry, _ADDRESS, _IFA_LOCAL, _IFA_ADDRESS, _IFA_LABEL)
            # Where both are given, the second is the other end of a point-to-point link.
            if packed := local or peer:
                yield found_index, socket.inet_ntop(family, packed), _text(label)


def _family_and_packed(host: str) -> tuple[int, bytes]:
    packed = ip_address(host).packed
    return socket.AF_INET if len(packed) == 4 else socket.AF_INET6, packed


def route(host: str, *, as_configured: bool = False) -> RouteMatch | None:
    """Where a packet to `host` would leave. `as_configured` gives the table's own entry."""
    family, packed = _family_and_packed(host)
    body = _ROUTE.pack(family, 8 * len(packed), _RTM_F_FIB_MATCH * as_configured)
    with suppress(OSError):
        for entry in _list(_RTM_GETROUTE, body + _attribute(_RTA_DST, packed), 0):
            index, metric = map(_number, _attributes(entry, _ROUTE, _RTA_OIF, _RTA_PRIORITY))
            return RouteMatch(index, _ROUTE.unpack_from(entry)[1], metric)
    return None


def link_address(host: str, interface_index: int) -> bytes:
    """A neighbour's entry, if there is one. Linux answers from 5.0 on."""
    family, packed = _family_and_packed(host)
    body = _NEIGHBOUR.pack(family, interface_index) + _attribute(_NDA_DST, packed)
    with suppress(OSError):
        for entry in _list(_RTM_GETNEIGH, body, 0):
            return _attributes(entry, _NEIGHBOUR, _NDA_LLADDR)[0]
    return b""


class LinkChanges:
    """Tells whether any link or address has changed, which is far cheaper than listing them."""

    def __init__(self, family: socket.AddressFamily) -> None:
        self._socket = None
        with suppress(OSError), _open() as sock:
            sock.bind((0, _RTMGRP_LINK | _RTMGRP_IFADDR[family]))
            self._socket = sock.dup()

    def happened(self) -> bool:
        """Since the last call. In doubt, True."""
        for count in range(_NOTICES_AT_ONCE):
            try:
                if not self._socket:
                    break
                self._socket.recv(1, socket.MSG_DONTWAIT)
            except BlockingIOError:
                return count > 0
            except OSError:
                continue
        return True

    def close(self) -> None:
        if self._socket:
            self._socket.close()
