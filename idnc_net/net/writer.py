"""Sends bursts with UDP_SEGMENT, or one datagram at a time where that is refused."""

import errno
import socket
import struct
from collections import deque
from collections.abc import Iterable

from idnc_net.net.sockets import LINUX
from idnc_net.protocol.wire.headers import Address, Burst

_UDP_SEGMENT = 103
# The kernel's limits for one send.
_MAX_SEGMENTS, _MAX_BYTES = 64, 65487
_NO_SEGMENTING = (errno.EIO, errno.EINVAL, errno.EMSGSIZE, errno.ENOPROTOOPT, errno.EOPNOTSUPP)


def _can_segment(sock: socket.socket) -> bool:
    """A kernel that does not know the option would send one huge, fragmented datagram."""
    try:
        return LINUX and sock.getsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT) == 0
    except OSError:
        return False


class Writer:
    def __init__(self, sock: socket.socket, destination: Address) -> None:
        self.segmenting = _can_segment(sock)
        self.error: OSError | None = None  # why the last send failed; to the protocol it is loss
        self._socket = sock
        self._destination = destination
        self._pending: deque[tuple[memoryview, int]] = deque()  # one poll's bursts at most

    def add(self, bursts: Iterable[Burst]) -> None:
        self._pending.extend((memoryview(burst.data), burst.size) for burst in bursts)

    def clear(self) -> None:
        self._pending.clear()

    def flush(self) -> bool:
        """False if the socket is full, and some bursts are left."""
        while self._pending:
            data, size = self._pending[0]
            count = min(_MAX_SEGMENTS, _MAX_BYTES // size) if self.segmenting else 1
            part = data[: count * size]
            several = len(part) > size
            option = [(socket.IPPROTO_UDP, _UDP_SEGMENT, struct.pack("H", size))] if several else []
            try:
                self._socket.sendmsg([part], option, 0, self._destination)
                self.error = None
            except BlockingIOError:
                return False
            except OSError as error:
                if several and error.errno in _NO_SEGMENTING:
                    self.segmenting = False
                    continue
                self.error = error
            self._pending.popleft()
            if len(data) > len(part):
                self._pending.appendleft((data[len(part) :], size))
        return True
