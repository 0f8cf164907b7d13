"""Real commands image loop devices, and other programs judge the result."""

import os
import signal
from pathlib import Path
from random import Random

import pytest

from tests.imaging.disks import (
    DELETED,
    MIB,
    check_file_system,
    check_gpt,
    make_disk,
    read_at,
    run,
    write_at,
)

OLD = b"old data"


@pytest.fixture
def used_disk(lo, attach):
    def used_disk(size, *options):
        path = lo.folder / f"disk-{len(list(lo.folder.glob('disk-*')))}"
        path.write_bytes(OLD * (size // len(OLD)))
        return attach(path, *options)

    return used_disk


def untouched(device):
    return not Path(device).read_bytes().replace(OLD, b"")


def check_partitions(device, image, folder):
    for kind, (start, size) in zip(image.kinds, image.places, strict=True):
        (folder / "partition").write_bytes(data := read_at(device, start, size))
        check_file_system(folder / "partition", kind)
        assert data.count(DELETED) * len(DELETED) < 2 * MIB  # a table of inodes counts as used
    assert read_at(device, 100 << 10, 13) == b"a boot loader"


def kernels_partitions(device):
    found = sorted(Path("/sys/class/block").glob(f"{Path(device).name}p*"))
    return [tuple(int((each / n).read_text()) * 512 for n in ("start", "size")) for each in found]


def image_all(lo, path, devices, *flags):
    receivers = [lo.recv("--image", device, *flags) for device in devices]
    sender = lo.send("--image", path, "--receivers", len(devices), *flags)
    for command in (sender, *receivers):
        assert command.wait() == 0, command.said
    return sender, [receiver.until("completed") for receiver in receivers]


def test_disks_of_every_size_that_fits_and_again_after_drift(lo, classroom, used_disk):
    least = sum(classroom.places[-1]) + 33 * 512
    sizes = classroom.size, classroom.size + 512, classroom.size + 9 * MIB, least
    devices = [used_disk(size) for size in sizes]
    sender, _ = image_all(lo, classroom.path, devices)
    assert sender.until("summary")["wire_bytes"] < 1_500_000
    for device in devices:
        check_gpt(device)
        check_partitions(device, classroom, lo.folder)
        assert kernels_partitions(device) == classroom.places
        assert Path(device).read_bytes().count(OLD) * len(OLD) > 35 * MIB
    assert read_at(devices[0], 0, MIB) == read_at(classroom.path, 0, MIB)

    (lo.folder / "game").write_bytes(Random(2).randbytes(6 * MIB))
    ext4 = f"{devices[2]}?offset={classroom.places[2][0]}"
    run("debugfs", "-w", "-R", "write game game", ext4, cwd=lo.folder)
    _, (drifted, same) = image_all(lo, classroom.path, devices[2:])
    assert drifted["changed"] and 0 < drifted["received_bytes"] < 200_000
    assert (same["changed"], same["received_bytes"]) == (False, 0)
    check_partitions(devices[2], classroom, lo.folder)
    assert b"game" not in run("debugfs", "-R", "ls", ext4)
    assert not (lo.folder / "received").exists()


def test_older_receivers_and_other_targets_get_a_correct_disk(lo, classroom, used_disk, wrappers):
    devices = {age: used_disk(classroom.size) for age in ("first", "second", "new")}
    receivers = [lo.recv("--to", disk, wrapper=wrappers[age]) for age, disk in devices.items()]
    receivers += [lo.recv("--image", own := used_disk(classroom.size)), lo.recv("--once")]
    run("zstd", classroom.path, "-o", lo.folder / "classroom.img.zst")
    sender = lo.send("--image", "classroom.img.zst", "--receivers", 5)
    for command in (sender, *receivers):
        assert command.wait() == 0, command.said
    copy = (lo.folder / "received/classroom.img").read_bytes()
    assert Path(devices["second"]).read_bytes() == Path(devices["new"]).read_bytes() == copy
    assert Path(devices["first"]).read_bytes() in (copy, classroom.path.read_bytes())
    assert OLD not in copy and "not taken" not in receivers[3].said
    for device in (devices["second"], own):
        check_gpt(device)
        check_partitions(device, classroom, lo.folder)


def test_an_mbr_leaves_no_trace_of_an_earlier_table_or_raid(lo, made, used_disk):
    places = make_disk(lo.folder / "image", "dos", [made("ext4")])
    devices = [used_disk(size) for size in (sum(places[0]), 30 * MIB)]
    run("sgdisk", "--new", "1:4096:0", devices[1])
    image_all(lo, "image", devices, "--key-file", write_key(lo))
    for device in devices:
        assert b"EFI PART" not in Path(device).read_bytes()
        assert kernels_partitions(device) == places
        assert not any(read_at(device, sum(places[0]) - (128 << 10), 128 << 10))


def write_key(lo):
    (lo.folder / "key").write_text("k" * 32)
    return "key"


def test_one_way_with_large_sectors_and_no_backup_table(lo, made, used_disk):
    (place,) = make_disk(lo.folder / "image", "gpt", [made("ext4")], sector=4096)
    os.truncate(lo.folder / "image", sum(place))
    receiver = lo.recv("--one-way", "--image", device := used_disk(30 * MIB, "-b", 4096))
    assert lo.send("--one-way", "--rate", "50M", "--image", "image").wait() == receiver.wait() == 0
    check_gpt(device)
    run("e2fsck", "-fn", f"{device}?offset={MIB}")


def test_a_disk_that_cannot_take_it_is_refused_untouched(lo, classroom, used_disk):
    whole = used_disk(classroom.size + 2 * MIB)
    run("addpart", whole, 1, 2048, classroom.size // 512)
    name = f"{Path(whole).name}p1"
    major, minor = map(int, Path(f"/sys/class/block/{name}/dev").read_text().split(":"))
    assert os.stat(f"/dev/{name}").st_rdev == os.makedev(major, minor)
    causes = {
        used_disk(sum(classroom.places[-1]) + 32 * 512): "512 bytes less than the image needs",
        used_disk(classroom.size, "--sector-size", 4096): "has sectors of 4,096 bytes",
        f"/dev/{name}": "is a partition",
    }
    receivers = [lo.recv("--image", device) for device in causes]
    for flags in (["--dry-run"], []):
        sender = lo.send("--image", classroom.path, "--receivers", 3, *flags)
        assert sender.wait() == 1
        assert all(cause in sender.said for cause in causes.values()), sender.said
    assert [receiver.wait() for receiver in receivers] == [1] * 3
    assert all(map(untouched, causes))


def test_what_cannot_be_a_target_is_refused_at_once(lo, used_disk):
    (lo.folder / "file").touch()
    cases = {
        "is read-only": [used_disk(MIB, "--read-only")],
        "is not a disk": ["file"],
        "No such file": ["absent"],
        "--to does not go with --image": ["file", "--to", "file"],
    }
    for cause, arguments in cases.items():
        receiver = lo.recv("--image", *arguments)
        assert receiver.wait() == 2 and cause in receiver.said


def test_it_waits_through_a_note_a_dry_run_and_the_wrong_image(lo, made, used_disk):
    receiver = lo.recv("--image", device := used_disk(20 * MIB))
    (lo.folder / "note").write_text("a colleague's note\n" * 1000)
    note = lo.send("note", "--wait", 1)
    lo.eventually(lambda: "note is not taken" in receiver.said)
    assert lo.send("--image", made("ntfs"), "--dry-run", "--receivers", 1).wait() == 0
    wrong = lo.send("--image", made("fat16"), "--receivers", 2)
    wrong.until("joined")
    assert (wrong.stop(signal.SIGINT), note.wait()) == (130, 1)
    receiver.until("failed")
    slow = lo.send("--image", made("fat16"), "--receivers", 1, "--rate", "200k")
    receiver.until("started")
    assert slow.stop(signal.SIGINT) == 130
    receiver.until("failed", 2)
    assert untouched(device)
    assert lo.send("--image", made("ext4"), "--receivers", 1).wait() == receiver.wait() == 0
    run("e2fsck", "-fn", device)


@pytest.mark.parametrize(("name", "early"), [("disk.qcow2", True), ("disk.img", False)])
def test_to_warns_of_a_packed_image(lo, made, used_disk, name, early):
    run("qemu-img", "convert", "-O", "qcow2", "-c", made("fat12"), lo.folder / name)
    receiver = lo.recv("--to", used_disk(4 * MIB))
    assert lo.send(name, "--receivers", 1).wait() == receiver.wait() == 0
    assert (receiver.said.index("is a qcow2 file") < receiver.said.index("started")) == early


def test_a_packed_image_with_a_plain_name_is_named_while_it_can_still_be_stopped(lo, used_disk):
    (lo.folder / "disk.img").write_bytes(b"QFI\xfb" + Random(4).randbytes(12_000_000))
    receiver = lo.recv("--to", used_disk(16 * MIB))
    lo.send("disk.img", "--receivers", 1, "--rate", "16M")
    lo.eventually(lambda: "is a qcow2 file" in receiver.said)
    assert receiver.events("progress")[-1]["done_bytes"] < 9_000_000


def test_a_disk_is_bound_once_written_and_by_content(lo, used_disk):
    data, device = Random(3).randbytes(6_000_000), used_disk(8 * MIB)
    for name in ("image", "renamed"):
        (lo.folder / name).write_bytes(data)
    (lo.folder / "wrong").write_bytes(data[::-1])
    receiver, sender = lo.recv("--to", device), lo.send("wrong", "--receivers", 1, "--rate", "200k")
    receiver.until("started")
    assert (sender.stop(signal.SIGINT), receiver.wait()) == (130, 1)

    receiver, sender = lo.recv("--to", device), lo.send("image", "--receivers", 1, "--rate", "16M")
    lo.eventually(lambda: read_at(device, MIB, 8) != OLD)
    assert (sender.stop(signal.SIGINT), receiver.wait()) == (130, 1)

    before, status = Path(device).read_bytes(), (lo.folder / "image").stat()
    write_at(lo.folder / "image", 1000, b"another")
    os.utime(lo.folder / "image", ns=(status.st_atime_ns, status.st_mtime_ns))
    receiver = lo.recv("--to", device)
    for flags in (["--dry-run"], []):
        sender = lo.send("image", "--receivers", 1, *flags)
        assert sender.wait() == 1 and "awaits the rest of another transfer" in sender.said
    assert receiver.wait() == 1 and Path(device).read_bytes() == before

    receiver = lo.recv("--to", device)
    assert lo.send("renamed", "--receivers", 1).wait() == receiver.wait() == 0
    assert read_at(device, 0, len(data)) == data
    assert receiver.until("completed")["received_bytes"] < len(data) - MIB
