"""Makes disk images with the usual tools, and judges copies with them."""

import os
import subprocess
from random import Random

MIB = 1 << 20
# Deleted data, in the free space of every file system made here.
DELETED = b"deleted!"
FILES = {"noise.bin": Random(1).randbytes(700_000), "text.txt": b"a line of text\n" * 9000}
# For each: its size, how to make it, and how to check it. Discarding would clear the free space.
FILE_SYSTEMS = {
    "ext4": (16, "mkfs.ext4 -qF -b 4096 -E nodiscard", "e2fsck -fn"),
    "ext2": (16, "mkfs.ext2 -qF -b 1024 -E nodiscard", "e2fsck -fn"),
    "ntfs": (16, "mkntfs -qFf", "ntfsfix -n"),
    "fat12": (8, "mkfs.fat -F 12", "fsck.fat -n"),
    "fat16": (20, "mkfs.fat -F 16", "fsck.fat -n"),
    "fat32": (40, "mkfs.fat -F 32", "fsck.fat -n"),
    "exfat": (16, "mkfs.exfat", "fsck.exfat -n"),
    "xfs": (300, "mkfs.xfs -qfK", "xfs_repair -nf"),
    "btrfs": (120, "mkfs.btrfs -qfK", "btrfs check --check-data-csum"),
}


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, **options)
    assert done.returncode == 0, (command, done.stdout, done.stderr)
    return done.stdout


def write_at(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


def read_at(path, offset, length):
    with open(path, "rb") as file:
        file.seek(offset)
        return file.read(length)


def make_file_system(path, kind):
    """It holds FILES, where a tool can put them there without mounting."""
    size, make, _ = FILE_SYSTEMS[kind]
    path.write_bytes(DELETED * (min(size, 40) * MIB // len(DELETED)))
    os.truncate(path, size * MIB)
    (files := path.with_suffix(".files")).mkdir()
    for name, data in FILES.items():
        (files / name).write_bytes(data)
    listing = "".join(f"{name} ---644 0 0 {files / name}\n" for name in FILES)
    (prototype := path.with_suffix(".proto")).write_text(f"none\n0 0\nd--755 0 0\n{listing}$\n")
    fill = {"ext4": ["-d", files], "ext2": ["-d", files], "btrfs": ["-r", files]}
    run(*make.split(), *(fill | {"xfs": ["-p", prototype]}).get(kind, []), path)
    for name in FILES:
        if kind == "ntfs":
            run("ntfscp", path, files / name, name)
        elif kind.startswith("fat"):
            run("mcopy", "-i", path, files / name, "::")
    return path


def check_file_system(path, kind):
    run(*FILE_SYSTEMS[kind][2].split(), path)
    for name, data in FILES.items():
        if kind.startswith("ext"):
            assert run("debugfs", "-R", f"cat {name}", path) == data
        elif kind == "ntfs":
            assert run("ntfscat", path, name) == data
        elif kind.startswith("fat"):
            assert run("mtype", "-i", path, f"::{name}") == data
        elif kind != "exfat":
            assert read_at(path, 0, 1 << 30).count(data[-4096:]) > 0


def make_disk(path, table, contents, *, sector=512, spare=4 * MIB):
    """One partition for each of the files. Returns where they lie. An MBR's third is logical."""
    places, at = [], MIB
    for content in contents:
        places.append((at, content.stat().st_size))
        at += content.stat().st_size + MIB
    path.touch()
    os.truncate(path, at + spare)
    lines = [f"{start // sector},{size // sector}" for start, size in places]
    if table == "dos" and len(places) > 2:
        lines.insert(2, f"{(places[2][0] - MIB) // sector},{(at - places[2][0]) // sector},E")
    first = [f"first-lba: {2 + 16384 // sector}"] * (table == "gpt")  # or sgdisk warns of a gap
    script = "\n".join([f"label: {table}", *first, *lines, ""]).encode()
    device = run("losetup", "--find", "--show", "--sector-size", sector, path).decode().strip()
    try:
        run("sfdisk", "--quiet", "--no-reread", "--no-tell-kernel", device, input=script)
    finally:
        run("losetup", "--detach", device)
    for content, (start, _) in zip(contents, places, strict=True):
        run("dd", f"if={content}", f"of={path}", "bs=1M", f"seek={start // MIB}", "conv=notrunc")
    write_at(path, 100 << 10, b"a boot loader, in the gap before the first partition")
    return places


def check_gpt(device):
    said = run("sgdisk", "--verify", device).decode()
    assert "No problems found" in said and "Problem" not in said and "Warning" not in said, said
