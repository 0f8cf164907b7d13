"""Build a bundle that needs no Python, and image a disk with it in a root that has only busybox."""

import os
import platform
import re
import shutil
import stat
import sys
from contextlib import ExitStack
from pathlib import Path
from random import Random

from idnc_net import __version__
from installs import launcher
from installs.steps import DIST, PIP, CheckFailed, passed, require, run

NAME = "idnc-net"
# The parts of glibc that every system with it has.
_C_LIBRARY = ("c.so.6", "m.so.6", "dl.so.2", "pthread.so.0", "rt.so.1", "util.so.1")
_DISK_SIZE = 8 << 20
_START, _LENGTH = 1 << 20, 6 << 20  # of a partition
_IMAGING = """
set -e
mount -t proc proc /proc
ip link set lo up
PATH=$PATH:/idnc-net
idnc-key new key
idnc-key new --signing signer
idnc-recv --interface lo --key-file key --trust signer.pub --loss 0.1 --to /dev/target \\
    --on-complete /hook &
idnc-send --interface lo --key-file key --sign signer --ttl 0 --receivers 1 --json /dev/source
wait $!
cmp /dev/source /dev/target
test "$(cat /hooked)" = unset
PATH=/idnc-net idnc-recv --interface lo --image /dev/larger &
idnc-send --interface lo --ttl 0 --receivers 1 --image /dev/partitioned
wait $!
"""
_HOOK = '#!/bin/sh\necho "${LD_LIBRARY_PATH-unset}" > /hooked\n'


def build(repository: Path, scratch: Path) -> Path:
    require(binutils="objdump")
    # In an environment of its own, so that nothing of the developer's gets into the bundle.
    python = scratch / "environment/bin/python"
    run(sys.executable, "-m", "venv", scratch / "environment", cwd=scratch)
    packages = f"{repository}[metrics]", "pyinstaller>=6", "patchelf"
    run(python, *PIP, "install", *packages, cwd=scratch, env={"IDNC_REQUIRE_KERNELS": "1"})
    # PyInstaller's starter needs zlib, which a boot image may lack. Let it use the bundle's.
    for starter in scratch.glob("environment/lib/*/site-packages/PyInstaller/bootloader/*/run"):
        run(python.with_name("patchelf"), "--set-rpath", "$ORIGIN/_internal", starter, cwd=scratch)
    # A folder and not one file, which would unpack itself for a second at every start.
    options = ["--onedir", "--name", NAME, "--collect-submodules", "idnc_net"]
    options += ["--hidden-import", "_cffi_backend", "--exclude-module", "setuptools"]
    run(python, "-m", "PyInstaller", *options, launcher.__file__, cwd=scratch)
    bundle = scratch / "dist" / NAME
    # Debugging symbols are a third of the size. What wheels vendor in *.libs does not survive this.
    libraries = [path for path in bundle.rglob("*.so*") if path.resolve().parent.suffix != ".libs"]
    run("strip", "--strip-debug", *libraries, cwd=scratch)
    for command in launcher.COMMANDS:
        (bundle / f"idnc-{command}").symlink_to(NAME)
    shutil.copy(repository / "LICENSE", bundle)
    DIST.mkdir(exist_ok=True)
    archive = DIST / f"{NAME}-{__version__}-linux-{platform.machine()}.tar.gz"
    run("tar", "--owner=0", "--group=0", "-czf", archive, NAME, cwd=bundle.parent)
    size = sum(path.lstat().st_size for path in bundle.rglob("*"))
    print(f"{archive}: {archive.stat().st_size / 1e6:.0f} MB, and {size / 1e6:.0f} MB unpacked")
    return archive


def _make_root(root: Path) -> None:
    for folder in ("bin", "dev", "proc"):
        (root / folder).mkdir(parents=True)
    libraries = [Path(name) for name in re.findall(r"/\S+", run("ldd", "/bin/sh", cwd=root))]
    libc = next(path for path in libraries if path.name == "libc.so.6")
    busybox = shutil.which("busybox") or "busybox"
    # Debian's busybox needs libresolv, which is glibc's too.
    for path in {*libraries, *(libc.with_name(f"lib{n}") for n in (*_C_LIBRARY, "resolv.so.2"))}:
        copy = root / path.relative_to("/")
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, copy)
    shutil.copy(busybox, root / "bin")
    for applet in ("sh", "mount", "ip", "cmp", "cat"):
        (root / "bin" / applet).symlink_to("busybox")
    os.mknod(root / "dev/null", stat.S_IFCHR | 0o666, os.stat("/dev/null").st_rdev)
    (root / "hook").write_text(_HOOK)
    (root / "hook").chmod(0o755)


def check(repository: Path, scratch: Path) -> None:
    if os.geteuid():
        raise CheckFailed("this check needs root; `make standalone` alone does not")
    require(busybox="busybox", mount="losetup", gdisk="sgdisk")
    archive, root = build(repository, scratch), scratch / "root"
    _make_root(root)
    run("tar", "-xzf", archive, cwd=root)
    data = Random(0).randbytes(_DISK_SIZE // 4).hex().encode().ljust(_DISK_SIZE, b"\0")
    disks = {"source": data, "target": b"old", "partitioned": data, "larger": data[::-1] * 2}
    for name, content in disks.items():
        (scratch / name).write_bytes(content.ljust(_DISK_SIZE, b"\0"))
    run("sgdisk", f"--new=1:{_START // 512}:+{_LENGTH // 1024}K", "partitioned", cwd=scratch)
    with ExitStack() as stack:
        for name in disks:
            device = run("losetup", "--find", "--show", "--partscan", name, cwd=scratch).strip()
            stack.callback(run, "losetup", "--detach", device, cwd=scratch)
            os.mknod(root / "dev" / name, stat.S_IFBLK | 0o600, os.stat(device).st_rdev)
        # With its own process numbers, whatever the script leaves running ends with it.
        alone = ("unshare", "--net", "--mount", "--pid", "--kill-child", f"--root={root}")
        shell = ("/bin/busybox", "env", "-i", "PATH=/bin", "sh", "-c", _IMAGING)
        if "not_compiled" in run(*alone, *shell, cwd=root):
            raise CheckFailed("the bundle lacks the compiled modules")
    copied = (scratch / "larger").read_bytes()[_START:].startswith(data[_START : _START + _LENGTH])
    if not copied or "No problems found" not in run("sgdisk", "--verify", "larger", cwd=scratch):
        raise CheckFailed("the larger disk has a wrong partition, or a wrong table")
    passed(
        "disks written with --to and --image by the bundle, in a root with only busybox and glibc"
    )
