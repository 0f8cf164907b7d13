"""Joins the hosts' traces of a run, and takes from them what the pictures show."""

import heapq
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from idnc_net.testbed.results import TraceSummary
from idnc_net.traces.writer import trace_line

Event = dict[str, Any]

# Enough points for a smooth curve, and few enough to keep in results.json.
_QUANTILES = np.linspace(0, 1, 101)
_XOR_POINTS = 40


def _events(path: Path) -> Iterator[Event]:
    with path.open("rb") as file:
        for line in file:
            if line.endswith(b"\n"):  # a host that was killed may have left half a line
                yield json.loads(line)


def merge(paths: Sequence[Path], run: int, output: BinaryIO) -> None:
    for event in heapq.merge(*map(_events, paths), key=lambda event: event["time"]):
        head = event.pop("time"), event.pop("host"), event.pop("event")
        output.write(trace_line(*head, event | {"run": run}))
    output.flush()


def summarize(senders: Sequence[Path], receivers: Sequence[Path]) -> TraceSummary:
    sent = [event for path in senders for event in _events(path) if event["event"] == "sent"]
    number = {(event["session"], event["seq"]): at for at, event in enumerate(sent)}
    first: dict[tuple[str, int], int] = {}
    for at, event in enumerate(sent):
        for block in () if event.get("catalog") else event["blocks"]:
            first.setdefault((event["session"], block), at)
    seconds, packets, skipped = [], [], 0
    for event in (event for path in (*senders, *receivers) for event in _events(path)):
        if event["event"] == "skipped":
            skipped += event["events"]
        elif event["event"] == "decoded" and event.get("wanted", True):
            lost_in = first.get((event["session"], event["block"]))
            decoded_by = number.get((event["session"], event["seq"]))
            if lost_in is not None and decoded_by is not None and decoded_by > lost_in:
                seconds.append(event["time"] - sent[lost_in]["time"])
                packets.append(decoded_by - lost_in)
    return TraceSummary(
        lost_blocks=len(seconds),
        wait_seconds=_quantiles(seconds),
        wait_packets=_quantiles(packets),
        xor_sizes=_xor_sizes(sent),
        generation_repairs=_generation_repairs(sent),
        skipped_events=skipped,
    )


def _quantiles(values: Sequence[float]) -> list[float]:
    return np.quantile(values, _QUANTILES).round(6).tolist() if values else []


def _xor_sizes(sent: Sequence[Event]) -> list[list[float]]:
    """Means over equal numbers of repairs. A block alone counts as an XOR of one."""
    if any(event["kind"] == "linear" for event in sent):
        return []
    repairs = [
        (event["time"] - sent[0]["time"], len(event["blocks"]))
        for event in sent
        if event["repair"] and not event.get("catalog")
    ]
    parts = np.array_split(np.array(repairs), min(_XOR_POINTS, len(repairs))) if repairs else []
    return [part.mean(axis=0).round(6).tolist() for part in parts]


def _generation_repairs(sent: Sequence[Event]) -> list[int]:
    """A shorter generation, such as the last, would lower the mean. So it is left out."""
    counts = {True: Counter[tuple[str, int]](), False: Counter[tuple[str, int]]()}
    for event in sent:
        if event.get("generation") is not None:
            counts[event["repair"]][event["session"], event["generation"]] += 1
    full = max(counts[False].values(), default=0)
    return [counts[True][generation] for generation, size in counts[False].items() if size == full]
