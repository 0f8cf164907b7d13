"""Results as text for people, and as JSON and CSV for programs."""

import csv
import io
import json
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

from idnc_net import __version__
from idnc_net.testbed.results import FORMAT, Result, Run
from idnc_net.text import printable
from idnc_net.text.units import format_rate, format_size

# More lines of one kind than this would push the figures off the screen. The JSON has them all.
_MAX_LINES = 8
_COUNTERS = ("source_packets", "repair_packets", "coded_packets", "plain_repairs", "fallbacks")
_PACKETS = (
    "{source_packets} source, {repair_packets} repairs ({coded_packets} coded) "
    "in place of {plain_repairs} plain ones, {fallbacks} fallbacks"
)


def setting_text(value: object) -> str:
    text = " ".join(map(str, value)) if isinstance(value, list) else str(value)
    return printable(text.lower() if isinstance(value, bool) else text) or "(none)"


def label(settings: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {setting_text(value)}" for key, value in settings.items())


def _some(lines: Iterable[str]) -> list[str]:
    shown = list(lines)
    if (hidden := len(shown) - _MAX_LINES) > 0:
        shown[_MAX_LINES:] = [f"and {hidden} more"]
    return shown


def describe_result(result: Result) -> str:
    receivers, sender = result.receivers, result.sender
    good = sum(receiver.identical for receiver in receivers)
    feedback = format_size(result.feedback_bytes)
    if result.size:
        feedback += f" ({result.feedback_bytes / result.size:.2%} of the data)"
    rows = [
        ("copies", f"{good} of {len(receivers)} identical"),
        ("time", f"{result.seconds:.2f} s" + f" ({format_rate(result.goodput)})" * result.ok),
        ("air", format_size(sender.sent_bytes) if result.air is None else f"{result.air:.3f}"),
        ("feedback", feedback),
    ]
    if times := [(r.name, r.finished) for r in receivers if r.finished is not None]:
        if len(times) > _MAX_LINES:
            times.sort(key=lambda entry: entry[1])
            times = [(f"first {times[0][0]}", times[0][1]), (f"last {times[-1][0]}", times[-1][1])]
        rows.append(("finished", ", ".join(f"{name} {at:.2f} s" for name, at in times)))
    if sender.summary and all(key in sender.summary for key in _COUNTERS):
        rows.append(("packets", _PACKETS.format_map(sender.summary)))
    memory = format_size(max(receiver.peak_memory for receiver in receivers))
    cpu = max(receiver.cpu_seconds for receiver in receivers)
    socket_drops = sum(receiver.socket_drops for receiver in receivers)
    rows += [
        ("memory", f"sender {format_size(sender.peak_memory)}, receivers up to {memory}"),
        ("cpu", f"sender {sender.cpu_seconds:.2f} s, receivers up to {cpu:.2f} s"),
        ("drops", f"{result.queue_drops} in queues, {socket_drops} in socket buffers"),
    ]
    if result.repair_wait is not None:
        rows.append(("wait", f"{result.repair_wait:.2f} s from a block's loss to its repair"))
    if result.tcp_share is not None:
        rows.append(("tcp", f"kept {result.tcp_share:.0%} of the bottleneck"))
    if result.local_copy_seconds is not None:
        rows.append(("cp -r", f"{result.local_copy_seconds:.2f} s"))
    faults = (f"{f.action} {f.host} at {f.at:.2f} s ({f.progress:.0%})" for f in result.faults)
    rows += [("fault", line) for line in _some(faults)]
    killed = {fault.host for fault in result.faults if fault.action == "kill"}
    rows += [
        ("restart", f"{r.name} then took {r.received_bytes / result.size:.0%} of the data")
        for r in receivers
        if r.name in killed and r.received_bytes is not None and result.size
    ]
    notices = (
        f"{h.name} at {n.at:.1f} s: {n.code}" for h in (sender, *receivers) for n in h.notices
    )
    rows += [("notice", line) for line in _some(notices)]
    rows += [("FAILED", line) for line in _some(result.problems)]
    return "\n".join(f"{name:<9}{printable(text)}" for name, text in rows)


def describe_medians(runs: Sequence[Run]) -> str:
    groups: dict[str, list[Result]] = {}
    for run in runs:
        groups.setdefault(label(run.settings), []).append(run.result)
    lines = ["medians of the good runs", f"{'good':>7} {'time':>9} {'air':>7} {'repairs':>8}"]
    for name, results in groups.items():
        good = [result for result in results if result.ok]
        seconds = _median((r.seconds for r in good), "{:.2f} s")
        air = _median((r.air for r in good), "{:.3f}")
        repairs = _median(((r.sender.summary or {}).get("repair_packets") for r in good), "{:.0f}")
        count = f"{len(good)}/{len(results)}"
        lines.append(f"{count:>7} {seconds:>9} {air:>7} {repairs:>8}  {name}".rstrip())
    return "\n".join(lines)


def _median(values: Iterable[float | None], layout: str) -> str:
    known = [value for value in values if value is not None]
    return layout.format(statistics.median(known)) if known else "-"


def run_record(run: Run) -> dict[str, Any]:
    return {"settings": run.settings, "repeat": run.repeat, **asdict(run.result)}


def to_json(runs: Sequence[Run]) -> str:
    document = {"format": FORMAT, "version": __version__, "runs": list(map(run_record, runs))}
    return json.dumps(document, indent=1) + "\n"


def to_csv(runs: Sequence[Run]) -> str:
    rows = [_row(run) for run in runs]
    output = io.StringIO()
    writer = csv.DictWriter(output, list(rows[0]) if rows else [])
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    return output.getvalue()


def _row(run: Run) -> dict[str, object]:
    result = run.result
    sender, receivers = result.sender, result.receivers
    finished = [receiver.finished for receiver in receivers if receiver.finished is not None]
    codes = {notice.code for host in (sender, *receivers) for notice in host.notices}
    own = ("ok", "identical", "size", "seconds", "goodput", "air", "feedback_bytes")
    own_later = ("queue_drops", "tcp_share", "local_copy_seconds")
    return {
        **run.settings,
        "repeat": run.repeat,
        **{key: getattr(result, key) for key in (*own, *own_later)},
        "first_finished": min(finished, default=None),
        "last_finished": max(finished, default=None),
        "sender_peak_memory": sender.peak_memory,
        "sender_cpu_seconds": sender.cpu_seconds,
        "receiver_peak_memory": max(receiver.peak_memory for receiver in receivers),
        "receiver_cpu_seconds": max(receiver.cpu_seconds for receiver in receivers),
        **{key: (sender.summary or {}).get(key) for key in _COUNTERS},
        "notices": " ".join(sorted(codes)),
        "problems": "; ".join(result.problems),
        "repair_wait": result.repair_wait,
    }


def _cell(value: object) -> object:
    if isinstance(value, float):
        return round(value, 6)
    if value is None or value == "" or type(value) is int:
        return value
    text = setting_text(value)
    # A spreadsheet would run these as formulas.
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
