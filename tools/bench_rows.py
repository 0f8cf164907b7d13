"""The benchmark's rows, and what idnc-net aims for in each."""

from dataclasses import dataclass, replace

from idnc_net.testbed.scenario import Data, Network, Receiver, Scenario, Sender
from idnc_net.units import format_rate, format_size

OURS = "idnc-net"
BARE = "bare"
FEC = "udpcast-fec"
MEGA = 1_000_000
# Twice the slowest peer's time on any row on a busy machine, so that only a stall reaches it.
TIME_LIMIT = 120


@dataclass(frozen=True, kw_only=True)
class Row:
    name: str
    receivers: int
    size: int
    loss: float = 0
    shared_loss: float = 0
    cap: float | None = None
    port_rate: float | None = None
    # idnc-net loses packets of every size, both ways. Peers never do: they can stall on that.
    each_way: bool = False
    # NORM takes as long as all the others together, so some side rows go without it.
    with_norm: bool = True
    max_air: float | None = None
    max_seconds: float | None = None
    max_feedback: float | None = None
    # Time as a ratio to another tool's. Without a name, that is the fastest peer.
    max_ratio: float | None = None
    ratio_to: str | None = None
    less_air_than: str | None = None

    def scenario(self, tool: str, seed: int) -> Scenario:
        everything = self.each_way and tool == OURS
        back = self.loss if everything else 0
        receiver = Receiver(loss=self.loss, feedback_loss=back, rate=self.port_rate)
        return Scenario(
            receivers=(receiver,) * self.receivers,
            data=Data(size=self.size),
            network=Network(loss=self.shared_loss, full_size_only=not everything),
            sender=Sender(rate=self.cap),
            seed=seed,
            time_limit=TIME_LIMIT,
        )

    def suits(self, tool: str) -> bool:
        lossy = bool(self.loss or self.shared_loss)
        if tool == BARE:
            return not (lossy or self.cap or self.port_rate)
        if tool == "norm":
            return self.with_norm
        return lossy or tool != FEC

    def scaled(self, factor: float) -> "Row":
        return replace(self, size=max(round(self.size * factor), min(self.size, 1000)))

    def title(self) -> str:
        loss = f"{self.loss:.0%} loss" if self.loss else "no loss"
        if self.shared_loss:
            loss = f"{self.shared_loss:.0%} shared loss"
        limit = f"cap {format_rate(self.cap)}" if self.cap else "no cap"
        if self.port_rate:
            limit = f"{format_rate(self.port_rate)} ports"
        group = f"{self.receivers} receiver" + "s" * (self.receivers > 1)
        parts = (group, loss + " each way" * self.each_way, format_size(self.size), limit)
        return ", ".join(parts).replace(".0 ", " ")


ROWS = (
    Row(name="lossy", receivers=16, loss=0.1, size=40 * MEGA, cap=100 * MEGA,
        max_ratio=0.6, max_air=1.2),
    Row(name="light", receivers=16, loss=0.01, size=40 * MEGA, cap=100 * MEGA,
        max_ratio=0.8, max_air=1.065),
    Row(name="clean", receivers=4, size=200 * MEGA,
        max_ratio=0.5, max_air=1.05),
    Row(name="crowd", receivers=64, loss=0.1, size=10 * MEGA, cap=20 * MEGA,
        max_ratio=0.5, max_air=1.29, less_air_than="norm"),
    Row(name="each-way", receivers=16, loss=0.1, each_way=True, size=20 * MEGA, cap=100 * MEGA,
        max_ratio=1, ratio_to="udpcast", max_air=1.22, max_feedback=0.02),
    Row(name="ports", receivers=8, loss=0.1, size=40 * MEGA, port_rate=100 * MEGA,
        max_ratio=1, ratio_to="udpcast", max_air=1.3, with_norm=False),
    Row(name="shared", receivers=16, shared_loss=0.1, size=20 * MEGA, cap=100 * MEGA,
        max_air=1.18, with_norm=False),
    Row(name="single", receivers=1, size=200 * MEGA,
        max_ratio=2, ratio_to=BARE, with_norm=False),
    Row(name="tiny", receivers=4, size=1000,
        max_seconds=0.6),
)  # fmt: skip
