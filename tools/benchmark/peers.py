"""The tools that the benchmark sets beside idnc-net, each with its best known settings."""

import math
import os
import shlex
import subprocess
import sys
from pathlib import Path
from statistics import NormalDist

from benchmark import rows
from benchmark.entrant import Entrant, missing
from idnc_net.testbed.lan import INTERFACE
from idnc_net.testbed.process import Process
from idnc_net.testbed.scenario import SENDER, Receiver, Scenario
from idnc_net.testbed.tool import Job

HERE = Path(__file__).resolve().parent
# Enough for a third of a second at 100 Mbit/s. The kernel cuts it to net.core.rmem_max.
SOCKET_BUFFER = str(4 << 20)


def _network_table(receiver: Process, name: str) -> str:
    """The kernel's view of its host, for programs that do not say when they are ready."""
    try:
        if os.readlink(f"/proc/{receiver.pid}/ns/net") == os.readlink("/proc/self/ns/net"):
            return ""  # it has not reached its host yet
        return Path(f"/proc/{receiver.pid}/net/{name}").read_text()
    except OSError:
        return ""


def _known_rate(scenario: Scenario) -> float | None:
    """The cap or the slowest link. UFTP and NORM run best when they are told it."""
    rates = (scenario.sender.rate, scenario.network.rate, *(r.rate for r in scenario.receivers))
    return min((rate for rate in rates if rate), default=None)


class Udpcast(Entrant):
    name = rows.UDPCAST
    linger = 30.0  # for a pipe to unpack

    def prepare(self, cache: Path) -> str | None:
        return missing("udpcast", "udp-sender", "udp-receiver")

    def sender_command(self, job: Job) -> list[str]:
        command = ["udp-sender", *self.input(job), *self.mode(job), "--interface", INTERFACE]
        # It counts its receivers only between greetings, by default after 2 s of silence.
        command += ["--nokbd", "--no-progress", "--rexmit-hello-interval", "10"]
        if rate := job.scenario.sender.rate:
            command += ["--max-bitrate", f"{rate:.0f}"]
        return command

    def receiver_command(self, job: Job, host: str, receiver: Receiver) -> list[str]:
        command = ["udp-receiver", *self.output(job, host), "--interface", INTERFACE]
        return [*command, "--rcvbuf", SOCKET_BUFFER, "--nokbd", "--nosync", "--no-progress"]

    def input(self, job: Job) -> list[str]:
        return ["--file", str(job.source)]

    def output(self, job: Job, host: str) -> list[str]:
        return ["--file", str(job.output(host) / job.source.name)]

    def mode(self, job: Job) -> list[str]:
        return ["--full-duplex", "--min-receivers", str(len(job.waiting))]

    def is_ready(self, receiver: Process) -> bool:
        return "UDP receiver for" in receiver.last_words()

    def finished_at(self, receiver: Process) -> float | None:
        # It tells only by its exit, which comes half a second or more after its last write.
        return receiver.ended if receiver.exit_code == 0 else None


class UdpcastFec(Udpcast):
    """udpcast with just enough Reed-Solomon parity for a loss that it is told beforehand."""

    name = rows.FEC
    # Its longest stripe, which wastes the least. Several stripes did worse on independent loss.
    STRIPE = 128

    def mode(self, job: Job) -> list[str]:
        parity = self.parity(job.scenario)
        return [*super().mode(job), *(["--fec", f"1x{parity}"] if parity else [])]

    @classmethod
    def parity(cls, scenario: Scenario) -> int:
        """A stripe's mean loss, plus a margin that grows with the group.

        Fitted to the least air in sweeps: for 16 receivers 4 at 1% loss and 24 at 10%, and for
        64 receivers 28.
        """
        own = [receiver.loss for receiver in scenario.receivers if receiver.loss]
        loss = 1 - (1 - scenario.network.loss) * (1 - max(own, default=0))
        deviations = NormalDist().inv_cdf(1 - 1 / (len(own) ** 2 + 5))
        lost = cls.STRIPE * loss + deviations * math.sqrt(cls.STRIPE * loss)
        return max(int(lost / (1 - loss)), 1) if loss else 0


class UdpcastZstd(UdpcastFec):
    """The same through zstd, and for a folder through tar."""

    name = rows.ZSTD

    def prepare(self, cache: Path) -> str | None:
        return super().prepare(cache) or missing("zstd", "zstd")

    # udpcast splits a pipe's command at spaces, so `env` takes the paths, which may hold some.
    def sender_command(self, job: Job) -> list[str]:
        return ["env", "-C", str(job.source.parent), *super().sender_command(job)]

    def receiver_command(self, job: Job, host: str, receiver: Receiver) -> list[str]:
        return ["env", "-C", str(job.output(host)), *super().receiver_command(job, host, receiver)]

    def input(self, job: Job) -> list[str]:
        if job.source.is_dir():
            return ["--pipe", f"tar -c --zstd {job.source.name}"]
        return [*super().input(job), "--pipe", "zstd -3"]

    def output(self, job: Job, host: str) -> list[str]:
        if job.source.is_dir():
            return ["--pipe", "tar -x --zstd"]
        return [*super().output(job, host), "--pipe", "zstd -d --sparse"]


class UdpcastAsync(Udpcast):
    """With no way back, and the least parity with which a copy is whole 999 times in 1,000."""

    name = rows.ASYNC
    linger = 5.0  # one that lacks a block waits for ever
    # Its most, which spreads a burst widest.
    STRIPES = 8
    BLOCK = 1456
    FAILURES = 0.001

    def mode(self, job: Job) -> list[str]:
        fec = f"{self.STRIPES}x{self.parity(job.scenario)}/{UdpcastFec.STRIPE}"
        return ["--async", "--autostart", "3", "--fec", fec]

    @classmethod
    def parity(cls, scenario: Scenario) -> int:
        loss, blocks = max(receiver.loss for receiver in scenario.receivers), UdpcastFec.STRIPE
        stripes = math.ceil(scenario.data.size / cls.BLOCK / blocks)

        def whole(parity: int) -> float:
            sent = blocks + parity
            ways = range(parity + 1)
            return sum(math.comb(sent, n) * loss**n * (1 - loss) ** (sent - n) for n in ways)

        return next(n for n in range(1, blocks) if whole(n) ** stripes >= 1 - cls.FAILURES)


class Rsync(Entrant):
    """To a daemon on each receiver, all at once."""

    name = rows.RSYNC
    linger = 0.0

    def prepare(self, cache: Path) -> str | None:
        return missing("rsync", "rsync")

    def sender_command(self, job: Job) -> list[str]:
        copy = ["xargs", "-P0", "-I{}", "rsync", "-azcS", "--fuzzy", str(job.source), "{}::in"]
        hosts = ["printf", r"%s\n", *map(job.lan.address, job.waiting)]
        return ["sh", "-c", f"{shlex.join(hosts)} | {shlex.join(copy)}"]

    def receiver_command(self, job: Job, host: str, receiver: Receiver) -> list[str]:
        config = job.lan.folder / f"{host}.rsyncd.conf"
        lines = ["reverse lookup = no", "log file = /dev/stderr", "[in]", "uid = 0", "gid = 0"]
        lines += ["read only = no", "use chroot = no", f"path = {job.output(host)}"]
        config.write_text("".join(f"{line}\n" for line in lines))
        return ["rsync", "--daemon", "--no-detach", "--ipv4", f"--config={config}"]

    def is_ready(self, receiver: Process) -> bool:
        return _network_table(receiver, "tcp").count("\n") > 1


class Uftp(Entrant):
    name = rows.UFTP

    def prepare(self, cache: Path) -> str | None:
        return missing("uftp", "uftp", "uftpd")

    def sender_command(self, job: Job) -> list[str]:
        rate = _known_rate(job.scenario)
        command = ["uftp", "-I", INTERFACE, "-Y", "none", "-b", "1400", "-B", SOCKET_BUFFER]
        command += ["-R", f"{rate / 1000:.0f}" if rate else "-1"]
        # Naming the clients ends the announcement as soon as they have all answered.
        command += ["-H", ",".join(self._id(job, host) for host in job.waiting)]
        # Its waits are multiples of the round trip, which it would start at half a second.
        return [*command, "-r", "0.01:0.01:0.02", "-s", "50", str(job.source)]

    def receiver_command(self, job: Job, host: str, receiver: Receiver) -> list[str]:
        command = ["uftpd", "-d", "-q", "-I", INTERFACE, "-B", SOCKET_BUFFER]
        return [*command, "-U", self._id(job, host), "-D", str(job.output(host))]

    def is_ready(self, receiver: Process) -> bool:
        # Every interface has one group anyway.
        return _network_table(receiver, "igmp").partition(INTERFACE)[2].count("\n\t\t") > 1

    @staticmethod
    def _id(job: Job, host: str) -> str:
        return f"0x{job.lan.receivers.index(host) + 1:08x}"


class Norm(Entrant):
    name = rows.NORM
    # NORM needs a rate. Without a cap it gets one that only the CPU keeps it from.
    UNCAPPED = 1e9

    def prepare(self, cache: Path) -> str | None:
        self._driver = str(cache / "norm_driver")
        if reason := missing("g++ and libnorm-dev", "c++"):
            return reason
        build = ["c++", "-O2", "-o", self._driver, str(HERE / "norm_driver.cpp"), "-lnorm"]
        built = subprocess.run(build, capture_output=True, timeout=120).returncode == 0
        return None if built else "its driver does not compile; install libnorm-dev"

    def sender_command(self, job: Job) -> list[str]:
        rate = f"{_known_rate(job.scenario) or self.UNCAPPED:.0f}"
        return [self._driver, "send", INTERFACE, str(job.source), rate, str(len(job.waiting))]

    def receiver_command(self, job: Job, host: str, receiver: Receiver) -> list[str]:
        copy, node = job.output(host) / job.source.name, job.lan.receivers.index(host) + 2
        return [self._driver, "receive", INTERFACE, str(copy), str(node)]


class BareLoop(Entrant):
    """Makes no copy, so it is a ceiling and never a competitor."""

    name = rows.BARE
    _PROGRAM = (sys.executable, str(HERE / "bare_loop.py"))

    def sender_command(self, job: Job) -> list[str]:
        return [*self._PROGRAM, "send", job.lan.address(SENDER), str(job.scenario.data.size)]

    def receiver_command(self, job: Job, host: str, receiver: Receiver) -> list[str]:
        return [*self._PROGRAM, "receive", job.lan.address(host)]


PEERS = (
    Udpcast(),
    UdpcastFec(),
    UdpcastZstd(),
    UdpcastAsync(),
    Uftp(),
    Norm(),
    Rsync(),
    BareLoop(),
)
