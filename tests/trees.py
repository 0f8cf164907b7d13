"""Makes and compares folders."""

import os
import stat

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
