"""Live feeds through the commands and the API, with real sockets on loopback."""

import asyncio
import gc
import json
import shutil
import signal
import socket
import subprocess
import time
import weakref
from dataclasses import fields
from itertools import pairwise
from random import Random
from urllib.request import urlopen

import pytest
from hypothesis import given
from hypothesis import strategies as st

import idnc_net
from idnc_net.cli import recv, send
from idnc_net.live.cutter import PipeCutter
from idnc_net.options import ReceiveOptions, SendOptions

# These tests are about bytes and not about time, so a busy machine gets plenty.
LATENCY = 1.5


def player():
    sock = socket.socket(type=socket.SOCK_DGRAM)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
    sock.bind(("127.0.0.1", 0))
    sock.settimeout(30)
    return sock, f"udp://127.0.0.1:{sock.getsockname()[1]}"


def trace_events(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_datagrams_keep_their_bytes_and_bounds(lo):
    (lo.folder / "key").write_text("a-secret-that-both-ends-of-this-feed-share")
    port, metrics = lo.free_port(), lo.free_port(socket.SOCK_STREAM)
    (lo.folder / "feed.toml").write_text(
        f'key-file = "key"\n[send]\nlive = "udp://@127.0.0.1:{port}"\nlatency = "1500ms"\n'
    )
    sock, url = player()
    receiver = lo.recv(
        *("--config", "feed.toml", "--live", url, "--loss", 0.2, "--trace", "heard"),
        *("--metrics", metrics),
    )
    sender = lo.send("--config", "feed.toml", "--trace", "sent", "--name", "news")
    assert receiver.until("feed_started")["latency"] == LATENCY
    random = Random(0)
    messages = [random.randbytes(size) for size in (*range(0, 3000, 100), 65507)]
    with sock, socket.socket(type=socket.SOCK_DGRAM) as encoder:
        for message in messages:
            encoder.sendto(message, ("127.0.0.1", port))
        assert [sock.recv(1 << 16) for _ in messages] == messages
    for command in sender, receiver:
        lo.eventually(
            lambda c=command: [e for e in c.events("feed_status") if e["delivered"] == 31]
        )
    page = urlopen(f"http://127.0.0.1:{metrics}").read().decode()
    assert 'idnc_feed_messages_total{result="delivered"} 31.0' in page
    assert sender.stop(signal.SIGTERM) == 0
    status = receiver.until("feed_ended")["status"]
    assert receiver.stop(signal.SIGTERM) == 0
    assert (status["name"], status["late"], status["lost"]) == ("news", 0, 0)
    assert status["repaired"] > 0
    assert f"31 sent; 31 delivered ({status['repaired']} repaired), 0 late, 0 lost" in sender.said
    sent = {e["seq"]: e for e in trace_events(lo.folder / "sent") if e["event"] == "sent"}
    decoded = [e for e in trace_events(lo.folder / "heard") if e["event"] == "decoded"]
    assert len(decoded) == sum(not each["repair"] for each in sent.values())
    assert all(each["block"] in sent[each["seq"]]["blocks"] for each in decoded)


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
def test_ffmpeg_decodes_every_frame_at_a_tenth_lost(lo):
    ffmpeg = ["ffmpeg", "-nostdin", "-v", "error", "-xerror"]
    source = ["-f", "lavfi", "-i", "testsrc2=size=320x240:rate=25:duration=2"]
    subprocess.run([*ffmpeg, *source, "-q:v", "2", "film.ts"], cwd=lo.folder, check=True)
    hashes = ["-f", "framemd5", "-"]
    expected = subprocess.check_output([*ffmpeg, "-i", "film.ts", *hashes], cwd=lo.folder)
    losses = "--loss", 0.1, "--ack-loss", 0.1
    receiver = lo.recv("--live", "-", "--once", *losses, stdout=subprocess.PIPE)
    with receiver.process.stdout as output:
        decoder = subprocess.Popen([*ffmpeg, "-i", "-", *hashes], stdin=output, stdout=-1)
    playing = [*ffmpeg, "-re", "-i", "film.ts", "-c", "copy", "-f", "mpegts", "-"]
    with subprocess.Popen(playing, cwd=lo.folder, stdout=subprocess.PIPE) as encoder:
        sender = lo.send("--live", "-", "--latency", LATENCY, stdin=encoder.stdout)
        assert sender.wait() == receiver.wait() == 0
    frames = decoder.communicate(timeout=60)[0]
    assert (frames, decoder.returncode) == (expected, 0)
    assert frames.count(b"\n0,") == 50
    assert sender.until("feed_ended")["status"]["repaired"] > 5


def test_a_reader_that_leaves_ends_the_receiver_with_one_line(lo):
    receiver = lo.recv("--live", "-", stdout=subprocess.PIPE)
    receiver.process.stdout.close()
    sender = lo.send("--live", "-", stdin=subprocess.PIPE)
    with sender.process.stdin as pipe:
        sender.until("joined")
        lo.eventually(lambda: (pipe.write(b"hello\n") and pipe.flush()) or receiver.process.poll())
    assert receiver.wait() == 1
    assert receiver.said.endswith("idnc-recv: cannot write to standard output: Broken pipe\n")
    assert sender.wait() == 0


async def test_the_api_passes_messages_and_leaves_no_cycles(lo):
    place = {"interface": "lo", "port": lo.port}
    messages = [b"", bytearray(b"one"), memoryview(bytes(range(256)) * 256)]
    gc.disable()
    try:
        async with idnc_net.subscribe(once=True, loss=0.2, **place) as subscriber:
            async with idnc_net.publish(ttl=0, latency=0.5, **place) as publisher:
                for message in messages:
                    await publisher.send(message)
                with pytest.raises(idnc_net.UsageError, match="at most 65,536 bytes"):
                    await publisher.send(bytes(65537))
                assert [await anext(subscriber) for _ in messages] == messages
            assert [message async for message in subscriber] == []
        with pytest.raises(idnc_net.UsageError, match="only inside `async with`"):
            await publisher.send(b"too late")
        ends = weakref.ref(publisher._machine), weakref.ref(subscriber._machine)
        del publisher, subscriber
        await asyncio.sleep(0.01)
        assert [end() for end in ends] == [None, None]
    finally:
        gc.enable()


async def test_send_waits_for_room_under_the_rate(lo):
    events, began = [], time.monotonic()
    options = {"interface": "lo", "port": lo.port, "ttl": 0, "on_event": events.append}
    async with idnc_net.publish(rate="1M", latency=0.4, **options) as publisher:
        for _ in range(40):
            await publisher.send(bytes(1250))
        assert time.monotonic() - began > 0.35
    assert (events[-1].status.sent, events[-1].status.dropped) == (40, 0)


async def test_a_sender_that_stood_still_goes_on_at_the_present(lo):
    place, address = {"interface": "lo", "port": lo.port}, ("127.0.0.1", lo.free_port())
    events, url = [], f"udp://127.0.0.1:{address[1]}"
    async with (
        idnc_net.subscribe(**place) as subscriber,
        idnc_net.publish(live=url, ttl=0, latency=0.5, on_event=events.append, **place),
    ):
        await asyncio.sleep(0.3)  # the kernel takes a moment to start stamping datagrams
        with socket.socket(type=socket.SOCK_DGRAM) as encoder:
            for _ in range(100):
                encoder.sendto(b"stale", address)
            time.sleep(0.8)
            encoder.sendto(b"fresh", address)
        assert await anext(subscriber) == b"fresh"
    assert (events[-1].status.sent, events[-1].status.dropped) == (1, 100)


async def test_an_error_in_a_callback_reaches_the_caller(lo):
    def on_event(event):
        if event.kind == "feed_started":
            raise KeyError("mine")

    place = {"interface": "lo", "port": lo.port}
    async with idnc_net.publish(ttl=0, **place):
        with pytest.raises(KeyError, match="mine"):
            async with idnc_net.subscribe(on_event=on_event, **place) as subscriber:
                await anext(subscriber)


@pytest.mark.parametrize(
    ("command", "flags", "words"),
    [
        (recv, "--live - --trust key.pub", "--trust does not go with --live"),
        (recv, "--live - --output received", "--output does not go with --live"),
        (recv, "--live - --no-read-back", "--no-read-back does not go with --live"),
        (recv, "--live - --on-complete true", "--on-complete does not go with --live"),
        (recv, "--live - --json", "both need stdout"),
        (recv, "--live udp://:5000", "needs a host"),
        (recv, "--live udp://239.1.1.1:7650", "the feed's own --group and --port"),
        (recv, "--unordered", "--unordered works only with --live"),
        (send, "--live - --sign key", "--sign does not go with --live"),
        (send, "--live - --wait 30", "--wait does not go with --live"),
        (send, "--live - --watch here", "--watch does not go with --live"),
        (send, "--live - file", "does not go with a path"),
        (send, "--live - --latency 120", "a plain number is seconds"),
        (send, "--live - --latency nan", "latency must be between"),
        (send, "--live - --scheduler best", "unknown policy"),
        (send, "--live 127.0.0.1:5000", "takes udp://HOST:PORT"),
        (send, "--live udp://127.0.0.1", "takes udp://HOST:PORT"),
        (send, "--live udp://127.0.0.1:70000", "takes udp://HOST:PORT"),
        (send, "--live udp://127.0.0.1:5000?pkt_size=1316", "write udp://127.0.0.1:5000"),
        (send, "--live udp://192.0.2.1:5000", "cannot listen on udp://192.0.2.1:5000"),
        (send, "--latency 120ms file", "--latency works only with --live"),
    ],
)
def test_what_does_not_work_is_refused_in_one_line(command, flags, words, capfd):
    pinned = ["--interface", "lo", *["--ttl", "0"] * (command is send)]
    assert command.main([*pinned, *flags.split()]) == 2
    (line,) = capfd.readouterr().err.splitlines()
    assert words in line


@pytest.mark.parametrize(
    ("start", "options", "working"),
    [
        (idnc_net.publish, SendOptions, "latency rate ttl scheduler norm block_size unicast"),
        (
            idnc_net.subscribe,
            ReceiveOptions,
            "unordered once source sender socket_buffer loss loss_burst loss_trace ack_loss seed",
        ),
    ],
)
def test_every_other_keyword_is_refused_by_name(start, options, working):
    shared = "group port interface key_file timeout name dscp live trace on_event"
    for name in {field.name for field in fields(options)} - {*f"{shared} {working}".split()}:
        with pytest.raises(idnc_net.UsageError, match=f"^--{name.replace('_', '-')} does not go"):
            start(**{name: 1})
    with pytest.raises(idnc_net.UsageError, match=r"only with publish\(\) and subscribe\(\)"):
        options(live="-")


def cut(data, ends, block_size=1400):
    cutter, bounds = PipeCutter(), sorted({0, len(data), *(end % len(data) for end in ends)})
    chunks = [data[start:end] for start, end in pairwise(bounds)]
    return [cutter.cut(chunk, block_size) for chunk in (*chunks, b"")]


def transport_stream(packets):
    random = Random(packets)
    return b"".join(b"\x47\x40\x00\x10" + random.randbytes(184) for _ in range(packets))


@given(
    st.integers(1, 40), st.lists(st.integers(0), max_size=20), st.sampled_from([512, 1400, 8900])
)
def test_a_transport_stream_is_cut_between_its_packets(packets, ends, block_size):
    data = transport_stream(packets)
    messages = [each for batch in cut(data, ends, block_size) for each in batch]
    assert b"".join(messages) == data
    assert all(len(each) % 188 == 0 and 0 < len(each) <= min(1316, block_size) for each in messages)


def test_a_transport_stream_that_starts_midway_is_found():
    data = transport_stream(20)[100:]
    messages = [each for batch in cut(data, [1000, 2000]) for each in batch]
    assert b"".join(messages) == data
    assert [len(each) % 188 for each in messages] == [88] + [0] * (len(messages) - 1)


@pytest.mark.parametrize("data", [b"GET /\n", b"G" * 2000, b"\0\1\2", Random(1).randbytes(5000)])
def test_other_bytes_leave_at_once(data):
    at_once, at_the_end = cut(data, [])
    assert (b"".join(at_once), at_the_end) == (data, [])
