"""Asks Linux about its links, their addresses and their neighbours."""

import os
import socket
import struct
import sys
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import ip_address
from typing import NamedTuple

_RTM_GETLINK, _RTM_GETADDR, _RTM_GETNEIGH = 18, 22, 30
_NLMSG_ERROR, _NLMSG_DONE = 2, 3
_NLM_F_REQUEST, _NLM_F_MULTI, _NLM_F_DUMP = 1, 2, 0x300
_IFLA_ADDRESS, _IFLA_IFNAME, _IFLA_MTU = 1, 3, 4
_IFA_ADDRESS, _IFA_LOCAL, _IFA_LABEL = 1, 2, 3
_NDA_DST, _NDA_LLADDR = 1, 2
_MESSAGE, _ATTRIBUTE = struct.Struct("IHHII"), struct.Struct("HH")
# Each starts with a family and an interface. A link's flags follow.
_LINK, _ADDRESS, _NEIGHBOUR = map(struct.Struct, ("B3xiI4x", "B3xi", "B3xi4x"))
_LONGEST_ANSWER = 65536


class Link(NamedTuple):
    number: int
    name: str
    flags: int
    mtu: int
    hardware: bytes


def _parts(data: bytes, head: struct.Struct) -> Iterator[tuple[tuple[int, ...], bytes]]:
    """Messages and their attributes both start with their length, and are aligned to four."""
    at = 0
    while at + head.size <= len(data):
        fields = head.unpack_from(data, at)
        yield fields[1:], data[at + head.size : at + fields[0]]
        at += max(head.size, (fields[0] + 3) & ~3)


def _ask(
    kind: int, flags: int, body: bytes, head: struct.Struct
) -> Iterator[tuple[tuple[int, ...], dict[int, bytes]]]:
    """The head and the attributes of each entry in the answer."""
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as sock:
        sock.send(_MESSAGE.pack(_MESSAGE.size + len(body), kind, flags, 0, 0) + body)
        while True:
            answer = sock.recv(_LONGEST_ANSWER, socket.MSG_DONTWAIT)
            for (answer_kind, answer_flags, *_), entry in _parts(answer, _MESSAGE):
                if answer_kind in (_NLMSG_ERROR, _NLMSG_DONE):
                    if code := -int.from_bytes(entry[:4], sys.byteorder, signed=True):
                        raise OSError(code, os.strerror(code))
                    return
                attributes = {
                    key: value for (key,), value in _parts(entry[head.size :], _ATTRIBUTE)
                }
                yield head.unpack_from(entry), attributes
                if not answer_flags & _NLM_F_MULTI:
                    return


def _text(attribute: bytes) -> str:
    return os.fsdecode(attribute.rstrip(b"\0"))


def links() -> list[Link]:
    """The oldest first."""
    entries = _ask(_RTM_GETLINK, _NLM_F_REQUEST | _NLM_F_DUMP, bytes(_LINK.size), _LINK)
    return sorted(
        Link(
            index,
            _text(attributes[_IFLA_IFNAME]),
            flags,
            int.from_bytes(attributes[_IFLA_MTU], sys.byteorder),
            attributes.get(_IFLA_ADDRESS, b""),
        )
        for (_, index, flags), attributes in entries
    )


def addresses(family: int) -> Iterator[tuple[int, str, str]]:
    """Each one's link, figures and label. Only IPv4 has labels, which may be any word."""
    body = _ADDRESS.pack(family, 0)
    entries = _ask(_RTM_GETADDR, _NLM_F_REQUEST | _NLM_F_DUMP, body, _ADDRESS)
    for (found_family, index), attributes in entries:
        # On a point-to-point link, the second attribute is the other end's.
        packed = attributes.get(_IFA_LOCAL) or attributes.get(_IFA_ADDRESS)
        if packed and found_family == family:  # a kernel without that family lists the others
            yield index, socket.inet_ntop(family, packed), _text(attributes.get(_IFA_LABEL, b""))


def link_address(host: str, interface_index: int) -> bytes:
    """A neighbour's entry, if there is one. Linux answers from 5.0 on."""
    packed = ip_address(host).packed
    body = _NEIGHBOUR.pack(socket.AF_INET if len(packed) == 4 else socket.AF_INET6, interface_index)
    body += _ATTRIBUTE.pack(_ATTRIBUTE.size + len(packed), _NDA_DST) + packed
    with suppress(OSError):
        for _, attributes in _ask(_RTM_GETNEIGH, _NLM_F_REQUEST, body, _NEIGHBOUR):
            return attributes.get(_NDA_LLADDR, b"")
    return b""
