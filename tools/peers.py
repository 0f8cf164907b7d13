"""The tools that the benchmark sets beside idnc-net, each with its best known settings."""

import math
import shutil
import subprocess
import sys
from pathlib import Path
from statistics import NormalDist

from idnc_net.testbed.lan import INTERFACE
from idnc_net.testbed.process import Process
from idnc_net.testbed.scenario import SENDER, Receiver, Scenario
from idnc_net.testbed.tool import Job, Tool

HERE = Path(__file__).resolve().parent
# Enough for a third of a second at 100 Mbit/s. The kernel cuts it to net.core.rmem_max.
SOCKET_BUFFER = str(4 << 20)


class Peer(Tool):
    def prepare(self, folder: Path) -> str | None:
        """Get ready to run, using `folder` for anything built. Returns why it cannot."""
        return None


def _missing(package: str, *programs: str) -> str | None:
    return None if all(map(shutil.which, programs)) else f"install {package}"


def _has_joined_a_group(receiver: Process) -> bool:
    """For programs that do not say when they are ready. Every interface has one group anyway."""
    try:
        table = Path(f"/proc/{receiver.pid}/net/igmp").read_text()
    except OSError:
        return False
    return table.partition(INTERFACE)[2].count("\n\t\t") > 1


def _known_rate(scenario: Scenario) -> float | None:
    """The cap or the slowest link. UFTP and NORM run best when they are told it."""
    rates = (scenario.sender.rate, scenario.network.rate, *(r.rate for r in scenario.receivers))
    return min((rate for rate in rates if rate), default=None)


class Udpcast(Peer):
    name = "udpcast"

    def prepare(self, folder: Path) -> str | None:
        return _missing("udpcast", "udp-sender", "udp-receiver")

    def sender_command(self, job: Job) -> list[str]:
        command = ["udp-sender", "--file", str(job.source), "--interface", INTERFACE]
        command += ["--full-duplex", "--nokbd", "--no-progress"]
        # It counts its receivers only between greetings, by default after 2 s of silence.
        command += ["--min-receivers", str(len(job.waiting)), "--rexmit-hello-interval", "10"]
        if rate := job.scenario.sender.rate:
            command += ["--max-bitrate", f"{rate:.0f}"]
        return command

    def receiver_command(self, job: Job, host: str, receiver: Receiver) -> list[str]:
        command = ["udp-receiver", "--file", str(job.output(host) / job.source.name)]
        command += ["--interface", INTERFACE, "--rcvbuf", SOCKET_BUFFER]
        return [*command, "--nokbd", "--nosync", "--no-progress"]

    def is_ready(self, receiver: Process) -> bool:
        return "UDP receiver for" in receiver.last_words()

    def finished_at(self, receiver: Process) -> float | None:
        # It tells only by its exit, which comes half a second or more after its last write.
        return receiver.ended if receiver.exit_code == 0 else None


class UdpcastFec(Udpcast):
    """udpcast with just enough Reed-Solomon parity for a loss that it is told beforehand."""

    name = "udpcast-fec"
    # Its longest stripe, which wastes the least. Several stripes did worse on independent loss.
    STRIPE = 128

    def sender_command(self, job: Job) -> list[str]:
        return [*super().sender_command(job), "--fec", f"1x{self.parity(job.scenario)}"]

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
        return max(int(lost / (1 - loss)), 1)


class Uftp(Peer):
    name = "uftp"

    def prepare(self, folder: Path) -> str | None:
        return _missing("uftp", "uftp", "uftpd")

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
        return _has_joined_a_group(receiver)

    @staticmethod
    def _id(job: Job, host: str) -> str:
        return f"0x{job.lan.receivers.index(host) + 1:08x}"


class Norm(Peer):
    name = "norm"
    # NORM needs a rate. Without a cap it gets one that only the CPU keeps it from.
    UNCAPPED = 1e9

    def prepare(self, folder: Path) -> str | None:
        self._driver = str(folder / "norm_driver")
        if reason := _missing("g++ and libnorm-dev", "c++"):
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


class BareLoop(Peer):
    """Makes no copy, so it is a ceiling and never a competitor."""

    name = "bare"
    _PROGRAM = (sys.executable, str(HERE / "bare_loop.py"))

    def sender_command(self, job: Job) -> list[str]:
        return [*self._PROGRAM, "send", job.lan.address(SENDER), str(job.scenario.data.size)]

    def receiver_command(self, job: Job, host: str, receiver: Receiver) -> list[str]:
        return [*self._PROGRAM, "receive", job.lan.address(host)]
