"""What a run measured. The field names are the keys of the JSON output.

Times are seconds from the sender's start, sizes are bytes, and rates are bits a second.
"""

import statistics
from dataclasses import dataclass
from typing import Any

FORMAT = 1


@dataclass(frozen=True)
class Notice:
    code: str
    at: float
    message: str


@dataclass(frozen=True)
class AppliedFault:
    action: str
    host: str
    at: float
    progress: float


@dataclass(frozen=True, kw_only=True)
class HostResult:
    name: str
    exit_code: int | None
    peak_memory: int
    cpu_seconds: float
    sent_bytes: int
    notices: list[Notice]
    summary: dict[str, Any] | None


@dataclass(frozen=True, kw_only=True)
class ReceiverResult(HostResult):
    identical: bool
    finished: float | None
    received_bytes: int | None
    socket_drops: int
    repair_wait: float | None = None


@dataclass(frozen=True, kw_only=True)
class TraceSummary:
    lost_blocks: int  # wanted ones, summed over the receivers
    wait_seconds: list[float]  # from the loss of those to their decoding: percentiles 0 to 100
    wait_packets: list[float]  # the same, in data packets sent
    xor_sizes: list[list[float]]  # pairs of a time, and the mean blocks in a repair around then
    generation_repairs: list[int]
    skipped_events: int


@dataclass(frozen=True)
class RolloutResult:
    versions: int
    delays: dict[str, list[float]]  # by host: from each change to the hook of it or a later one
    went_back: list[str]  # the hosts whose hook saw an older version after a newer one


@dataclass(frozen=True)
class Simulated:
    """The simulator's repairs for each generation, with half of their 95% interval."""

    frames: int
    repairs: float
    margin: float


@dataclass(frozen=True, kw_only=True)
class Result:
    tool: str
    ok: bool
    problems: list[str]
    identical: bool
    size: int
    seconds: float
    goodput: float
    air: float | None
    feedback_bytes: int
    queue_drops: int
    tcp_share: float | None
    local_copy_seconds: float | None
    testbed_cpu_seconds: float
    faults: list[AppliedFault]
    sender: HostResult
    receivers: list[ReceiverResult]
    seed: int | None = None  # these are missing in the results of older releases
    scenario: dict[str, Any] | None = None
    trace: TraceSummary | None = None
    pcap_drops: int | None = None
    rollout: RolloutResult | None = None

    @property
    def receiver_cpu(self) -> float:
        """The CPU time of a typical receiver."""
        return statistics.median(receiver.cpu_seconds for receiver in self.receivers)

    @property
    def repair_wait(self) -> float | None:
        waits = [r.repair_wait for r in self.receivers if r.repair_wait is not None]
        return statistics.fmean(waits) if waits else None


@dataclass(frozen=True)
class Run:
    """A result, and its place in an experiment."""

    settings: dict[str, Any]
    repeat: int
    result: Result
    simulated: Simulated | None = None
