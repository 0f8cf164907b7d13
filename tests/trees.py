"""Makes and compares folders."""

import os
import shutil
import stat
import struct
import subprocess

from tests.virtual import random_bytes


def snapshot(root):
    """Everything that a transfer should carry, by relative path."""
    found, root = {}, os.fsencode(root)
    for parent, folders, names in os.walk(root):
        for name in folders + names:
            path = os.path.join(parent, name)
            status, content = os.lstat(path), None
            if stat.S_ISLNK(status.st_mode):
                content = os.readlink(path)
            elif stat.S_ISREG(status.st_mode):
                with open(path, "rb") as file:
                    content = file.read()
            found[os.path.relpath(path, root)] = status.st_mode, status.st_mtime_ns, content
    return found


def make_tree(root):
    for folder in ("empty", "a/b/c", "locked"):
        (root / folder).mkdir(parents=True)
    names = ["new\nline", "-rf", "sp ace", "é\x1b[31m", os.fsdecode(b"\xff\xfe"), "x" * 255, "$(x)"]
    for index, name in enumerate(names):
        (root / "a" / name).write_bytes(random_bytes(700 * index, index))
    (root / "a/b/c/large").write_bytes(random_bytes(1_300_000))
    (root / "locked/script").write_text("#!/bin/sh\n")
    (root / "locked/script").chmod(0o500)
    (root / "locked").chmod(0o555)
    (root / "a/b/up").symlink_to("../../locked/script")
    (root / "dangling").symlink_to("nowhere")
    os.utime(root / "a/-rf", ns=(0, 1_234_567_890_123_456_789))
    return root


def exact_snapshot(root):
    """All that an exact mirror has, without partial data."""
    found, names = {}, {}
    for path, seen in sorted(snapshot(root).items()):
        if b".idnc-partial" not in path:
            full = os.path.join(os.fsencode(root), path)
            status = os.lstat(full)
            xattrs = {
                name: os.getxattr(full, name, follow_symlinks=False)
                for name in os.listxattr(full, follow_symlinks=False)
            }
            first_name = names.setdefault((status.st_dev, status.st_ino), path)
            found[path] = (*seen, status.st_uid, status.st_gid, status.st_rdev, xattrs, first_name)
    return found


def rsync_differences(source, copy, *options):
    command = ["rsync", "-aHAXcni", "--delete", *options, f"{source}/", f"{copy}/"]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()


# CAP_NET_RAW, permitted and effective.
CAPABILITY = struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0)


def make_root(root):
    """One of everything that a root file system has. Needs root."""
    for folder in ("usr/bin", "etc/old.d/deep", "dev", "tmp", "var/mail", "home/ann", "proc"):
        (root / folder).mkdir(parents=True)
    files = "usr/bin/su usr/bin/ping usr/bin/perl usr/bin/gzip etc/shadow etc/conf etc/old.d/deep/x"
    for index, name in enumerate([*files.split(), "home/ann/notes"]):
        (root / name).write_bytes(random_bytes(3000, index))
    (root / "etc/empty").touch()
    for name, target in (("bin", "usr/bin"), ("etc/mtab", "/proc/mounts"), ("etc/up", "../../x")):
        (root / name).symlink_to(target)
    for name in ("usr/bin/perl", "usr/bin/gzip", "etc/empty", "etc/mtab"):
        os.link(root / name, root / f"{name}2", follow_symlinks=False)
    os.mknod(root / "dev/null", stat.S_IFCHR | 0o666, os.makedev(1, 3))
    os.mknod(root / "dev/disk", stat.S_IFBLK | 0o600, os.makedev(240, 300))
    os.mknod(root / "dev/log", stat.S_IFSOCK | 0o666)
    os.mkfifo(root / "dev/initctl")
    for name in ("home/ann", "home/ann/notes", "etc/up", "dev/initctl", "usr/bin/ping"):
        os.lchown(root / name, 1000, 1001)
    for name, mode in (("usr/bin/su", 0o4755), ("tmp", 0o1777), ("var/mail", 0o2775)):
        (root / name).chmod(mode)
    (root / "etc/shadow").chmod(0)
    os.setxattr(root / "usr/bin/ping", "security.capability", CAPABILITY)
    os.setxattr(root / "home/ann/notes", "user.colour", b"\0green")
    subprocess.run(["setfacl", "-m", "u:7:r,d:g:8:rx", root / "home/ann"], check=True)
    return root


def change_root(root):
    shutil.rmtree(root / "etc/old.d")
    (root / "etc/old.d").write_text("now a file")
    (root / "etc/conf").unlink()
    (root / "etc/conf").mkdir()
    (root / "etc/conf/new").write_text("now in a folder")
    (root / "var/mail").rmdir()
    (root / "var/mail").symlink_to("/srv/mail")
    (root / "usr/bin/perl").write_bytes(random_bytes(3000, 99))
    (root / "usr/bin/gzip2").unlink()
    shutil.copy2(root / "usr/bin/gzip", root / "usr/bin/gzip2")
    os.link(root / "usr/bin/su", root / "usr/bin/sudo")
    (root / "dev/log").unlink()
    (root / "dev/null").chmod(0o600)
    os.chown(root / "usr/bin/ping", 5, 5)
    os.setxattr(root / "usr/bin/ping", "security.capability", CAPABILITY)
    os.removexattr(root / "home/ann/notes", "user.colour")
    subprocess.run(["setfacl", "-b", root / "home/ann"], check=True)
