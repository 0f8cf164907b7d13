"""A disk is compared and read back past the kernel's cache."""

import os
import subprocess

import pytest

from idnc_net.cli.results import success_lines, total_lines
from idnc_net.sim.memory import Inline
from idnc_net.storage.sink import destination
from idnc_net.storage.sink.store import DiskStore
from tests.storage.transfers import content
from tests.virtual import World, random_bytes

pytestmark = pytest.mark.netns
MIB = 1 << 20
IMAGE = random_bytes(2 * MIB) + bytes(MIB) + random_bytes(MIB + 123, 1)


@pytest.fixture(params=[512, 4096])
def disk(tmp_path, request):
    """A loop device full of noise, which is held open, as udev or a desktop may hold a disk."""
    (tmp_path / "medium").write_bytes(random_bytes(5 * MIB, 2))
    (tmp_path / "image").write_bytes(IMAGE)
    command = ["losetup", "--find", "--show", "-b", str(request.param), tmp_path / "medium"]
    path = subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()
    try:
        with open(path, "rb") as held:
            yield path, held
    finally:
        subprocess.run(["losetup", "--detach", path], check=True)


def send(tmp_path, path, content_format=2, **options):
    place, world, stores = destination.Destination(tmp_path / "out", path), World(), []

    def open_store(offer):
        stores.append(DiskStore(offer, place, Inline(), **options))
        return stores[-1]

    world.receiver(open_store)
    summary = world.send(content(tmp_path / "image", format=content_format))
    place.close()
    return summary, stores[0].status


def spoil(tmp_path, offset):
    """Behind the cache's back."""
    with (tmp_path / "medium").open("r+b") as medium:
        medium.seek(offset)
        medium.write(b"lost")


def forget(tmp_path, monkeypatch, offset):
    real = os.fsync
    monkeypatch.setattr(os, "fsync", lambda descriptor: real(descriptor) or spoil(tmp_path, offset))


@pytest.mark.parametrize("content_format", [1, 2])
@pytest.mark.parametrize("offset", [0, 2 * MIB + 500_000, len(IMAGE) - 1])
def test_a_disk_that_loses_a_write_is_not_verified(
    tmp_path, disk, monkeypatch, content_format, offset
):
    forget(tmp_path, monkeypatch, offset)
    summary, _ = send(tmp_path, disk[0], content_format)
    assert f"{disk[0]} does not hold what was written" in summary.receivers[0].reason


@pytest.mark.parametrize("loses", [False, True])
def test_a_disk_on_standard_output_is_read_back_too(tmp_path, disk, monkeypatch, loses):
    if loses:
        forget(tmp_path, monkeypatch, 3 * MIB)
    with open(disk[0], "wb") as output:
        output.seek(1000)
        monkeypatch.setattr(destination, "_STDOUT", output.fileno())
        assert send(tmp_path, "-")[0].ok == (not loses)


@pytest.mark.parametrize("read_back", [False, True])
def test_only_what_was_read_counts_as_verified(tmp_path, disk, read_back):
    summary, status = send(tmp_path, disk[0], read_back=read_back)
    assert (summary.ok, status.changed, status.verified) == (True, True, read_back)
    said = " ".join([*success_lines(summary.receivers, 80), *total_lines(summary)])
    assert ("verified" in said, "written" in said) == (read_back, not read_back)
    assert (tmp_path / "medium").read_bytes().startswith(IMAGE)
    summary, status = send(tmp_path, disk[0], read_back=read_back)
    assert (status.changed, status.verified) == (False, True)


@pytest.mark.parametrize("content_format", [1, 2])
def test_a_stale_cache_is_not_compared(tmp_path, disk, content_format):
    assert send(tmp_path, disk[0])[0].ok
    assert disk[1].read().startswith(IMAGE)
    spoil(tmp_path, MIB)
    assert send(tmp_path, disk[0], content_format, read_back=False)[0].ok
    assert (tmp_path / "medium").read_bytes().startswith(IMAGE)
