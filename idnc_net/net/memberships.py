"""The sockets by which a receiver is a member of its group, on any number of interfaces.

A container host has more interfaces than a process has descriptors, so memberships share sockets.
An IPv4 socket hears the group on the interfaces that it has joined, and holds about 20. An IPv6
socket hears it on every interface, wherever it has joined: so only the first is read, and the
others just hold memberships. Where that would hear too much, or the group's address needs an
interface, each IPv6 membership has a socket that is bound to its interface.
"""

import errno
import logging
import resource
import socket
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from idnc_net.errors import describe
from idnc_net.net import sockets
from idnc_net.net.interfaces import Interface, IPAddress

_SOCKET_IS_FULL = (errno.ENOBUFS, errno.ENOMEM)
# The other descriptors are for the files of transfers.
_SHARE_OF_DESCRIPTORS = 0.25
_LINK_SCOPE = 2
# Only the oldest interfaces are renewed. The rest belong to containers, with no switch to remind.
_MOST_RENEWED = 64

_log = logging.getLogger(__name__)


@dataclass(eq=False)
class _Holder:
    socket: socket.socket
    hears: bool
    full: bool = False
    indexes: set[int] = field(default_factory=set)


def _members_on_this_host(group: IPAddress) -> Iterator[tuple[int, int]]:
    """Each interface that is in the group, and how many sockets of any program keep it there."""
    name = "igmp" if group.version == 4 else "igmp6"
    with suppress(OSError, ValueError), open(f"/proc/thread-self/net/{name}", "rb") as table:
        index, as_ipv4 = b"0", b"%08X" % int.from_bytes(group.packed, sys.byteorder)
        for line in table:
            words = line.split()
            if group.version == 6:
                if words[2] == group.packed.hex().encode():
                    yield int(words[0]), int(words[3])
            elif line[:1].isdigit():
                index = words[0]
            elif words[0] == as_ipv4:
                yield int(index), int(words[1])


class Memberships:
    def __init__(
        self, group: IPAddress, port: int, source: IPAddress | None, buffer_size: int, named: bool
    ) -> None:
        """`named` means that the user has chosen the interfaces."""
        self.joined: dict[int, Interface] = {}
        self._group, self._port, self._source, self._buffer_size = group, port, source, buffer_size
        self._bound = group.version == 6 and (named or group.packed[1] & 15 <= _LINK_SCOPE)
        self._holders: list[_Holder] = []
        self._left: list[tuple[_Holder, int]] = []

    def sockets(self) -> list[socket.socket]:
        return [holder.socket for holder in self._holders if holder.hears]

    def follow(self, interfaces: Sequence[Interface]) -> dict[str, str]:
        """Be a member on just these, of which the first matter most. Returns why some are not."""
        self.rejoin()
        wanted = {each.index: each for each in interfaces}
        for holder in list(self._holders):
            for index in holder.indexes - wanted.keys():
                _log.debug("leaving the group on %r, which is gone", self.joined.pop(index).name)
                sockets.leave(holder.socket, self._group, index)
                holder.indexes.remove(index)
                holder.full = False
            if not holder.indexes:
                self._holders.remove(holder)
                holder.socket.close()
        if not self.sockets():
            self.close()
        problems = {}
        for index, interface in wanted.items():
            try:
                if index not in self.joined:
                    self._join(interface)
                    _log.debug("joined %s on %r", self._group, interface.name)
                self.joined[index] = interface
            except OSError as error:
                problems[interface.name] = describe(error)
        return problems

    def _join(self, interface: Interface) -> None:
        for holder in (each for each in self._holders if not (each.full or self._bound)):
            try:
                sockets.join(holder.socket, self._group, interface.index, self._source)
            except OSError as error:
                holder.full = error.errno in _SOCKET_IS_FULL
                if not holder.full:
                    raise
            else:
                holder.indexes.add(interface.index)
                return
        holder = self._open(interface)
        try:
            sockets.join(holder.socket, self._group, interface.index, self._source)
        except OSError:
            holder.socket.close()
            raise
        self._holders.append(holder)

    def _open(self, interface: Interface) -> _Holder:
        limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        if len(self._holders) >= limit * _SHARE_OF_DESCRIPTORS:
            raise OSError("too few descriptors are left; use --interface, or raise ulimit -n")
        if self._group.version == 6 and self._holders and not self._bound:
            return _Holder(sockets.unicast_socket(self._group), False, indexes={interface.index})
        device = interface if self._bound else None
        sock = sockets.group_socket(self._group, self._port, device, self._buffer_size)
        return _Holder(sock, True, indexes={interface.index})

    def renew(self, *, may_wait: bool) -> bool:
        """Leave and join again. The kernel then reports it, which reminds a forgetful switch.

        It reports nothing while another socket stays in the group. There this only leaves, so
        that other receivers can too, and returns True: `rejoin` is then to follow shortly.
        """
        members = dict(_members_on_this_host(self._group)) if may_wait else {}
        oldest = sorted(self.joined)[:_MOST_RENEWED]
        renewed = {index for index in oldest if not self.joined[index].loopback}
        for holder in self._holders:
            for index in holder.indexes & renewed:
                sockets.leave(holder.socket, self._group, index)
                if members.get(index, 0) > 1:
                    self._left.append((holder, index))
                else:
                    self._join_again(holder, index)
        return bool(self._left)

    def rejoin(self) -> None:
        while self._left:
            self._join_again(*self._left.pop())

    def _join_again(self, holder: _Holder, index: int) -> None:
        with suppress(OSError):  # the interface is gone, or else the next renewal tries again
            sockets.join(holder.socket, self._group, index, self._source)

    def close(self) -> None:
        self.joined.clear()
        self._left.clear()
        while self._holders:
            self._holders.pop().socket.close()
