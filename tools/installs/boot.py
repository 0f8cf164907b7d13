"""Image a bootable Debian disk onto a larger one that is full of noise, and boot that in QEMU."""

import os
import shlex
import sys
from contextlib import ExitStack
from pathlib import Path
from random import Random

from installs.steps import DEBIAN, CheckFailed, passed, require, run

_MIB, _SECTOR = 1 << 20, 512
_IMAGE_SIZE, _DISK_SIZE = 700 * _MIB, 900 * _MIB
_CORE_START, _ROOT_START, _ROOT_SIZE = 1 * _MIB, 2 * _MIB, 690 * _MIB
_PACKAGES = "linux-image-cloud-amd64,initramfs-tools,grub-pc-bin,gdisk"
# Where GRUB's first two stages keep the sector of the next, and how much of an MBR is code.
_BOOT_POINTER, _CORE_POINTER, _MBR_CODE = 0x5C, 0x1F4, 440
_GRUB_CONFIG = """\
linux /vmlinuz root=LABEL=root ro console=ttyS0 quiet panic=-1 init=/check
initrd /initrd.img
boot
"""
_PASSED = "the copy has booted, and is sound"
_CHECK = f"""\
#!/bin/sh
export PATH=/usr/sbin:/usr/bin
sgdisk -v /dev/vda | grep 'No problems found' && test -z "$(dpkg --verify)" && echo '{_PASSED}'
sleep 1
echo b > /proc/sysrq-trigger
sleep 60
"""
# In a namespace of its own, so that nothing leaves this host and nothing is left running.
_IMAGING = """
set -e
ip link set lo up
{python} -m idnc_net.cli.recv --interface lo --loss 0.05 --image {disk} &
{python} -m idnc_net.cli.send --interface lo --ttl 0 --receivers 1 --image debian.img 2>&1
wait $!
"""
# Twenty times what a boot takes without hardware help.
_BOOT_SECONDS = "900"


def _write(path: Path, offset: int, data: bytes) -> None:
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


def _make_image(scratch: Path) -> None:
    root, image = scratch / "root", scratch / "debian.img"
    run("mmdebstrap", "--variant=essential", f"--include={_PACKAGES}", DEBIAN, root, cwd=scratch)
    (root / "boot/grub").mkdir(exist_ok=True)
    (root / "boot/grub/grub.cfg").write_text(_GRUB_CONFIG)
    (root / "check").write_text(_CHECK)
    (root / "check").chmod(0o755)
    modules = "biosdisk", "part_gpt", "ext2", "normal", "linux"
    options = "--format=i386-pc", "--prefix=(hd0,gpt2)/boot/grub", "--output=/boot/grub/core.img"
    run("chroot", root, "grub-mkimage", *options, *modules, cwd=scratch)

    image.touch()
    os.truncate(image, _IMAGE_SIZE)
    core_sector, root_sector = _CORE_START // _SECTOR, _ROOT_START // _SECTOR
    table = f"-n1:{core_sector}:+1M", "-t1:ef02", f"-n2:{root_sector}:+{_ROOT_SIZE // _MIB}M"
    run("sgdisk", *table, image, cwd=scratch)
    place = "-E", f"offset={_ROOT_START}", image, f"{_ROOT_SIZE >> 10}k"
    run("mkfs.ext4", "-qF", "-L", "root", "-d", root, *place, cwd=scratch)
    _write(image, 0, (root / "usr/lib/grub/i386-pc/boot.img").read_bytes()[:_MBR_CODE])
    _write(image, _BOOT_POINTER, core_sector.to_bytes(8, "little"))
    _write(image, _CORE_START, (root / "boot/grub/core.img").read_bytes())
    _write(image, _CORE_START + _CORE_POINTER, (core_sector + 1).to_bytes(8, "little"))


def check(repository: Path, scratch: Path) -> None:
    if os.geteuid() or os.uname().machine != "x86_64":
        raise CheckFailed("this check needs root, on x86-64")
    require(
        mmdebstrap="mmdebstrap",
        qemu_system_x86="qemu-system-x86_64",
        partclone="partclone.extfs",
        gdisk="sgdisk",
        e2fsprogs="e2fsck",
    )
    _make_image(scratch)
    random = Random(0)
    with open(scratch / "disk", "wb") as file:
        file.writelines(random.randbytes(_MIB) for _ in range(_DISK_SIZE // _MIB))
    alone = ("unshare", "--net", "--mount", "--pid", "--mount-proc", "--kill-child", "sh", "-c")
    with ExitStack() as stack:
        disk = run("losetup", "--find", "--show", "--partscan", "disk", cwd=scratch).strip()
        stack.callback(run, "losetup", "--detach", disk, cwd=scratch)
        script = _IMAGING.format(python=shlex.quote(sys.executable), disk=disk)
        print(run(*alone, script, cwd=scratch), end="")
    run("e2fsck", "-fn", f"disk?offset={_ROOT_START}", cwd=scratch)
    mount = f"mkdir copy && mount -o ro,offset={_ROOT_START} disk copy"
    same = "diff -r --no-dereference -x dev -x lost+found root copy"
    run(*alone, f"{mount} && {same}", cwd=scratch)
    passed("e2fsck finds nothing on the larger disk, and every file is equal")
    machine = "-accel", "tcg", "-m", "512", "-nic", "none", "-nographic", "-no-reboot"
    qemu = "qemu-system-x86_64", *machine, "-drive", "file=disk,format=raw,if=virtio"
    console = run("timeout", "--foreground", _BOOT_SECONDS, *qemu, cwd=scratch)
    if _PASSED not in console:
        raise CheckFailed(f"the copy did not boot, or found a fault in itself:\n{console}")
    passed("it boots in QEMU, where sgdisk and dpkg --verify find nothing")
