import os
import stat

import msgpack
import pytest

from idnc_net.errors import TransferError
from idnc_net.storage.format import annex, manifest
from idnc_net.storage.format.annex import Annex, Special, Traits
from idnc_net.storage.format.manifest import Entry, Kind

ENTRIES = [Entry(Kind.FOLDER, b"d", 0o755, 0), Entry(Kind.FILE, b"d/f", 0o644, 0)]
LINK = stat.S_IFLNK | 0o777


def unpack(*rows):
    return annex.unpack(b"".join(map(msgpack.packb, rows)), ENTRIES)


def test_the_documented_layout_and_room_for_more():
    found = unpack(
        [0, b"d/f", 1, 2, 0o4000, 7, True, "later"],
        [1, b"user.a", b"b"],
        [2, b"d/null", stat.S_IFCHR | 0o666, 5, b"", 1, 3],
        [3, b"*.log"],
        [4, b"d/secret"],
        [5, b"d", 0o7000, 3],
        [6, b"d/f", annex.pack_holes([(0, 4096)])],
        [7, "later"],
    )
    for each in (found, annex.unpack(annex.pack(found), ENTRIES)):
        assert each.traits == {
            b"d/f": Traits(1, 2, 0o4000, 7, ((b"user.a", b"b"),)),
            b"d": Traits(None, None, stat.S_ISVTX, 3, None),
        }
        assert annex.unpack_holes(each.holes[b"d/f"]) == [(0, 4096)]
        assert each.specials == [Special(b"d/null", stat.S_IFCHR | 0o666, 5, b"", os.makedev(1, 3))]
        assert (each.excludes.patterns, each.withheld) == ((b"*.log",), {b"d/secret"})


@pytest.mark.parametrize(
    "rows",
    [
        [[2, b"top", LINK, 0, b"/etc", 0, 0]],
        [[2, b"d/../x", LINK, 0, b"/etc", 0, 0]],
        [[2, b"d/f", LINK, 0, b"/etc", 0, 0]],
        [[2, b"d/l", LINK, 0, b"/etc", 0, 0], [2, b"d/l/x", LINK, 0, b"x", 0, 0]],
        [[2, b"d/l", LINK, 0, b"a\0", 0, 0]],
        [[2, b"d/l", stat.S_IFDIR, 0, b"", 0, 0]],
        [[2, b"d/n", stat.S_IFCHR, 0, b"", 2**40, 0]],
        [[0, b"d", -1, 0, 0, 0, True]],
        [[1, b"user.a", b"without an entry"]],
        [[3, b"[a"]],
        [[4, "text"]],
        [7],
    ],
)
def test_unsafe_annexes_are_refused(rows):
    with pytest.raises(TransferError, match="refused the annex"):
        unpack(*rows)


def test_one_that_is_too_large_is_not_cut_short(monkeypatch):
    monkeypatch.setattr(manifest, "MAX_UNPACKED_BYTES", 20)
    assert annex.pack(Annex(withheld={b"d/%d" % number for number in range(9)})) == b""
