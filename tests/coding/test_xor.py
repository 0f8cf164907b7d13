import random
from functools import reduce
from operator import xor

import pytest

from idnc_net.coding.xor import portable_xor_blocks, xor_blocks

pytestmark = pytest.mark.parametrize("combine", [xor_blocks, portable_xor_blocks])


@pytest.mark.parametrize("size", [0, 1, 15, 33, 1400])
@pytest.mark.parametrize("count", [1, 2, 30])
def test_it_is_the_bytewise_xor(combine, size, count):
    blocks = [random.Random(seed).randbytes(size) for seed in range(count)]
    kinds = (bytearray, bytes, lambda block: memoryview(b"x" + block)[1:])
    given = [kinds[n % 3](block) for n, block in enumerate(blocks)]
    result = combine(given)
    assert type(result) is bytes
    assert result == bytes(reduce(xor, column) for column in zip(*blocks, strict=True))
    assert given == blocks


@pytest.mark.parametrize("blocks", [[], [b"ab", b"a"], [b"ab", b"a", b"abc"]])
def test_unequal_blocks_are_refused(combine, blocks):
    with pytest.raises(ValueError, match="equal length"):
        combine(blocks)
