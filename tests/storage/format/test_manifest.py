import zlib

import msgpack
import pytest

from idnc_net.errors import TransferError, UsageError
from idnc_net.keys.shared import read_secret
from idnc_net.storage.format import journal, manifest
from idnc_net.storage.format.manifest import Entry, Kind
from idnc_net.storage.sink.destination import select


def file(path, size=1):
    return Entry(Kind.FILE, path, 0o644, 0, size)


def folder(path):
    return Entry(Kind.FOLDER, path, 0o755, 0)


def link(path, target):
    return Entry(Kind.SYMLINK, path, 0o777, 0, 0, target)


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        ([file(b"..")], "plain relative"),
        ([file(b"../x")], "folder of the transfer"),
        ([file(b"/x")], "plain relative"),
        ([file(b"/etc/x")], "plain relative"),
        ([file(b"")], "plain relative"),
        ([file(b"a\0b")], "plain relative"),
        ([folder(b"d"), folder(b"d/.."), file(b"d/../x")], "plain relative"),
        ([folder(b"d"), file(b"d//x")], "folder of the transfer"),
        ([file(b"x"), file(b"x")], "twice"),
        ([file(b"x"), file(b"x/y")], "folder of the transfer"),
        ([folder(b"d"), link(b"d/l", b"."), file(b"d/l/x")], "folder of the transfer"),
        ([folder(b"d"), link(b"d/l", b"/etc")], "leaves"),
        ([folder(b"d"), link(b"d/l", b"../x")], "leaves"),
        ([folder(b"d"), link(b"d/a", b"."), link(b"d/l", b"a/../x")], "leaves"),
        ([link(b"l", b"x")], "leaves"),
        ([folder(b".idnc-partial")], "reserved"),
        ([file(b"x" * 256)], "too long"),
        ([file(b"x", -1)], "impossible size"),
        ([file(b"x", 2**44 + 1)], "16 TiB"),
        ([file(b"x"), Entry(Kind.STREAM, b"s", 0, 0)], "stream among"),
        ([(9, b"x", 0, 0, 0, b"")], "wrong form"),
        ([(0, "text", 0, 0, 0, b"")], "wrong form"),
        ([], "1 to 1,000,000"),
    ],
)
def test_unsafe_manifests_are_refused(entries, cause):
    with pytest.raises(TransferError, match=cause):
        manifest.unpack_rows(b"".join(msgpack.packb(entry[:6]) for entry in entries))


def test_oversized_and_damaged_manifests_are_refused(monkeypatch):
    packed = manifest.pack([file(b"%d" % number) for number in range(100)])
    for damaged in (packed[:-9], b"junk", zlib.compress(zlib.decompress(packed)[:-1])):
        with pytest.raises(TransferError, match="refused the manifest"):
            manifest.unpack(damaged)
    monkeypatch.setattr(manifest, "MAX_ENTRIES", 99)
    with pytest.raises(TransferError, match="more than 99 entries"):
        manifest.unpack(packed)
    monkeypatch.setattr(manifest, "MAX_UNPACKED_BYTES", 100)
    with pytest.raises(TransferError, match="larger than"):
        manifest.unpack(packed)


def test_released_layout_of_a_manifest_and_no_setuid():
    rows = msgpack.packb([0, b"x", 0o6755, None, 3, b"", "a later field"])
    assert manifest.unpack(zlib.compress(rows)) == [Entry(Kind.FILE, b"x", 0o755, None, 3, b"")]


def test_only_format_2_says_that_a_file_is_sparse():
    sparse = [file(b"x", 9)._replace(allocated=4)]
    assert manifest.unpack_rows(manifest.pack_rows(sparse)) == sparse
    assert manifest.pack(sparse) == zlib.compress(msgpack.packb([0, b"x", 0o644, 0, 9, b""]), 1)


JOURNAL_V1 = bytes.fromhex(
    "49444e434a524e4c 0001 0000003e 11f7bee3"
    "84 a87472616e73666572 c4026964 a46e616d65 a5612e62696e aa626c6f636b5f73697a65 cd0578"
    "a468656c64 c410 0000000000000002 0000000000000009"
)


def test_a_version_1_journal_still_opens():
    assert journal.unpack(JOURNAL_V1 + b"old tail") == journal.Journal(
        b"id", "a.bin", 1400, [(2, 9)]
    )


def test_a_torn_journal_is_no_journal():
    for at in range(len(JOURNAL_V1)):
        assert journal.unpack(JOURNAL_V1[:at]) is None
        assert journal.unpack(JOURNAL_V1[:at] + b"\xee" + JOURNAL_V1[at + 1 :]) is None


@pytest.mark.parametrize(
    ("globs", "paths"),
    [
        (["*.deb"], "t t/a t/a/x.deb t/y.deb"),
        (["a"], "t t/a t/a/x.deb t/a/z"),
        (["a/"], "t t/a t/a/x.deb t/a/z"),
        (["t/a/z", "y.*"], "t t/a t/a/z t/y.deb"),
        (["/t/y.deb"], "t t/y.deb"),
        (["/a"], ""),
        (["deb"], ""),
    ],
)
def test_only(globs, paths):
    entries = [folder(b"t"), folder(b"t/a"), file(b"t/a/x.deb"), file(b"t/a/z"), file(b"t/y.deb")]
    assert [entry.path.decode() for entry in select(entries, globs)] == paths.split()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["", "\n", " \r\n\r\n", "\t\r", "\u00a0\n"])
def test_a_key_reads_the_same_however_it_was_saved(tmp_path, encoding, ending):
    (tmp_path / "key").write_bytes(("k3y+" * 9 + ending).encode(encoding))
    assert read_secret(tmp_path / "key") == b"k3y+" * 9


def test_binary_keys_count_whole_and_short_keys_are_refused(tmp_path):
    (tmp_path / "key").write_bytes(bytes(range(32)))
    assert read_secret(tmp_path / "key") == bytes(range(32))
    (tmp_path / "key").write_text("hunter2" + " " * 40)
    with pytest.raises(UsageError, match="too short"):
        read_secret(tmp_path / "key")
