"""Live feeds of 1,316-byte datagrams at 120 ms, beside RIST and SRT

Each program takes the datagrams on a UDP port of its host, and gives them out on another. A
datagram's delay runs from just before it is sent there, to the kernel's time for its arrival. The
outputs are read only afterwards, so that measuring takes no CPU from what is measured.
"""

import shutil
import socket
import struct
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from math import inf
from random import Random

from benchmark.studies import Trial
from idnc_net.errors import IdncError
from idnc_net.net.sockets import SO_RCVBUFFORCE, SO_TIMESTAMPNS
from idnc_net.testbed.lan import Lan
from idnc_net.testbed.process import Process
from idnc_net.testbed.scenario import SENDER, Receiver

_LOCAL = ("127.0.0.1", 5000)
_URL = "udp://127.0.0.1:5000"
_SIZE, _RATE, _SECONDS = 1316, 475, 10
# The rates that are tried for one receiver, for this long each, until it misses one in a thousand,
# or its 99th percentile of delay passes these many ms.
_HIGH_RATES, _HIGH_SECONDS, _CARRIED = (
    (5000, 7500, 10_000, 15_000, 20_000, 30_000, 40_000),
    2,
    0.001,
)
_IN_TIME = 125
_HEAD, _TIMESPEC = struct.Struct("Iq"), struct.Struct("ll")
_FILLER = Random(0).randbytes(_SIZE - _HEAD.size)
_WARM_UP = (1 << 32) - 1  # the number of each datagram that is not measured
_PATIENCE = 60
# Seconds of feed before measuring starts, for each program to learn its round trips.
_SETTLING = 3
# Outlasts every latency here.
_DRAIN = 0.4


@dataclass(frozen=True)
class _Program:
    name: str
    commands: Callable[[Lan], tuple[list[str], list[str]]]  # the sender's, and a receiver's
    needs: str = ""


def _ours(_: Lan) -> tuple[list[str], list[str]]:
    send, recv = ([sys.executable, "-m", f"idnc_net.cli.{name}"] for name in ("send", "recv"))
    return [*send, "--live", _URL, "--latency", "120ms"], [*recv, "--live", _URL]


def _rist(_: Lan) -> tuple[list[str], list[str]]:
    group, flags = "239.1.1.2:6000?buffer=120&miface=eth0", ["-p", "0", "-v", "3", "-S", "0"]
    return (
        ["ristsender", *flags, "-i", "udp://@127.0.0.1:5000", "-o", f"rist://{group}"],
        ["ristreceiver", *flags, "-i", f"rist://@{group}", "-o", _URL],
    )


def _srt(lan: Lan) -> tuple[list[str], list[str]]:
    listen, call = "srt://:6000?latency=120", f"srt://{lan.address(SENDER)}:6000?latency=120"
    return ["srt-live-transmit", "-q", _URL, listen], ["srt-live-transmit", "-q", call, _URL]


_OURS = _Program("idnc-net", _ours)
_RIST, _SRT = _Program("RIST", _rist, "ristsender"), _Program("SRT", _srt, "srt-live-transmit")
# RIST is given feedback that is never lost, and SRT serves one receiver only.
_CASES = [
    ("8, no loss", [Receiver()] * 8, [_OURS]),
    ("16, 10% each way", [Receiver(loss=0.1)] * 16, [_OURS]),
    ("8, 10% of data", [Receiver(loss=0.1, feedback_loss=0)] * 8, [_OURS, _RIST]),
    ("1, 10% each way", [Receiver(loss=0.1)], [_OURS, _SRT]),
]


@dataclass
class _Result:
    delays: list[float]  # ascending, in ms
    missing: float
    air: float
    feedback: float
    rate: float  # datagrams a second, as they were really offered
    sender_cpu: float  # shares of a core
    receiver_cpu: float

    def delay(self, share: float) -> float:
        return self.delays[int(len(self.delays) * share)] if self.delays else inf

    def line(self, receivers: str, program: str) -> dict[str, str]:
        return {
            "receivers": receivers,
            "program": program,
            "Mbit/s": f"{self.rate * _SIZE * 8e-6:.0f}",
            "median": f"{self.delay(0.5):.1f} ms",
            "p99": f"{self.delay(0.99):.1f} ms",
            "missing": f"{self.missing:.3%}",
            "air": f"{self.air:.2f}",
            "feedback": f"{self.feedback:.1%}",
            "sender's CPU": f"{self.sender_cpu:.0%}",
            "a receiver's": f"{self.receiver_cpu:.0%}",
        }


class _Feed:
    """One program on every host of a Lan, with its input and its outputs."""

    def __init__(self, resources: ExitStack, lan: Lan, program: _Program) -> None:
        self._lan, self._name = lan, program.name
        self._outputs = []
        for host in (SENDER, *lan.receivers):
            lan.run(host, "ip", "route", "add", "224.0.0.0/4", "dev", "eth0")
            with lan.inside(host):
                self._outputs.append(resources.enter_context(socket.socket(type=socket.SOCK_DGRAM)))
        self._input = self._outputs.pop(0)
        for sock in self._outputs:
            sock.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 256 << 20)
            sock.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
            sock.setblocking(False)
            sock.bind(_LOCAL)
        send, receive = program.commands(lan)
        self._processes: list[Process] = [lan.spawn(SENDER, send)]
        self._processes += [lan.spawn(host, receive) for host in lan.receivers]
        self._warm_up()

    def _offer(self, number: int) -> None:
        self._input.sendto(_HEAD.pack(number, time.time_ns()) + _FILLER, _LOCAL)

    def _warm_up(self) -> None:
        silent, deadline = self._outputs, time.monotonic() + _PATIENCE
        while silent := [sock for sock in silent if not _waiting(sock)]:
            if time.monotonic() > deadline:
                raise IdncError(
                    f"{self._name} passes nothing on: {self._processes[0].last_words()}"
                )
            self._offer(_WARM_UP)
            time.sleep(0.01)
        self._play([_WARM_UP] * _RATE * _SETTLING, _RATE)

    def _play(self, numbers: list[int], rate: float) -> float:
        began = time.monotonic()
        for at, number in enumerate(numbers):
            if (early := began + at / rate - time.monotonic()) > 0:
                time.sleep(max(early, 0.001))
            self._offer(number)
        return time.monotonic() - began

    def _delays(self, sock: socket.socket) -> list[float]:
        delays: dict[int, float] = {}
        with suppress(BlockingIOError):
            while True:
                data, ((_, _, stamp),), _, _ = sock.recvmsg(2 * _SIZE, 64)
                (number, sent), (seconds, nanos) = _HEAD.unpack_from(data), _TIMESPEC.unpack(stamp)
                if data[_HEAD.size :] != _FILLER or number in delays:
                    raise IdncError(f"{self._name} gave out a datagram damaged, or twice")
                if number != _WARM_UP:
                    delays[number] = (seconds * 10**9 + nanos - sent) / 1e6
        return list(delays.values())

    def measure(self, rate: float, seconds: float) -> _Result:
        count, lan = round(rate * seconds), self._lan
        sent, cpu = lan.bytes_sent(), [each.cpu_seconds() for each in self._processes]
        took = self._play(list(range(count)), rate)
        sent = {host: total - sent[host] for host, total in lan.bytes_sent().items()}
        cpu = [each.cpu_seconds() - was for each, was in zip(self._processes, cpu, strict=True)]
        self._play([_WARM_UP] * round(_RATE * _DRAIN), _RATE)  # some notice a loss only by these
        delays = sorted(delay for sock in self._outputs for delay in self._delays(sock))
        return _Result(
            delays,
            1 - len(delays) / count / len(self._outputs),
            sent[SENDER] / count / _SIZE,
            sum(sent[host] for host in lan.receivers) / count / _SIZE,
            count / took,
            cpu[0] / took,
            max(cpu[1:]) / took,
        )


def _waiting(sock: socket.socket) -> bool:
    with suppress(BlockingIOError):
        return bool(sock.recv(1, socket.MSG_PEEK))
    return False


def compare(scale: float) -> list[dict[str, str]]:
    lines = []
    for label, receivers, programs in _CASES:
        for program in programs:
            if program.needs and not shutil.which(program.needs):
                print(f"{program.name} is left out: install rist-tools and srt-tools")
                continue
            with Lan(receivers) as lan, ExitStack() as resources:
                result = _Feed(resources, lan, program).measure(_RATE, _SECONDS * scale)
            lines.append(result.line(label, program.name))
    return lines


def highest_rates(scale: float) -> list[dict[str, str]]:
    """Both ends are single threads, so the highest rate is one core's."""
    lines = []
    for label, receiver in ("1, no loss", Receiver()), ("1, 10% each way", Receiver(loss=0.1)):
        with Lan([receiver]) as lan, ExitStack() as resources:
            feed, carried = _Feed(resources, lan, _OURS), []
            for rate in _HIGH_RATES:
                result = feed.measure(rate, _HIGH_SECONDS * scale)
                if result.missing > _CARRIED or result.delay(0.99) > _IN_TIME:
                    break
                carried = [result.line(label, "idnc-net, at its highest rate")]
            lines += carried
    return lines


def run(trial: Trial) -> list[dict[str, str]]:
    return compare(trial.scale) + highest_rates(trial.scale)
