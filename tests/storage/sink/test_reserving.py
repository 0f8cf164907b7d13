"""Disk space is allocated before the data comes, and only where data will lie."""

import os

import pytest

from idnc_net.storage import filesystems
from idnc_net.storage.sink.assembly import copy
from tests.storage.transfers import content, receiver
from tests.virtual import World, random_bytes

MIB = 1 << 20
FIRST, SECOND = random_bytes(3 * MIB, 1), random_bytes(3 * MIB, 2)


@pytest.fixture
def reserved(monkeypatch):
    """The ranges that were asked for."""
    ranges, real = [], copy._fallocate

    def fallocate(descriptor, mode, offset, length):
        ranges.append(range(offset, offset + length))
        return real(descriptor, mode, offset, length)

    monkeypatch.setattr(copy, "_fallocate", fallocate)
    monkeypatch.setattr(copy, "gains_from_reserving", lambda _, waiting: True)
    return ranges


def send(tmp_path, data):
    (tmp_path / "a").write_bytes(data)
    world = World()
    receiver(world, tmp_path / "out")
    assert world.send(content(tmp_path / "a")).ok
    assert (tmp_path / "out/a").read_bytes() == data


def test_data_is_reserved_and_holes_are_not(tmp_path, reserved):
    send(tmp_path, FIRST + bytes(8 * MIB) + SECOND + bytes(8 * MIB))
    assert sum(map(len, reserved)) >= 4 * MIB
    assert (tmp_path / "out/a").stat().st_blocks * 512 < 6.1 * MIB


def test_a_refusal_to_reserve_is_no_failure(tmp_path, reserved, monkeypatch):
    monkeypatch.setattr(copy, "_fallocate", lambda *_: reserved.append("refused") or -1)
    send(tmp_path, FIRST)
    assert reserved


def test_file_systems_that_would_lose_by_it_are_not_asked(tmp_path, reserved, monkeypatch):
    btrfs = 0x9123683E
    monkeypatch.setattr(copy, "gains_from_reserving", filesystems.gains_from_reserving)
    monkeypatch.setattr(filesystems, "_magic", lambda _: btrfs)
    send(tmp_path, FIRST)
    assert not reserved


def test_memory_is_reserved_only_until_writing_begins(tmp_path, reserved, monkeypatch):
    monkeypatch.setattr(copy, "gains_from_reserving", filesystems.gains_from_reserving)
    monkeypatch.setattr(filesystems, "_magic", lambda _: filesystems._TMPFS)
    send(tmp_path, random_bytes(40 * MIB))
    assert MIB <= sum(map(len, reserved)) < 20 * MIB


def test_what_was_reserved_for_a_longer_version_is_given_back(tmp_path, reserved):
    (tmp_path / "a").write_bytes(FIRST + SECOND)
    world = World()
    host = receiver(world, tmp_path / "out")
    host.tamper = lambda datagram: datagram if sum(map(len, reserved)) < 4 * MIB else b""
    assert not world.send(content(tmp_path / "a"), rate=20e6).ok
    parts = [os.path.getsize(path) for path in (tmp_path / "out").rglob("*") if path.is_file()]
    assert max(parts) >= 4 * MIB
    send(tmp_path, FIRST[:MIB])
    assert (tmp_path / "out/a").stat().st_blocks * 512 < 1.1 * MIB
