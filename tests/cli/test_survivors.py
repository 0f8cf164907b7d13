"""A finished transfer's memory, threads and descriptors are freed without the collector's help."""

import asyncio
import gc
import io
import os
import threading
import time
from collections import Counter
from contextlib import suppress

import pytest

import idnc_net
from idnc_net.net import workers
from tests.virtual import random_bytes

# Bounded lists: when transfers began, the last version of each name, and where to inject loss.
REMEMBERED = {"_Known", "Start", "_Committed", "_Numbering"}
MAIN_PARTS = {"Follower", "DiskStore", "Transfer", "Session", "FileSource", "Catalog"}
PATIENCE = 5


def survivors():
    kinds = Counter(map(type, gc.get_objects()))
    found = Counter({"threads": threading.active_count(), "files": len(os.listdir("/dev/fd"))})
    for kind, count in kinds.items():
        if str(kind.__module__).startswith("idnc_net") and kind.__name__ not in REMEMBERED:
            found[kind.__name__] += count
    return found


@pytest.fixture(autouse=True)
def _without_collector(monkeypatch):
    monkeypatch.setattr(workers, "_IDLE_SECONDS", 0.05)
    gc.collect()
    gc.disable()
    yield
    gc.enable()


async def assert_nothing_survives(before, only=None):
    def extra():
        return {kind: n for kind, n in (survivors() - before).items() if not only or kind in only}

    deadline = time.monotonic() + PATIENCE
    while (left := extra()) and time.monotonic() < deadline:
        await asyncio.sleep(0.1)
    assert not left


async def until(events, kind):
    async with asyncio.timeout(30):
        while not isinstance(await events.get(), kind):
            pass


async def verified(lo, folder, events):
    await lo.api_send(folder, receivers=1)


async def dry_run(lo, folder, events):
    await lo.api_send(folder, receivers=1, dry_run=True)


async def stream(lo, folder, events):
    await lo.api_send(io.BytesIO(random_bytes(300_000)), name="s", receivers=1)


async def one_way(lo, folder, events):
    await lo.api_send(folder, one_way=True, rate="100M")
    await until(events, idnc_net.Completed)


async def interrupted(lo, folder, events):
    sending = asyncio.create_task(lo.api_send(folder, receivers=1, rate="1M"))
    await until(events, idnc_net.Started)
    sending.cancel()
    await asyncio.wait([sending])
    await until(events, idnc_net.Failed)


async def superseded(lo, folder, events):
    async def send_slowly():
        with suppress(idnc_net.IncompleteError):
            await lo.api_send(folder, receivers=1, rate="500k")
            raise AssertionError("the earlier transfer was verified")

    earlier = asyncio.create_task(send_slowly())
    await until(events, idnc_net.Started)
    await lo.api_send(folder, receivers=1)
    await earlier


@pytest.mark.parametrize("transfer", [verified, dry_run, stream, one_way, interrupted, superseded])
async def test_nothing_of_a_transfer_survives_at_either_end(lo, transfer):
    folder, events = lo.folder / "app", asyncio.Queue()
    folder.mkdir()

    async def once(seed):
        (folder / "a").write_bytes(random_bytes(500_000, seed))
        await transfer(lo, folder, events)
        if transfer not in (dry_run, interrupted):
            await anext(receiver)
        await asyncio.sleep(0.3)
        while not events.empty():
            events.get_nowait()

    options = {"loss": 0.02, "archive": True, "delete": True, "one_way": transfer is one_way}
    async with lo.api_receive(on_event=events.put_nowait, **options) as receiver:
        await once(0)  # which imports, and fills caches
        gc.collect()
        await assert_nothing_survives(Counter(), only=MAIN_PARTS)
        before = survivors()
        await once(1)
        await assert_nothing_survives(before)


async def test_nothing_of_a_version_survives_in_a_pair_of_daemons(lo):
    folder = lo.folder / "app"
    folder.mkdir()

    async def change(seed):
        (folder / "a").write_bytes(random_bytes(500_000, seed))
        async with asyncio.timeout(30):
            while not (await anext(receiver)).received_bytes:
                pass
        await asyncio.sleep(0.5)

    async with lo.api_receive() as receiver:
        watching = asyncio.create_task(lo.api_watch(folder))
        for seed in range(2):
            await change(seed)
        before = survivors()
        for seed in range(2, 4):
            await change(seed)
        # The standing version is not the same size each time, so only its main parts are counted.
        await assert_nothing_survives(before, only={"files", *MAIN_PARTS})
        watching.cancel()
        await asyncio.wait([watching])
