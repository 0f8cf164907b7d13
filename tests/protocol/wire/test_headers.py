import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from idnc_net.coding.xor import xor_blocks
from idnc_net.protocol.wire import headers, xor_packets
from tests.virtual import random_bytes

numbers = st.integers(0, headers.NUMBER_LIMIT - 100)
SESSION = b"session!"


@pytest.mark.parametrize("number_blocks", [headers.number_blocks, headers.portable_number_blocks])
@given(numbers, st.lists(numbers, min_size=1, max_size=9), st.binary(min_size=1, max_size=40))
def test_data_packets_are_laid_out_as_specified(number_blocks, seq, blocks, filler):
    payloads = [bytes([index]) + filler for index in range(len(blocks))]
    expected = b"".join(
        headers.header(headers.DATA, SESSION, seq + index) + block.to_bytes(6) + payloads[index]
        for index, block in enumerate(blocks)
    )
    packets = number_blocks(
        expected[:12], seq, np.array(blocks, np.int64), memoryview(b"".join(payloads))
    )
    assert bytes(packets) == expected


@pytest.mark.parametrize("build", [xor_packets.build, xor_packets.portable_build])
@given(numbers, numbers, st.lists(st.sets(st.integers(0, 99), min_size=1), min_size=1, max_size=5))
def test_xors_take_blocks_from_memory_or_read_them(build, seq, base, picks):
    content, asked = random_bytes(500), []

    def read(block, count):
        asked.append(block - base)
        return content[(block - base) * 5 :][: 5 * count]

    # Each ends within a block, as a frame does.
    stretches = [(base + 60, content[300:452]), (base + 10, memoryview(content)[50:203])]
    codes = [sorted(base + block for block in pick) for pick in picks]
    prefix = headers.header(headers.CODED, SESSION, 0)[:12]
    data = build(prefix, seq, codes, 5, stretches, read)
    assert set(asked) == set().union(*picks) - {*range(10, 40), *range(60, 90)}
    datagrams = headers.Burst(data, len(data) // len(codes)).datagrams()
    for index, (datagram, code) in enumerate(zip(datagrams, codes, strict=True)):
        packet = headers.parse(datagram)
        assert packet[:3] == (headers.CODED, SESSION, seq + index)
        assert headers.unpack_names(packet.body[:-5]) == code
        assert packet.body[-5:] == xor_blocks([read(block, 1) for block in code])


@given(numbers, st.integers(0, 65535), st.integers(0, 2**32 - 1))
def test_a_row_survives_its_packet(first, width, seed):
    rows = headers.pack_rows(first, width, [0, seed], np.arange(8, dtype=np.uint8).reshape(2, 4))
    datagrams = [d for seq in (7, 20) for d in headers.pack_linear(SESSION, seq, rows).datagrams()]
    datagrams += headers.pack_linear(SESSION[::-1], 22, rows).datagrams()
    assert headers.parse(datagrams[1])[:3] == (headers.LINEAR, SESSION, 8)
    payloads = [b"\4\5\6\7", b"\0\1\2\3", b"\4\5\6\7"]
    expected = [[8, 1], [20, 2]], (first, width, [seed, 0, seed], payloads)
    assert headers.unpack_rows(datagrams, 1, 4) == expected
    with pytest.raises(headers.Malformed):
        headers.unpack_rows(datagrams, 1, 5)
