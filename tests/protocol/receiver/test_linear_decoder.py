from random import Random

import pytest

from idnc_net.coding import linear
from idnc_net.protocol.blocks.blockmap import CLOSED, HAS, LACKS, WANTS, BlockMap
from idnc_net.protocol.contracts.store import Unreadable
from idnc_net.protocol.receiver import linear_decoder
from idnc_net.protocol.receiver.linear_decoder import LinearDecoder
from idnc_net.protocol.wire.headers import Combinations, Malformed
from idnc_net.protocol.wire.messages import Offer

SIZE, START, GROUP, GROUPS = 512, 3, 100, 6
END = START + GROUP * GROUPS
DATA = Random(0).randbytes(END * SIZE)


class Copy:
    def __init__(self, wanted):
        self.blocks = BlockMap()
        self.blocks.fill(0, END, HAS)
        self.set(wanted, WANTS)
        offer = Offer("x", bytes(16), SIZE, 1, START, END, 0, 2)
        self.decoder = LinearDecoder(self.blocks, self, offer, GROUP)

    def set(self, blocks, state):
        for block in blocks:
            self.blocks.fill(block, block + 1, state)

    def read(self, first, count):
        return [
            DATA[block * SIZE :][:SIZE] if self.blocks.get(block) == HAS else b"?" * SIZE
            for block in range(first, first + count)
        ]

    def keep(self, blocks, data):
        assert data == b"".join(DATA[block * SIZE :][:SIZE] for block in blocks)
        self.set(blocks, HAS)

    def hear(self, *seeds, first=START, width=GROUP):
        rows = linear.encode(DATA[first * SIZE :][: width * SIZE], SIZE, seeds)
        self.decoder.take(Combinations(first, width, seeds, [row.data for row in rows]))

    def counts(self, last=END):
        return {count.group: count.lacking for count in self.decoder.counts(last)}


def test_each_new_row_lowers_the_count_and_a_repeated_one_does_not():
    copy = Copy([10, 20, 30, 250])
    copy.hear(1, 2, 2, 1)
    assert copy.counts() == {0: 1, 2: 1}
    copy.hear(3)
    assert copy.counts() == {2: 1}


def test_a_block_that_comes_plain_completes_the_rows():
    copy = Copy([10, 20, 30])
    copy.hear(1, 2)
    copy.set([20], HAS)
    copy.decoder.tend()
    assert copy.blocks.find(WANTS, 0, END) == END


def test_rows_are_dropped_with_a_block_that_they_rely_on():
    copy = Copy([10, 20])
    copy.hear(1)
    copy.set([50], WANTS)
    copy.hear(2)
    assert copy.counts() == {0: 3}


def test_a_block_that_cannot_be_read_costs_only_the_attempt():
    def unreadable(first, count):
        raise Unreadable("gone")

    copy = Copy([10])
    copy.read = unreadable
    copy.hear(1)
    assert copy.counts() == {0: 1}


def test_the_newest_group_is_counted_only_once_its_end_is_known():
    copy = Copy([10, 120, *range(150, END)])
    assert (copy.counts(last=0), copy.counts(last=152)) == ({0: 1}, {0: 1, 1: 3})


@pytest.mark.parametrize(
    ("blocks", "state"), [(range(20, 70), WANTS), ([20, 30], LACKS), ([20], CLOSED)]
)
def test_groups_that_rows_would_serve_badly_are_left_to_the_map(blocks, state):
    copy = Copy([10])
    copy.set(blocks, state)
    assert copy.counts() == {}


@pytest.mark.parametrize(
    ("first", "width"),
    [(0, GROUP), (START + 1, 9), (START, 0), (START, GROUP + 1), (END, 1), (2**48 - 1, 65535)],
)
def test_a_row_of_no_group_is_refused(first, width):
    with pytest.raises(Malformed):
        Copy([10]).decoder.take(Combinations(first, width, [1], [bytes(SIZE)]))


def test_memory_is_bounded_and_the_oldest_groups_get_it(monkeypatch):
    monkeypatch.setattr(linear_decoder, "_MEMORY", 5 * SIZE)
    firsts = range(START, END, GROUP)
    copy = Copy([first + column for first in firsts for column in (1, 5)])
    for first in reversed(firsts):
        copy.hear(1, first=first)
    assert copy.counts() == {0: 1, 1: 1}
    for first in firsts:
        copy.hear(2, first=first)
    assert copy.counts() == {2: 1, 3: 1}
