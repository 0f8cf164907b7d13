"""From a session's data packets to blocks in its store, by instant decoding or linear repair."""

from collections.abc import Sequence
from typing import NamedTuple

from idnc_net.errors import TransferError
from idnc_net.protocol.contracts.store import Store
from idnc_net.protocol.decoding.absorbing import Runs
from idnc_net.protocol.decoding.cache import Cache
from idnc_net.protocol.receiver.decoder import InstantDecoder
from idnc_net.protocol.receiver.follower import Delivered, Follower
from idnc_net.protocol.receiver.linear_decoder import LinearDecoder
from idnc_net.protocol.receiver.repair_wait import RepairWait
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Buffer, Malformed
from idnc_net.protocol.wire.messages import Offer
from idnc_net.protocol.wire.report import pack_report


class Taken(NamedTuple):
    end: int  # the position of the first datagram that was not taken
    transmissions: Runs
    largest: int


class Decoders:
    """Without a store, packets are only counted."""

    def __init__(
        self, offer: Offer, store: Store | None = None, group: int = 0, side_bytes: int = 0
    ) -> None:
        self._offer = offer
        self._store = store
        self._instant: InstantDecoder | None = None
        self._linear: LinearDecoder | None = None
        size = offer.block_size
        self._cache = (store.cache or Cache(size)) if store else Cache(size, 0)
        if store:
            self._instant = InstantDecoder(store, self._cache, size, side_bytes, offer.data_start)
            self._repair_wait = RepairWait(store.blocks, offer.data_start)
            if group and offer.format > 1:
                self._linear = LinearDecoder(store.blocks, self._instant, offer, group)
                self._cache.expects_xors = False

    @property
    def active(self) -> bool:
        return self._store is not None

    @property
    def received(self) -> int:
        """Wanted data blocks that were taken from the network."""
        return self._instant.received if self._instant else 0

    def take(
        self, datagrams: Sequence[Buffer], start: int, follower: Follower, now: float
    ) -> Taken:
        """Take packets from `start` on, while they are sound and of one session and kind."""
        try:
            if datagrams[start][3] & ~headers.SEALED == headers.LINEAR:
                transmissions, rows = headers.unpack_rows(datagrams, start, self._offer.block_size)
                taken = Taken(start + len(rows.seeds), transmissions, len(datagrams[start]))
                if self._linear and follower.takes_blocks:
                    self._repair_wait.sample(now)  # rows may come in one batch with their losses
                    self._linear.take(rows)
            else:
                absorbed = self._cache.absorb(datagrams, start)
                if absorbed.end == start:
                    raise Malformed("a bad data packet")
                taken = Taken(absorbed.end, absorbed.transmissions, absorbed.largest)
                if self._instant and follower.takes_blocks:
                    self._instant.take(absorbed, datagrams)
        except TransferError as error:
            follower.handle_error(error)
        return taken

    def tend(self, now: float) -> Delivered:
        """Call before each step of the store. May raise TransferError."""
        if self._linear:
            self._linear.tend()
        if not self.received:
            return Delivered()
        self._repair_wait.sample(now)
        return Delivered(self.received * self._offer.block_size, 0, self._repair_wait.mean())

    def distrust(self, end: int) -> None:
        """Blocks below `end` have failed a hash."""
        if self._instant:
            self._instant.distrust()
        if self._linear:
            self._linear.distrust(end)

    def floor(self, store_floor: int) -> int:
        """A group is solved with all of its blocks, so the sender has to keep them."""
        return self._linear.group_start(store_floor) if self._linear else store_floor

    def report(self, room: int, group_end: int) -> bytes:
        assert self._store
        counts = self._linear.counts(group_end) if self._linear else ()
        return pack_report(self._store.blocks, self._offer, room, counts)
