"""What a sender takes for unused, judged by overwriting it and asking each file system's tools."""

import os
import shutil
import struct
import subprocess

import pytest

from idnc_net.errors import UsageError
from idnc_net.imaging import source
from idnc_net.imaging.programs import Programs
from tests.imaging.disks import (
    FILE_SYSTEMS,
    FILES,
    MIB,
    check_file_system,
    make_disk,
    read_at,
    run,
    write_at,
)


def copy(path, folder):
    run("cp", "--sparse=always", path, folder / "copy")
    return folder / "copy"


def share_unused(image, start, size):
    return sum(high - low for low, high in image.unused if start <= low < start + size) / size


def without(monkeypatch, folder, *absent):
    """A PATH with every program of the sender's but these."""
    (folder / "programs").mkdir()
    for name in {"blkid", "partx", "losetup", "ntfscat"}.union(
        f"partclone.{family}" for family in ("extfs", "fat", "ntfs")
    ):
        if not name.startswith(absent):
            (folder / "programs" / name).symlink_to(shutil.which(name))
    monkeypatch.setenv("PATH", str(folder / "programs"))


@pytest.mark.parametrize("kind", sorted(FILE_SYSTEMS.keys() - {"fat12"}))
def test_a_file_system_is_sound_without_its_unused_ranges(made, prepare, tmp_path, kind):
    image, path = prepare(made(kind)), copy(made(kind), tmp_path)
    assert image.said == "" and share_unused(image, 0, path.stat().st_size) > 0.6
    for start, end in image.unused:
        write_at(path, start, b"\xa5" * (end - start))
    check_file_system(path, kind)
    assert kind != "btrfs" or image.unused[0][0] >= MIB  # GRUB may lie before that


@pytest.mark.parametrize(
    ("table", "sector", "as_disk"),
    [("gpt", 512, True), ("dos", 512, False), ("gpt", 4096, False), ("dos", 4096, False)],
)
def test_only_the_insides_of_partitions_are_unused(
    made, prepare, attach, tmp_path, table, sector, as_disk
):
    (unknown := tmp_path / "unknown").write_bytes(b"\1" * MIB)
    path = tmp_path / "disk"
    places = make_disk(path, table, [made("ext4"), unknown, made("ntfs")], sector=sector)
    image = prepare(attach(path, "--sector-size", sector) if as_disk else path)
    assert (image.layout.sector, image.layout.needed) == (sector, sum(places[-1]))
    assert [(start, end - start) for _, start, end in image.layout.partitions] == places
    assert [share_unused(image, *place) > 0.6 for place in places] == [True, False, True]
    for low, high in image.unused:
        assert any(start < low and high <= start + size for start, size in places)
    assert image.unused[-1][1] <= sum(places[-1]) - 512  # NTFS's spare boot sector
    assert image.said.startswith("partition 2 of") and "\n" not in image.said


def test_a_btrfs_keeps_its_snapshots_and_second_copies(made, prepare, tmp_path):
    path, mounted = copy(made("btrfs"), tmp_path), ("unshare", "--mount", "sh", "-ec")
    script = "mkdir m; mount copy m; btrfs subvolume snapshot m m/old; rm m/noise.bin; umount m"
    run(*mounted, script, cwd=tmp_path)
    unused = prepare(path).unused
    for start, end in unused:
        write_at(path, start, b"\xa5" * (end - start))
    script = "mount copy m; btrfs scrub start -Br m; cat m/old/noise.bin; umount m"
    said = run(*mounted, script, cwd=tmp_path)
    assert unused and b"no errors found" in said and said.endswith(FILES["noise.bin"])


@pytest.mark.parametrize("kind", ["ext4", "xfs"])
def test_a_crashed_file_system_goes_whole(made, prepare, tmp_path, kind):
    path, crashed = copy(made(kind), tmp_path), tmp_path / "crashed"
    script = 'mkdir m && mount -o loop copy m && cp /bin/sh m && sync m/sh m && cp copy "$0"'
    run("unshare", "--mount", "sh", "-c", script + " && umount m", crashed, cwd=tmp_path)
    image = prepare(crashed)
    assert image.unused == [] and "not unmounted cleanly" in image.said
    assert prepare(path).unused


@pytest.mark.parametrize(
    ("kind", "offset", "value", "cause"),
    [
        ("fat16", 0x25, b"\1", "not unmounted cleanly"),
        ("fat32", 0x41, b"\1", "not unmounted cleanly"),
        ("exfat", 106, b"\2", "not unmounted cleanly"),
        ("fat12", 0, b"", "cannot map FAT12"),
    ],
)
def test_a_doubtful_file_system_goes_whole(made, prepare, tmp_path, kind, offset, value, cause):
    write_at(path := copy(made(kind), tmp_path), offset, value)
    image = prepare(path)
    assert image.unused == [] and cause in image.said


def restart_page(version, client, flags):
    head = b"RSTR".ljust(24, b"\0") + struct.pack("<HHH", 48, 0, version)
    return (head.ljust(48, b"\0") + struct.pack("<Q4xHH", 1, client, flags)).ljust(4096, b"\0")


@pytest.mark.parametrize(
    ("where", "content", "cause"),
    [
        (["hiberfil.sys"], b"HIBR".ljust(8192, b"\0"), "hibernated"),
        (["hiberfil.sys"], b"WAKE".ljust(8192, b"\0"), ""),
        (["--inode", "2"], restart_page(1, 0, 0) * 2, "not unmounted cleanly"),
        (["--inode", "2"], restart_page(2, 0, 2) * 2, "not unmounted cleanly"),
        (["--inode", "2"], restart_page(1, 0, 2) * 2, ""),
    ],
    ids=["hibernated", "woken", "crashed", "fast startup", "shut down"],
)
def test_what_windows_leaves_behind(made, prepare, tmp_path, where, content, cause):
    path = copy(made("ntfs"), tmp_path)
    (tmp_path / "content").write_bytes(content)
    run("ntfscp", *where[:-1], path, tmp_path / "content", where[-1])
    image = prepare(path)
    assert cause in image.said and bool(image.unused) != bool(cause)


def test_a_hibernated_linux_goes_whole(made, prepare, tmp_path):
    (swap := tmp_path / "swap").write_bytes(bytes(MIB))
    run("mkswap", swap)
    write_at(swap, os.sysconf("SC_PAGESIZE") - 10, b"S1SUSPEND\0")
    make_disk(tmp_path / "disk", "gpt", [made("ext4"), swap])
    image = prepare(tmp_path / "disk")
    assert image.unused == [] and "hibernated" in image.said


def test_a_damaged_gpt_goes_whole(classroom, prepare, tmp_path):
    write_at(path := copy(classroom.path, tmp_path), 1024 + 56, b"\xff")
    image = prepare(path)
    assert image.unused == [] and image.layout.needed == classroom.size and "table" in image.said


@pytest.mark.parametrize(
    ("absent", "package", "mapped"),
    [("partclone", "partclone", 0), ("ntfscat", "ntfs-3g", 2), ("blkid", "util-linux", 0)],
)
def test_a_missing_program_is_named(
    classroom, prepare, tmp_path, monkeypatch, absent, package, mapped
):
    without(monkeypatch, tmp_path, absent)
    image = prepare(classroom.path)
    assert absent in image.said and f"install the package {package}" in image.said
    assert sum(share_unused(image, *place) > 0 for place in classroom.places) == mapped
    assert image.layout.table == "gpt"


def test_without_loop_devices_the_map_is_the_same(classroom, prepare, tmp_path, monkeypatch):
    expected = prepare(classroom.path).unused
    assert run("losetup", "--associated", classroom.path) == b""
    without(monkeypatch, tmp_path, "losetup")
    assert prepare(classroom.path).unused == expected != []


def test_what_is_no_whole_image_is_refused(classroom, made, prepare, tmp_path):
    cases = {
        "cut short: its partitions": read_at(classroom.path, 0, 30 * MIB),
        "cut short: its file system": read_at(made("fat16"), 0, 10 * MIB),
        "no disk image": b"a colleague's note\n" * 1000,
        "no partition table": b"",
    }
    for cause, content in cases.items():
        (tmp_path / "image").write_bytes(content)
        with pytest.raises(UsageError, match=cause):
            prepare(tmp_path / "image")
    with pytest.raises(UsageError, match="neither a file nor a disk"):
        prepare(tmp_path)
    with pytest.raises(UsageError, match="No such file"):
        prepare(tmp_path / "absent")


@pytest.mark.parametrize("as_disk", [False, True])
def test_a_source_that_is_mounted_is_refused(made, lo, attach, as_disk):
    device = attach(path := copy(made("ext4"), lo.folder))
    (lo.folder / "m").mkdir()
    flags = "--image", device if as_disk else path, "--wait", 0.1
    for mode, code, cause in (("rw", 2, "mounted for writing at"), ("ro", 1, "offering")):
        script = f'mount -o {mode} {device} m && "$@"; code=$?; umount m; exit $code'
        sender = lo.send(*flags, wrapper=["unshare", "--mount", "sh", "-c", script, "sh"])
        assert sender.wait() == code and cause in sender.said
    script = f"mount {device} {lo.folder}/m && echo && read line"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(["unshare", "--mount", "sh", "-c", script], **pipes) as elsewhere:
        elsewhere.stdout.readline()
        with pytest.raises(UsageError, match="mounted elsewhere"):
            source.Image(str(flags[1]), None, print).prepare()


def test_small_unused_ranges_are_listed_only_as_far_as_the_catalog_has_room():
    small = [(at, at + 4096) for at in range(0, 8192 * 1000, 8192)]
    listed = source._worth_listing([*small, (1 << 30, (1 << 30) + 6 * MIB)])
    assert listed[-1][0] == 1 << 30 and 90 < len(listed) < 110 and listed == sorted(listed)


def test_cancelling_ends_a_program():
    programs = Programs()
    with pytest.raises(Exception, match="cancelled"):
        programs.run("sleep", "100", check=programs.cancel)
