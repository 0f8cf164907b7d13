"""How a receiver checks compressed frames, and what it tells the sender meanwhile."""

import os
from concurrent.futures import Future
from itertools import groupby
from random import Random

import pytest
import zstandard

from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.messages import Phase, unpack_ack
from idnc_net.sim.memory import Inline
from idnc_net.sim.network import Link
from idnc_net.storage.format import compression
from idnc_net.storage.source import compressor
from tests.storage.transfers import content, failed_hashes, receiver, text
from tests.virtual import World, random_bytes

TEXT = text(300_000)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "a").write_bytes(TEXT)
    return tmp_path / "a"


class Slow(Inline):
    def __init__(self, world, seconds=lambda: 1):
        self._world, self._seconds = world, seconds

    def submit(self, function):
        future = Future()
        self._world.at(self._world.now + self._seconds(), lambda: future.set_result(function()))
        return future


def damage_once(number):
    seen = []

    def tamper(datagram):
        if datagram[3] == headers.DATA:
            seen.append(datagram)
            if len(seen) == number:
                return bytes(datagram[:-1]) + bytes([datagram[-1] ^ 1])
        return datagram

    return tamper


def test_zstd_never_sees_a_damaged_frame(tmp_path, path, monkeypatch):
    unpacked, real = [], compression.decompress

    def decompress(packed, limit):
        unpacked.append(real(packed, limit))
        return unpacked[-1]

    monkeypatch.setattr(compression, "decompress", decompress)
    world = World()
    host = receiver(world, tmp_path / "out")
    host.tamper = damage_once(20)
    assert world.send(content(path)).ok
    assert failed_hashes(host) == 1
    assert None not in unpacked
    assert (tmp_path / "out/a").read_bytes() == TEXT


def without_checksum(data, level):
    return zstandard.compress(data, level)


def with_wrong_checksum(data, level):
    packed = compression.compress(data, level)
    return packed[:-1] + bytes([packed[-1] ^ 1])


@pytest.mark.parametrize("pack", [without_checksum, with_wrong_checksum])
def test_a_frame_whose_unpacking_is_not_checked_is_refused(tmp_path, path, monkeypatch, pack):
    monkeypatch.setattr(compressor, "compress", pack)
    world = World()
    receiver(world, tmp_path / "out")
    assert "does not unpack" in world.send(content(path)).receivers[0].reason
    assert not (tmp_path / "out/a").exists()


def test_a_receiver_that_was_finishing_is_served_again_after_damage(tmp_path, path):
    world, phases = World(), []

    def tap(datagram):
        if datagram[3] == headers.ACK:
            body = headers.parse(datagram).body[headers.RECEIVER_ID_SIZE :]
            phases.append(unpack_ack(bytes(body)).phase)

    world.tap = tap
    receiver(world, tmp_path / "out", workers=Slow(world)).tamper = damage_once(20)
    assert world.send(content(path)).ok
    told = [phase for phase, _ in groupby(phases)]
    assert told[-4:] == [Phase.FINISHING, Phase.RECEIVING, Phase.FINISHING, Phase.DONE]
    assert (tmp_path / "out/a").read_bytes() == TEXT


@pytest.mark.parametrize(("scheduler", "count"), [("rnc", 1), ("rnc", 6), ("mwvs", 6)])
@pytest.mark.parametrize("seed", range(1, 7))
def test_damage_does_not_pass_to_and_fro_between_frames(tmp_path, scheduler, count, seed):
    """It packs so well that several frames share a group, and one solution spoils them all."""
    pieces = (TEXT[at : at + 60] + b"-" * 540 for at in range(0, len(TEXT), 60))
    (tmp_path / "a").write_bytes(b"".join(pieces))
    world, random = World(seed), Random(seed)
    workers = Slow(world, lambda: 0.3 * random.random())
    hosts = [receiver(world, tmp_path / f"{n}", Link(0.1), workers=workers) for n in range(count)]
    hosts[0].tamper = damage_once(30)
    assert world.send(content(tmp_path / "a"), scheduler=scheduler, rate=100e6).ok
    assert (tmp_path / "0" / "a").read_bytes() == (tmp_path / "a").read_bytes()
    assert 1 <= failed_hashes(hosts[0]) <= 4  # there are three frames


@pytest.mark.parametrize("taken", [0, 1, 400_000])
def test_a_frame_is_whole_after_a_short_write(tmp_path, monkeypatch, taken):
    calls = []

    def pwritev(descriptor, parts, offset):
        calls.append(offset)
        return os.pwrite(descriptor, b"".join(parts)[:taken], offset)

    monkeypatch.setattr(os, "pwritev", pwritev)
    (tmp_path / "a").write_bytes(data := random_bytes(2_500_000))
    world = World()
    receiver(world, tmp_path / "out")
    assert world.send(content(tmp_path / "a")).ok
    assert calls
    assert (tmp_path / "out/a").read_bytes() == data
