"""What a receiver makes of a layout from the network."""

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from idnc_net.errors import TransferError
from idnc_net.imaging import layout
from idnc_net.imaging.layout import ImageLayout, Partition
from idnc_net.storage.format import manifest
from idnc_net.storage.format.manifest import Entry, Kind

SIZE = 1 << 40
LARGEST = ImageLayout(
    "gpt",
    4096,
    SIZE,
    tuple(Partition(n, n << 20, n + 1 << 20) for n in range(1, layout.MAX_LISTED + 1)),
    (b"m" * 4096, b"h" * 4096),
    tuple((n << 20, (n << 20) + 512) for n in range(layout.MAX_LISTED)),
)


def test_the_largest_layout_crosses_in_a_manifest_and_stays_out_of_format_1():
    plain = Entry(Kind.FILE, b"disk", 0o600, None, SIZE)
    image = plain._replace(image=layout.pack(LARGEST))
    (entry,) = manifest.unpack_rows(manifest.pack_rows([image]))
    assert layout.unpack(entry.image, SIZE) == LARGEST
    assert manifest.pack([image]) == manifest.pack([plain])


@pytest.mark.parametrize(
    "change",
    [{"needed": SIZE + 1}, {"needed": 1 << 20}, {"sector": 0}, {"table": "mbr"}, {"head": ()}],
)
def test_one_that_contradicts_itself_is_refused(change):
    with pytest.raises(TransferError, match="wrong form"):
        layout.unpack(layout.pack(LARGEST) | change, SIZE)


VALUES = st.none() | st.integers(-1, 1 << 63) | st.binary(max_size=48) | st.text(max_size=4)


@given(st.sampled_from(sorted(layout.pack(LARGEST))), VALUES | st.lists(VALUES, max_size=3))
def test_no_field_leads_outside_the_image(key, value):
    fields = msgpack.unpackb(msgpack.packb(layout.pack(LARGEST) | {key: value}), use_list=False)
    try:
        found = layout.unpack(fields, SIZE)
    except TransferError:
        return
    assert all(0 <= start < end <= SIZE for *_, start, end in (*found.partitions, *found.blanks))
