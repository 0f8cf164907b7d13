import asyncio
import dataclasses
import errno
import gc
import inspect
import os
import re
import socket
import sys
from pathlib import Path

import pytest

import idnc_net
from idnc_net.net import reader, writer
from idnc_net.options import ReceiveOptions, SendOptions
from tests.virtual import random_bytes

DATA = random_bytes(1_000_000)
DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture
def image(lo):
    (lo.folder / "image").write_bytes(DATA)
    return lo.folder / "image"


async def test_send_and_receive_on_the_callers_loop(lo, image):
    events = []
    async with lo.api_receive(loss=0.1) as receiver:
        summary = await lo.api_send(image, rate="20M", on_event=events.append)
        transfer = await anext(receiver)
    assert Path(transfer.paths[0]).read_bytes() == DATA
    assert (summary.ok, events[-1]) == (True, summary)
    kinds = list(dict.fromkeys(event.kind for event in events))
    assert kinds == ["offered", "joined", "started", "progress", "finished", "summary"]
    assert asyncio.all_tasks() == {asyncio.current_task()}


async def test_the_exception_family(lo, image):
    with pytest.raises(idnc_net.UsageError, match="No such file"):
        await lo.api_send(lo.folder / "missing")
    with pytest.raises(idnc_net.IncompleteError, match="nobody joined") as caught:
        await lo.api_send(image, wait=0.1)
    assert caught.value.summary.receivers == ()


async def test_cancelling_tells_the_other_side_and_frees_everything(lo, image):
    started = asyncio.Event()

    def on_event(event):
        if isinstance(event, idnc_net.Progress):
            started.set()

    async with lo.api_receive(once=True, on_event=on_event) as receiver:
        sending = asyncio.create_task(lo.api_send(image, rate="1M"))
        await started.wait()
        sending.cancel()
        with pytest.raises(idnc_net.TransferError, match="interrupted"):
            await anext(receiver)
    assert sending.cancelled()
    started.clear()
    async with lo.api_receive(on_event=on_event):
        sending = asyncio.create_task(lo.api_send(image, rate="1M"))
        await started.wait()
    with pytest.raises(idnc_net.IncompleteError) as caught:
        await sending
    assert caught.value.summary.receivers[0].reason == "the receiver was stopped"


async def test_leaving_right_after_a_transfer_does_not_fail_its_sender(lo, image):
    async with lo.api_receive(ack_loss=0.8, seed=1) as receiver:
        sending = asyncio.create_task(lo.api_send(image, timeout=10))
        await anext(receiver)
    assert (await sending).ok


async def test_without_linuxs_batching_calls(lo, image, monkeypatch):
    class NoSegments(socket.socket):
        def sendmsg(self, buffers, ancillary, *rest):
            if ancillary:
                refused.append(1)
                raise OSError(errno.EIO, "no checksum offload")
            return super().sendmsg(buffers, ancillary, *rest)

    refused = []
    monkeypatch.setattr(reader, "_recvmmsg", None)
    monkeypatch.setattr(writer.socket, "socket", NoSegments)
    async with lo.api_receive(loss=0.1):
        assert (await lo.api_send(image)).ok
    assert refused == [1]
    assert (lo.folder / "received/image").read_bytes() == DATA


async def test_a_thousand_transfers_leave_memory_and_descriptors_flat(lo):
    async def use(numbers):
        for number in numbers:
            (lo.folder / "f").write_text(str(number))
            await lo.api_send(lo.folder / "f", receivers=1)
            await anext(receiver)
        await asyncio.sleep(0.1)
        gc.collect()
        return len(os.listdir("/proc/self/fd")), sys.getallocatedblocks()

    async with lo.api_receive() as receiver:
        descriptors, objects = await use(range(100))
        descriptors_after, objects_after = await use(range(100, 1000))
    assert (lo.folder / "received/f").read_text() == "999"
    assert descriptors_after == descriptors
    assert objects_after - objects < 3 * 900  # the bounded list of finished sessions is filling


def test_the_manuals_program_runs(lo, image):
    (program,) = re.findall(r"```python\n(.*?)```", (DOCS / "api.md").read_text(), re.S)
    assert program.count('interface="lo"') == 2
    assert "ttl=0" in program
    program = program.replace('interface="lo"', f'interface="lo", port={lo.port}')
    exec(
        program.replace('"file.bin"', repr(str(image))).replace(
            '"inbox"', repr(str(lo.folder / "in"))
        ),
        {},
    )
    assert (lo.folder / "in/image").read_bytes() == DATA


RELEASED_FIELDS = {
    "Notice": "code message",
    "Listening": "group port interfaces",
    "Offered": "name group port interface feedback_port",
    "Joined": "name address",
    "Started": "session name size",
    "Progress": "session done_bytes total_bytes rate receivers verified slowest",
    "Finished": "receiver",
    "Completed": "session name sender paths size received_bytes seconds",
    "Failed": "session name sender reason",
    "ReceiverStatus": "name address verified reason loss seconds straggler done_bytes total_bytes "
    "wanted",
    "Summary": "ok reason name size seconds wire_bytes source_packets repair_packets coded_packets "
    "plain_repairs fallbacks ignored_datagrams receivers",
}


@pytest.mark.parametrize("name", RELEASED_FIELDS)
def test_released_events_keep_their_fields_and_are_documented(name):
    fields = [field.name for field in dataclasses.fields(getattr(idnc_net, name))]
    released = RELEASED_FIELDS[name].split()
    assert fields[: len(released)] == released
    page = (DOCS / "automation.md").read_text()
    assert [field for field in fields if f"`{field}`" not in page] == []


@pytest.mark.parametrize("options", [SendOptions, ReceiveOptions])
def test_every_option_is_documented(options):
    page = (DOCS / "usage.md").read_text()
    names = [field.name for field in dataclasses.fields(options) if field.name != "on_event"]
    assert [
        name for name in names if not re.search(f"`--(no-)?{name.replace('_', '-')}\\b", page)
    ] == []


def test_send_and_watch_are_coroutine_functions():
    assert inspect.iscoroutinefunction(idnc_net.send)
    assert inspect.iscoroutinefunction(idnc_net.watch)
