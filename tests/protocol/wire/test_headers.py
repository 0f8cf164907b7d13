import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from idnc_net.protocol.wire import headers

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
    packets = number_blocks(expected[:12], seq, np.array(blocks), memoryview(b"".join(payloads)))
    assert bytes(packets) == expected


@given(numbers, st.integers(0, 65535), st.integers(0, 2**32 - 1))
def test_a_row_survives_its_packet(first, width, seed):
    rows = headers.pack_rows(first, width, [0, seed], np.arange(8, dtype=np.uint8).reshape(2, 4))
    packet = headers.parse(headers.pack_linear(SESSION, 7, rows).datagrams()[1])
    assert packet[:3] == (headers.LINEAR, SESSION, 8)
    assert headers.unpack_row(packet.body, 4) == (first, width, seed, bytes([4, 5, 6, 7]))
    with pytest.raises(headers.Malformed):
        headers.unpack_row(packet.body, 5)
