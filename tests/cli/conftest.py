"""Real processes and sockets. Everything here is pinned to loopback, on a port of its own."""

import json
import socket
import subprocess
import sys
import time
from functools import partial

import pytest

import idnc_net

PATIENCE = 60


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return result


class Command:
    def __init__(self, argv, log, **options):
        self._out, self._err = log.with_suffix(".out"), log.with_suffix(".err")
        with self._out.open("wb") as out, self._err.open("wb") as err:
            defaults = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": err}
            self.process = subprocess.Popen(argv, **{**defaults, **options})

    @property
    def said(self):
        return self._err.read_text()

    def events(self, kind=None):
        lines = self._out.read_text().split("\n")[:-1]
        return [event for event in map(json.loads, lines) if kind in (None, event["event"])]

    def until(self, kind, count=1):
        return eventually(lambda: self.events(kind)[count - 1 :])[0]

    def wait(self):
        code = self.process.wait(PATIENCE)
        assert "Traceback" not in self.said
        return code

    def stop(self, number):
        self.process.send_signal(number)
        return self.wait()


class Loopback:
    eventually = staticmethod(eventually)

    def __init__(self, folder):
        self.folder = folder
        self.commands = []
        self.port = self.free_port()
        place = {"interface": "lo", "port": self.port}
        self.api_send = partial(idnc_net.send, ttl=0, **place)
        self.api_watch = partial(idnc_net.watch, ttl=0, **place)
        self.api_receive = partial(idnc_net.receive, output=folder / "received", **place)

    @staticmethod
    def free_port(kind=socket.SOCK_DGRAM):
        with socket.socket(type=kind) as probe:
            probe.bind(("127.0.0.1", 0))
            return probe.getsockname()[1]

    def start(self, program, *arguments, wrapper=(), **options):
        pinned = ["--interface", "lo", "--port", self.port, *(["--ttl", 0] * (program == "send"))]
        argv = [*wrapper, sys.executable, "-m", f"idnc_net.cli.{program}", *pinned, *arguments]
        log = self.folder / f"log-{len(self.commands)}"
        self.commands.append(Command(list(map(str, argv)), log, cwd=self.folder, **options))
        return self.commands[-1]

    def send(self, *arguments, **options):
        return self.start("send", "--json", *arguments, **options)

    def recv(self, *arguments, **options):
        as_json = [] if "stdout" in options else ["--json"]
        command = self.start("recv", *as_json, *arguments, **options)
        eventually(lambda: "listening" in command.said or command.process.poll() is not None)
        return command


@pytest.fixture
def lo(tmp_path):
    loopback = Loopback(tmp_path)
    yield loopback
    for command in loopback.commands:
        command.process.kill()
        command.process.wait()
