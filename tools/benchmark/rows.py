"""The benchmark's rows: a network, some data, the tools that run, and what idnc-net aims for."""

from dataclasses import dataclass, replace
from pathlib import Path

from benchmark import cases
from idnc_net.testbed.scenario import Data, Network, Receiver, Scenario, Sender
from idnc_net.text.units import format_rate, format_size

OURS = "idnc-net"
RNC = "idnc-net-rnc"
ONE_WAY = "idnc-net-one-way"
UNCODED = "idnc-net-uncoded"
ONE_FILE = "idnc-net-one-file"
SIGNED = "idnc-net-signed"
FIRST_RELEASE = "first-release"
UDPCAST = "udpcast"
FEC = "udpcast-fec"
ZSTD = "udpcast-zstd"
ASYNC = "udpcast-async"
UFTP = "uftp"
NORM = "norm"
RSYNC = "rsync"
BARE = "bare"

MEGA = 1_000_000
# Twice the slowest peer's time on any row on a busy machine, so that only a stall reaches it.
TIME_LIMIT = 120
# Stands for the fastest of the other programs in a goal.
FASTEST = "the fastest peer"


@dataclass(frozen=True)
class Goal:
    """The median of `measure` is at most `limit`, or at most `limit` times that of tool `of`."""

    measure: str
    limit: float
    of: str | None = None
    tool: str = OURS


@dataclass(frozen=True, kw_only=True)
class Row:
    name: str
    tools: tuple[str, ...]
    # Slow tools that are only there for scale run once.
    once: tuple[str, ...] = ()
    receivers: int = 4
    size: int = 40 * MEGA
    files: int = 1
    case: str | None = None  # real data, in place of `size` bytes of noise
    holds: float | None = None
    loss: float = 0
    shared_loss: float = 0
    cap: float | None = None
    port_rate: float | None = None
    # idnc-net loses packets of every size, both ways. Peers never do: they can stall on that.
    each_way: bool = False
    on_disk: bool = False
    # Only its bytes are of interest, which hardly change from run to run.
    counts_bytes: bool = False
    max_runs: int = 100
    goals: tuple[Goal, ...] = ()

    def scenario(self, ours: bool, seed: int, cache: Path) -> Scenario:
        everything = ours and (self.each_way or ONE_WAY in self.tools)
        receiver = Receiver(
            loss=self.loss,
            feedback_loss=self.loss if everything else 0,
            rate=self.port_rate,
            holds=self.holds,
        )
        data = Data(size=self.size, files=self.files)
        if self.case:
            path, previous = cases.prepare(self.case, cache)
            data = Data(path=str(path), previous=str(previous or ""))
        return Scenario(
            receivers=(receiver,) * self.receivers,
            data=data,
            network=Network(loss=self.shared_loss, full_size_only=not everything),
            sender=Sender(rate=self.cap),
            seed=seed,
            time_limit=TIME_LIMIT,
        )

    def runs(self, tool: str, wanted: int) -> int:
        return 1 if tool in self.once or self.counts_bytes else min(wanted, self.max_runs)

    def scaled(self, factor: float) -> "Row":
        size = max(round(self.size * factor), min(self.size, 1000))
        return replace(self, size=size, files=max(round(self.files * factor), 1))

    def title(self) -> str:
        data = cases.CASES[self.case].title if self.case else format_size(self.size)
        if self.counts_bytes and not self.case:
            data = "noise"
        if self.files > 1:
            data += f" in {self.files:,} files"
        if self.holds:
            data += f"; each lacks a different {1 - self.holds:.0%}"
        if self.counts_bytes:
            return data
        loss = f"{self.loss:.0%} loss" if self.loss else "no loss"
        if self.shared_loss:
            loss = f"{self.shared_loss:.0%} shared loss"
        limit = f"cap {format_rate(self.cap)}" if self.cap else "no cap"
        if self.port_rate:
            limit = f"{format_rate(self.port_rate)} ports"
        group = f"{self.receivers} receiver" + "s" * (self.receivers > 1)
        parts = (group, loss + " each way" * self.each_way, data + " to disk" * self.on_disk, limit)
        return ", ".join(parts).replace(".0 ", " ")


def _real(name: str, megabytes: float) -> Row:
    goals = (Goal("megabytes", megabytes),)
    return Row(name=name, case=name, tools=(OURS, RSYNC, ZSTD), counts_bytes=True, goals=goals)


def _quarters(name: str, case: str | None) -> Row:
    tools, goals = (OURS, UNCODED, RSYNC, ZSTD), (Goal("megabytes", 0.3, UNCODED),)
    return Row(name=name, case=case, holds=0.75, tools=tools, counts_bytes=True, goals=goals)


# Only a row of 10 s or more that leaves the cores some time has a goal for its time. Any other
# measures the start of Python, or how the hosts share this machine.
ROWS = (
    Row(name="system", case="system", receivers=2, loss=0.01, cap=1000 * MEGA,
        tools=(OURS, ZSTD),
        goals=(Goal("seconds", 0.75, ZSTD),)),
    Row(name="narrow", receivers=64, loss=0.1, size=10 * MEGA, cap=4 * MEGA,
        tools=(OURS, RNC, FEC), max_runs=1,
        goals=(Goal("seconds", 1, FEC), Goal("feedback", 0.035), Goal("air", 1.245),
               Goal("air", 1.22, tool=RNC))),
    Row(name="lossy", receivers=16, loss=0.1, cap=100 * MEGA,
        tools=(OURS, UDPCAST, FEC, UFTP, NORM), once=(UFTP, NORM),
        goals=(Goal("air", 1.19),)),
    Row(name="light", receivers=16, loss=0.01, cap=100 * MEGA,
        tools=(OURS, UDPCAST, FEC, UFTP), once=(UFTP,),
        goals=(Goal("air", 1.065),)),
    Row(name="clean", size=200 * MEGA,
        tools=(OURS, UDPCAST, UFTP, BARE), once=(UFTP,),
        goals=(Goal("air", 1.05),)),
    Row(name="crowd", receivers=64, loss=0.1, size=10 * MEGA, cap=20 * MEGA,
        tools=(OURS, RNC, UDPCAST, FEC), once=(UDPCAST,),
        goals=(Goal("air", 1.245), Goal("air", 1, FEC, RNC), Goal("air", 1.22, tool=RNC))),
    Row(name="many", receivers=200, loss=0.01, size=2 * MEGA, cap=5 * MEGA,
        tools=(OURS, FEC), max_runs=1),
    Row(name="each-way", receivers=16, loss=0.1, each_way=True, size=20 * MEGA, cap=100 * MEGA,
        tools=(OURS, UDPCAST, FEC), once=(UDPCAST,),
        goals=(Goal("air", 1.2), Goal("feedback", 0.02))),
    Row(name="ports", receivers=8, loss=0.1, port_rate=100 * MEGA,
        tools=(OURS, UDPCAST, FEC), once=(UDPCAST,),
        goals=(Goal("air", 1.19),)),
    Row(name="shared", receivers=16, shared_loss=0.1, size=20 * MEGA, cap=100 * MEGA,
        tools=(OURS, UDPCAST, FEC), once=(FEC,),
        goals=(Goal("air", 1.17),)),
    Row(name="single", receivers=1, size=200 * MEGA, tools=(OURS, UDPCAST, BARE)),
    Row(name="disk", receivers=2, size=1000 * MEGA, on_disk=True, tools=(OURS, UDPCAST)),
    Row(name="files", files=10_000, tools=(OURS, ONE_FILE)),
    Row(name="tiny", size=1000, tools=(OURS, UDPCAST, UFTP, NORM), once=(UFTP, NORM)),
    Row(name="tar", case="tar", receivers=16, loss=0.1, cap=100 * MEGA,
        tools=(OURS, FEC, ZSTD), once=(FEC,)),
    Row(name="one-way", loss=0.1, size=15 * MEGA, cap=100 * MEGA,
        tools=(ONE_WAY, ASYNC),
        goals=(Goal("air", 1.33, tool=ONE_WAY),)),
    _real("tree", 6.5),
    _real("tree-patch", 0.4),
    _real("tree-minor", 4.4),
    _real("tar-patch", 0.35),
    _real("image", 20.5),
    _real("image-patch", 5.8),
    _real("shifted", 0.2),
    _real("renamed", 0.2),
    _quarters("quarters", None),
    _quarters("quarters-text", "tar"),
)  # fmt: skip
