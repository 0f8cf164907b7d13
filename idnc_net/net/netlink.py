"""Two questions to Linux that no portable call answers. Elsewhere the answers are empty."""

import os
import socket
import struct
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import ip_address

_RTM_GETADDR, _RTM_GETNEIGH = 22, 30
_NLMSG_MIN_TYPE = 16  # lower types end an answer
_NLM_F_REQUEST, _NLM_F_MULTI, _NLM_F_DUMP = 1, 2, 0x300
_IFA_LABEL, _NDA_DST, _NDA_LLADDR = 3, 1, 2
_MESSAGE, _ATTRIBUTE = struct.Struct("IHHII"), struct.Struct("HH")
_ADDRESS, _NEIGHBOUR = struct.Struct("B3xi"), struct.Struct("B3xi4x")  # a family and an interface
_LONGEST_ANSWER = 65536


def _parts(data: bytes, head: struct.Struct) -> Iterator[tuple[tuple[int, ...], bytes]]:
    """Messages and their attributes both start with their length, and are aligned to four."""
    at = 0
    while at + head.size <= len(data):
        fields = head.unpack_from(data, at)
        yield fields[1:], data[at + head.size : at + fields[0]]
        at += max(head.size, (fields[0] + 3) & ~3)


def _ask(
    kind: int, flags: int, body: bytes, head: struct.Struct
) -> Iterator[tuple[int, dict[int, bytes]]]:
    """The interface and the attributes of each entry in the answer."""
    with (
        suppress(OSError, AttributeError),
        socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as sock,
    ):
        sock.send(_MESSAGE.pack(_MESSAGE.size + len(body), kind, flags, 0, 0) + body)
        while True:
            answer = sock.recv(_LONGEST_ANSWER, socket.MSG_DONTWAIT)
            for (answer_kind, answer_flags, *_), entry in _parts(answer, _MESSAGE):
                if answer_kind < _NLMSG_MIN_TYPE:
                    return
                attributes = {
                    key: value for (key,), value in _parts(entry[head.size :], _ATTRIBUTE)
                }
                yield head.unpack_from(entry)[1], attributes
                if not answer_flags & _NLM_F_MULTI:
                    return


def label_owners() -> dict[str, int]:
    """The interface of each IPv4 address's label, which may be any word."""
    body = _ADDRESS.pack(socket.AF_INET, 0)
    return {
        os.fsdecode(attributes.get(_IFA_LABEL, b"").rstrip(b"\0")): index
        for index, attributes in _ask(_RTM_GETADDR, _NLM_F_REQUEST | _NLM_F_DUMP, body, _ADDRESS)
    }


def link_address(host: str, interface_index: int) -> bytes:
    """A neighbour's entry, from Linux 5.0 on."""
    packed = ip_address(host).packed
    body = _NEIGHBOUR.pack(socket.AF_INET if len(packed) == 4 else socket.AF_INET6, interface_index)
    body += _ATTRIBUTE.pack(_ATTRIBUTE.size + len(packed), _NDA_DST) + packed
    entries = list(_ask(_RTM_GETNEIGH, _NLM_F_REQUEST, body, _NEIGHBOUR))
    return entries[0][1].get(_NDA_LLADDR, b"") if entries else b""
