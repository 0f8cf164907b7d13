"""Sends bursts with UDP_SEGMENT, or one datagram at a time where that is refused."""

import asyncio
import errno
import socket
import struct
from collections import deque
from collections.abc import Iterable

from idnc_net.net.sockets import LINUX, Control, from_address
from idnc_net.protocol.wire.headers import Address, Burst

_UDP_SEGMENT = 103
# The kernel's limits for one send.
_MAX_SEGMENTS, _MAX_BYTES = 64, 65487
# A socket that takes nothing for this long is given up on, so that timeouts still run.
_WRITABLE_WAIT = 0.5
_NO_SEGMENTING = (errno.EIO, errno.EINVAL, errno.EMSGSIZE, errno.ENOPROTOOPT, errno.EOPNOTSUPP)


def _can_segment(sock: socket.socket) -> bool:
    """A kernel that does not know the option would send one huge, fragmented datagram."""
    try:
        return LINUX and sock.getsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT) == 0
    except OSError:
        return False


class Writer:
    def __init__(self, sock: socket.socket, destination: Address | None = None) -> None:
        self.segmenting = _can_segment(sock)
        self.error: OSError | None = None  # why the last send failed; to the protocol it is loss
        self._socket = sock
        self._destination = destination
        # One poll's bursts at most.
        self._pending: deque[tuple[memoryview, int, Address, Control]] = deque()

    def add(self, bursts: Iterable[Burst], to: Address | None = None, source: str = "") -> None:
        """By default to the writer's own destination, from the address that the kernel picks."""
        to, control = to or self._destination, from_address(source)
        assert to
        self._pending.extend((memoryview(data), size, to, control) for data, size in bursts)

    async def drain(self) -> bool:
        """Flush, waiting for the socket. False if it took nothing for long; the rest is lost."""
        loop = asyncio.get_running_loop()
        while not self.flush():
            ready = asyncio.Event()
            loop.add_writer(self._socket.fileno(), ready.set)
            try:
                await asyncio.wait_for(ready.wait(), _WRITABLE_WAIT)
            except TimeoutError:
                self._pending.clear()
                return False
            finally:
                loop.remove_writer(self._socket.fileno())
        return True

    def flush(self) -> bool:
        """False if the socket is full, and some bursts are left."""
        while self._pending:
            data, size, to, control = self._pending[0]
            count = min(_MAX_SEGMENTS, _MAX_BYTES // size) if self.segmenting else 1
            part = data[: count * size]
            several = len(part) > size
            option = [(socket.IPPROTO_UDP, _UDP_SEGMENT, struct.pack("H", size))] if several else []
            try:
                self._socket.sendmsg([part], [*option, *control], 0, to)
                self.error = None
            except BlockingIOError:
                return False
            except OSError as error:
                if several and error.errno in _NO_SEGMENTING:
                    self.segmenting = False
                    continue
                if error.errno != errno.EMSGSIZE or not control:  # else a probe of a unicast path
                    self.error = error
            self._pending.popleft()
            if len(data) > len(part):
                self._pending.appendleft((data[len(part) :], size, to, control))
        return True
