"""Reads datagrams in batches, each with its origin, kernel timestamp and the socket's drops."""

import ctypes
import mmap
import socket
import struct
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from idnc_net.net.sockets import LINUX, SO_RXQ_OVFL, SO_TIMESTAMPNS
from idnc_net.protocol.contracts.datagrams import Arrival, Datagrams, Offsets
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Address, Buffer

# Large enough to spread a pass's fixed cost, small enough to stay in the CPU's cache.
BATCH = 256
# Holds the longest run of merged datagrams, and is no multiple of a page, which would crowd the
# CPU's cache. Pages that no datagram reaches are never touched.
_SLOT = (1 << 16) + 1600
_NAME, _CONTROL = 32, 96
_EXTRAS = _NAME + _CONTROL
_UDP_GRO = 104
# NTP slews the wall clock by less than this between two batches. More is a step.
_CLOCK_STEP_NS = 500_000
_recvmmsg = getattr(ctypes.CDLL(None), "recvmmsg", None) if LINUX else None
_CMSG = struct.Struct("Nii")
_TIMESPEC = struct.Struct("ll")
_SIZE_ITEM = socket.CMSG_SPACE(4)
Ancillary = Sequence[tuple[int, int, bytes]]

_MSGHDR = np.dtype(
    [
        ("name", np.uintp),
        ("name_length", np.uint32),
        ("vectors", np.uintp),
        ("vector_count", np.uintp),
        ("control", np.uintp),
        ("control_length", np.uintp),
        ("flags", np.intc),
    ],
    align=True,
)
_MMSGHDR = np.dtype([("header", _MSGHDR), ("length", np.uint32)], align=True)


class StampClock:
    """Turns the kernel's timestamps, which are on the wall clock, into monotonic time.

    A packet may seem late, but never early: that would make all later ones look queued.
    """

    def __init__(self) -> None:
        self._offset = time.time_ns() - time.monotonic_ns()
        self._stepped_at = 0

    def monotonic(self, stamp_ns: int) -> float:
        wall, now = time.time_ns(), time.monotonic_ns()  # in this order, a pause makes it late
        if wall - now - self._offset > _CLOCK_STEP_NS:
            self._stepped_at = wall  # as after a suspend: earlier stamps may be from before it
        self._offset = wall - now
        return (now if stamp_ns <= self._stepped_at else min(now, stamp_ns - self._offset)) / 1e9


@dataclass
class SocketBatch:
    datagrams: Sequence[Buffer]
    buffer_size: int
    details: Callable[[int], tuple[Address, Ancillary]]
    clock: StampClock
    full: bool  # more may be waiting

    def arrival(self, position: int) -> Arrival:
        origin, ancillary = self.details(position)
        arrived, drops = time.monotonic(), 0
        for level, kind, data in ancillary:
            if (level, kind) == (socket.SOL_SOCKET, SO_TIMESTAMPNS) and len(data) == _TIMESPEC.size:
                seconds, nanoseconds = _TIMESPEC.unpack(data)
                arrived = self.clock.monotonic(seconds * 10**9 + nanoseconds)
            elif (level, kind) == (socket.SOL_SOCKET, SO_RXQ_OVFL):
                (drops,) = struct.unpack("I", data)
        return Arrival(origin, arrived, drops)


class Reader:
    """One system call for each datagram. The portable way."""

    def __init__(self) -> None:
        self._clock = StampClock()

    def prepare(self, sock: socket.socket) -> None:
        """Call before reading a socket."""

    def read(self, sock: socket.socket, buffer_size: int) -> SocketBatch:
        messages = []
        try:
            for _ in range(BATCH):
                messages.append(sock.recvmsg(headers.MAX_DATAGRAM + 1, _CONTROL))
        except OSError:
            pass  # drained, or an error that the next read will not repeat
        datagrams = [memoryview(message[0]) for message in messages]
        details = [(origin, ancillary) for _, ancillary, _, origin in messages]
        full = len(messages) == BATCH
        return SocketBatch(datagrams, buffer_size, details.__getitem__, self._clock, full)


class BatchReader(Reader):
    """One recvmmsg for each batch. A batch is valid until the next read.

    With UDP_GRO, a message may hold a run of datagrams that the network card has merged.
    """

    def __init__(self) -> None:
        super().__init__()
        self._memory = memoryview(mmap.mmap(-1, BATCH * _SLOT, mmap.MAP_PRIVATE))
        self._starts = np.arange(0, BATCH * _SLOT, _SLOT, dtype=np.uint32)
        self._extras = bytearray(BATCH * _EXTRAS)
        self._words = np.frombuffer(self._extras, np.intc)
        slots = np.arange(BATCH, dtype=np.uintp)
        self._vectors = np.full((BATCH, 2), _SLOT, np.uintp)  # each is an address and a length
        self._vectors[:, 0] = np.frombuffer(self._memory, np.uint8).ctypes.data + slots * _SLOT
        self._messages = np.zeros(BATCH, _MMSGHDR)
        header = self._messages["header"]
        header["name"] = self._words.ctypes.data + slots * _EXTRAS
        header["control"] = header["name"] + _NAME
        header["vectors"] = self._vectors.ctypes.data + slots * self._vectors.strides[0]
        header["vector_count"] = 1
        self._name_lengths = header["name_length"]
        self._control_lengths = header["control_length"]
        self._lengths = self._messages["length"]
        self._pointer = ctypes.c_void_p(self._messages.ctypes.data)
        self._used = 0  # of the extras, by the last read
        self._limit = BATCH  # as many messages as hold about a batch of datagrams

    def prepare(self, sock: socket.socket) -> None:
        with suppress(OSError):  # before Linux 5.0
            sock.setsockopt(socket.IPPROTO_UDP, _UDP_GRO, 1)

    def read(self, sock: socket.socket, buffer_size: int) -> SocketBatch:
        assert _recvmmsg
        self._name_lengths.fill(_NAME)  # an IPv4 socket leaves too little for an IPv6 origin
        self._control_lengths.fill(_CONTROL)
        self._extras[: self._used] = bytes(self._used)
        count = max(0, _recvmmsg(sock.fileno(), self._pointer, self._limit, 0, None))
        self._used = count * _EXTRAS
        starts, lengths, full = self._starts[:count], self._lengths[:count], count == self._limit
        # A quick look. That number may also be part of a time, which `_split` tells apart.
        if _UDP_GRO in self._words[: self._used // self._words.itemsize]:
            starts, lengths = self._split(starts, lengths)
        if count:
            self._limit = max(1, min(2 * self._limit, BATCH * count // len(starts)))

        def details(position: int) -> tuple[Address, Ancillary]:
            return self._details(starts.item(position) // _SLOT)

        datagrams = Datagrams(self._memory, starts, lengths)
        return SocketBatch(datagrams, buffer_size, details, self._clock, full)

    def _split(self, starts: Offsets, lengths: Offsets) -> tuple[Offsets, Offsets]:
        """Merged datagrams have one size, but for a shorter last one."""
        slots = np.arange(len(starts))
        ends = slots * _EXTRAS + _NAME + self._control_lengths[slots].astype(np.intp)
        # The kernel adds that size as the last of a message's ancillary items.
        at = (ends - _SIZE_ITEM + _CMSG.size) // self._words.itemsize
        merged = (self._words[at - 2] == socket.IPPROTO_UDP) & (self._words[at - 1] == _UDP_GRO)
        sizes = np.maximum(1, np.where(merged, self._words[at], lengths))
        counts = np.maximum(1, (lengths + sizes - 1) // sizes)
        owners = np.repeat(slots, counts.astype(np.intp))
        within = (np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]) * sizes[owners]
        each = np.minimum(sizes[owners], lengths[owners] - within)
        return (starts[owners] + within).astype(np.uint32), each.astype(np.uint32)

    def _details(self, slot: int) -> tuple[Address, Ancillary]:
        extras = bytes(self._extras[slot * _EXTRAS : (slot + 1) * _EXTRAS])
        control = extras[_NAME : _NAME + self._control_lengths.item(slot)]
        return _origin(extras[:_NAME]), list(_ancillary(control))


@lru_cache(64)
def _origin(name: bytes) -> Address:
    port = int.from_bytes(name[2:4])
    if struct.unpack_from("H", name)[0] == socket.AF_INET:
        return socket.inet_ntoa(name[4:8]), port
    scope = struct.unpack_from("I", name, 24)[0]
    return socket.inet_ntop(socket.AF_INET6, name[8:24]), port, 0, scope


def _ancillary(control: bytes) -> Iterator[tuple[int, int, bytes]]:
    at = 0
    while at + _CMSG.size <= len(control):
        length, level, kind = _CMSG.unpack_from(control, at)
        yield level, kind, control[at + _CMSG.size : at + length]
        at += socket.CMSG_SPACE(length - _CMSG.size)


def make_reader() -> Reader:
    return BatchReader() if _recvmmsg else Reader()
