"""What was measured in a row, in a form that is saved, so that rows can run at different times."""

import json
import statistics
from dataclasses import asdict, dataclass, field
from pathlib import Path

from benchmark.rows import ONE_WAY, Row
from idnc_net.errors import UsageError
from idnc_net.testbed.results import Result


@dataclass
class Cell:
    """One tool's runs of one row. A run that failed has no figures worth comparing."""

    samples: list[dict[str, float]] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    def median(self, measure: str) -> float | None:
        values = [sample[measure] for sample in self.samples if measure in sample]
        return statistics.median(values) if values else None


@dataclass
class Figures:
    """`skipped` says why a tool could not run at all."""

    conditions: str
    cells: dict[str, Cell]
    skipped: dict[str, str] = field(default_factory=dict)

    def median(self, tool: str, measure: str) -> float | None:
        return self.cells[tool].median(measure) if tool in self.cells else None


def sample(row: Row, result: Result) -> dict[str, float]:
    sent, seconds = result.sender.sent_bytes, result.seconds
    if result.tool == ONE_WAY:  # its sender's exit confirms nothing
        seconds = max(seconds, *(receiver.finished or 0 for receiver in result.receivers))
    measures = {
        "size": result.size,
        "seconds": seconds,
        "megabytes": sent / 1e6,
        "air": sent / result.size,
        "feedback": result.feedback_bytes / result.size,
        "sender_cpu": result.sender.cpu_seconds,
        "receiver_cpu": result.receiver_cpu,
        "sender_memory": result.sender.peak_memory / 1e6,
        "receiver_memory": max(receiver.peak_memory for receiver in result.receivers) / 1e6,
    }
    if rate := row.cap or row.port_rate:
        measures["wire_time"] = sent * 8 / rate
        measures["over_wire_time"] = seconds / measures["wire_time"]
    return measures


def save(figures: Figures, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(asdict(figures), indent=1) + "\n")


def load(path: Path) -> Figures:
    try:
        saved = json.loads(path.read_text())
        cells = {tool: Cell(**cell) for tool, cell in saved["cells"].items()}
        return Figures(saved["conditions"], cells, saved["skipped"])
    except (ValueError, KeyError, TypeError, AttributeError):
        raise UsageError(f"{path} is damaged; run that row again") from None


Measurements = dict[Row, Figures]
