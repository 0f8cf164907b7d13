"""The usual ways to keep an image."""

import os
from pathlib import Path

import pytest

from idnc_net.errors import UsageError
from idnc_net.imaging.formats import raw_name
from tests.imaging.disks import MIB, check_file_system, run

CONVERT = "qemu-img convert -f raw raw -O"


@pytest.fixture
def raw(made, tmp_path):
    (tmp_path / "raw").write_bytes(
        data := made("ext4").read_bytes()[: 16 * MIB].replace(b"deleted!", bytes(8))
    )
    return data


@pytest.mark.parametrize(
    "script",
    [
        *(f"{program} <raw >packed" for program in ("zstd", "pzstd", "gzip -1", "xz -0", "lz4")),
        *(f"{program} <raw >packed" for program in ("bzip2 -1", "lzma -0", "zstd --long=30")),
        "(head -c 5000 raw | gzip; tail -c +5001 raw | gzip -1) >packed",
        *(f"{CONVERT} {kind} packed" for kind in ("qcow2 -c", "vhdx", "vmdk", "vdi")),
        f"{CONVERT} vpc -o force_size packed",
        f"{CONVERT} vmdk -o subformat=streamOptimized packed",
        f"{CONVERT} vmdk -o subformat=twoGbMaxExtentFlat packed",
        f"{CONVERT} qcow2 inner && zstd inner -o packed",
    ],
)
def test_it_is_told_by_its_content_and_unpacked_sparsely(raw, prepare, tmp_path, script):
    run("sh", "-c", script, cwd=tmp_path)
    before = os.listdir(tmp_path)
    image = prepare(tmp_path / "packed")
    assert Path(os.fsdecode(image.raw)).read_bytes() == raw
    assert os.stat(image.raw).st_blocks * 512 < 3 * MIB and image.unused
    assert f"temporary file in {tmp_path}" in image.said and os.listdir(tmp_path) == before


@pytest.mark.parametrize(("kind", "family"), [("ext4", "extfs"), ("ntfs", "ntfs")])
def test_partclones_own_image(made, prepare, tmp_path, kind, family):
    script = f"partclone.{family} -q -f 0 -L /dev/null -c -s {made(kind)} -o - | zstd >sda1.zst"
    run("sh", "-c", script, cwd=tmp_path)
    image = prepare(tmp_path / "sda1.zst")
    (tmp_path / "copy").write_bytes(copy := Path(os.fsdecode(image.raw)).read_bytes())
    check_file_system(tmp_path / "copy", kind)
    assert image.name == b"sda1.img" and len(copy) == made(kind).stat().st_size
    assert kind != "ntfs" or copy[-512:] == copy[:512]


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("zstd <raw | head -c 300000 >packed", "cannot unpack .* zstd says"),
        ("gzip -1 <raw | head -c -4 >packed", "cannot unpack .* gzip says"),
        ("partclone.extfs -f 0 -L /dev/null -c -s raw -o - | head -c 900000 >packed", "partclone"),
        (f"{CONVERT} qcow2 whole && head -c 600000 whole >packed", "cut short"),
        (f"{CONVERT} vmdk whole && head -c 600000 whole >packed", "cut short"),
        ("qemu-img create -f qcow2 -F raw -b raw packed", "another file, raw"),
        ("qemu-img create -f qcow2 -o data_file=$PWD/data packed 1M", "another file, .*data"),
        (
            f"{CONVERT} vmdk -o subformat=monolithicFlat packed && mkdir d && mv packed-flat d && "
            "sed -i s,packed-flat,d/packed-flat, packed",
            "another file, .*d/packed-flat",
        ),
        ("tar -cz raw >packed", "holds a tar file"),
        ("zstd <raw | zstd | zstd | zstd >packed", "more than 3 times"),
    ],
)
def test_what_cannot_be_unpacked_whole_is_refused(raw, prepare, tmp_path, script, cause):
    run("sh", "-c", script, cwd=tmp_path)
    with pytest.raises(UsageError, match=cause):
        prepare(tmp_path / "packed")


def test_a_missing_unpacker_is_named(raw, prepare, tmp_path, monkeypatch):
    run("sh", "-c", f"{CONVERT} qcow2 packed", cwd=tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(UsageError, match="qemu-img is missing: install the package qemu-utils"):
        prepare(tmp_path / "packed")


@pytest.mark.parametrize("script", ["zstd raw -o packed", f"{CONVERT} vdi packed"])
def test_too_little_room_is_said(raw, lo, script):
    run("sh", "-c", f"{script} && mkdir small", cwd=lo.folder)
    small = 'mount -t tmpfs -o size=500k none small && TMPDIR=small exec "$@"'
    sender = lo.send("--image", "packed", wrapper=["unshare", "--mount", "sh", "-c", small, "sh"])
    assert sender.wait() == 2
    assert "not enough space in small" in sender.said and "TMPDIR" in sender.said


def test_names():
    names = {"a.img.zst": "a.img", "a.QCOW2.xz": "a.img", "a.raw.gz": "a.raw", "sda": "sda"}
    assert {name: raw_name(name) for name in names} == names
