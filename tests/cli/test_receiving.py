"""A receiver that stays up, with real senders and disks."""

import asyncio
import os
import socket
import threading

import pytest

import idnc_net
from idnc_net.net import workers
from tests.virtual import random_bytes

DATA = random_bytes(3_000_000)


async def until(events, condition):
    async with asyncio.timeout(30):
        while not condition(event := await events.get()):
            pass
    return event


def a_third_is_here(event):
    return isinstance(event, idnc_net.Progress) and event.done_bytes > len(DATA) // 3


@pytest.mark.parametrize("target", [{}, {"once": True}, {"to": "received/app"}], ids=str)
async def test_a_later_send_supersedes_an_earlier_and_takes_its_data(lo, target, monkeypatch):
    monkeypatch.chdir(lo.folder)
    (lo.folder / "v1").write_bytes(DATA)
    (lo.folder / "v2").write_bytes(DATA[:900_000] + b"newer")
    events = asyncio.Queue()
    async with lo.api_receive(on_event=events.put_nowait, **target) as receiver:
        earlier = asyncio.create_task(lo.api_send("v1", name="app", rate="12M"))
        await until(events, a_third_is_here)
        assert (await lo.api_send("v2", name="app", receivers=1)).ok
        with pytest.raises(idnc_net.IncompleteError) as caught:
            await earlier
        transfer = await anext(receiver)
    (status,) = caught.value.summary.receivers
    assert status.superseded and "superseded" in status.reason
    assert (lo.folder / "received/app").read_bytes() == DATA[:900_000] + b"newer"
    assert transfer.received_bytes < 100_000 and os.listdir(lo.folder / "received") == ["app"]


async def test_a_recheck_mends_what_size_and_time_do_not_show(lo):
    source, copy, events = lo.folder / "app", lo.folder / "received/app", []
    source.mkdir()
    for name in "ab":
        (source / name).write_bytes(name.encode() * 1000)
    async with lo.api_receive(recheck=0.5, on_event=events.append) as receiver:
        watching = asyncio.create_task(lo.api_watch(source))
        await anext(receiver)
        told = len(events)
        await asyncio.sleep(1.5)
        assert len(events) == told
        status = (copy / "b").stat()
        (copy / "a").unlink()
        (copy / "b").write_bytes(b"x" * 1000)
        os.utime(copy / "b", ns=(status.st_atime_ns, status.st_mtime_ns))
        assert (await asyncio.wait_for(anext(receiver), 30)).changed
        watching.cancel()
        await asyncio.wait([watching])
    assert [(copy / name).read_bytes() for name in "ab"] == [b"a" * 1000, b"b" * 1000]


def test_a_recheck_is_for_receivers_that_stay_up():
    with pytest.raises(idnc_net.UsageError, match="--once does not go with --recheck"):
        idnc_net.receive(recheck=60, once=True)


async def test_the_hosts_name_is_read_for_each_transfer(lo, monkeypatch):
    (lo.folder / "a").write_text("abc")
    async with lo.api_receive():
        monkeypatch.setattr(socket, "gethostname", lambda: "from-dhcp")
        summary = await lo.api_send(lo.folder / "a", receivers=1)
    assert summary.receivers[0].name == "from-dhcp"


async def test_a_thread_that_cannot_start_fails_only_that_transfer(lo, monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    async def send():
        sender = lo.send("a", "--receivers", 1)
        while sender.process.poll() is None:
            await asyncio.sleep(0.02)
        return sender.events()[-1]

    (lo.folder / "a").write_text("abc")
    monkeypatch.setattr(workers, "_threads", workers._Threads())
    async with lo.api_receive():
        with monkeypatch.context() as limit:
            limit.setattr(threading.Thread, "start", refuse)
            assert "cannot start a thread" in (await send())["receivers"][0]["reason"]
        assert (await send())["ok"]
