"""Results as text for people, and as JSON and CSV for programs."""

import json
import re
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

from idnc_net import __version__
from idnc_net.sim.stats import estimate
from idnc_net.testbed.results import FORMAT, Result, Run
from idnc_net.testbed.scenario import flag_value
from idnc_net.text import printable, tables
from idnc_net.text.units import format_rate, format_size

# More lines of one kind than this would push the figures off the screen. The JSON has them all.
_MAX_LINES = 8
_COUNTERS = ("source_packets", "repair_packets", "coded_packets", "plain_repairs", "fallbacks")
_PACKETS = "{source_packets} source, {repair_packets} repairs ({coded_packets} coded)"
# Where the last word of a swept key says too little.
_KEY_NAMES = {
    "receivers.count": "receivers",
    "network.loss": "shared loss",
    "receivers.rate": "port rate",
    "network.rate": "shared rate",
}


def setting_text(value: object) -> str:
    text = " ".join(map(str, value)) if isinstance(value, list) else str(value)
    return printable(text.lower() if isinstance(value, bool) else text) or "(none)"


def label(settings: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {setting_text(value)}" for key, value in settings.items())


def key_name(key: str) -> str:
    """`receivers.2.loss` is "receivers 2 loss", and `sender.rate` is "rate"."""
    words = key.split(".")
    plain = " ".join(words if len(words) > 2 else words[-1:]).replace("_", " ")
    return _KEY_NAMES.get(key, plain.replace("args", "flags"))


def value_name(key: str, value: object) -> str:
    """Flags lose their dashes, and a scheduler is known by its name alone."""
    text = setting_text(value)
    if key.endswith(".args"):
        text = re.sub(r"(?<!\S)--?(?=[a-z])", "", re.sub(r"--scheduler[ =]", "", text))
    return "defaults" if key.endswith(".args") and text == "(none)" else text


def plain_label(settings: dict[str, Any]) -> str:
    """Such as "receivers 8, mwvs"."""
    return ", ".join(
        ("" if key.endswith((".args", ".scheduler")) else f"{key_name(key)} ")
        + value_name(key, value)
        for key, value in settings.items()
    )


def _counters(result: Result) -> dict[str, Any]:
    """Receivers tell `rnc` only how many blocks they lack, so its `plain_repairs` says nothing."""
    counters = {key: (result.sender.summary or {}).get(key) for key in _COUNTERS}
    sender = (result.scenario or {}).get("sender", {})
    scheduler = flag_value(sender.get("args", []), "--scheduler") or sender.get("scheduler")
    return counters | ({"plain_repairs": None} if scheduler == "rnc" else {})


def _describe_packets(counters: dict[str, Any]) -> str:
    text, plain = _PACKETS.format_map(counters), counters["plain_repairs"]
    if plain is not None and plain > counters["repair_packets"]:
        text += f" in place of about {plain} plain ones"
    return text + f", {counters['fallbacks']} fallbacks" * bool(counters["fallbacks"])


def describe_generations(run: Run) -> str | None:
    if not (repairs := run.result.trace and run.result.trace.generation_repairs):
        return None
    mean, margin = estimate(repairs)
    text = f"{mean:.2f}{f' ± {margin:.2f}' * (len(repairs) > 1)} a generation, over {len(repairs)}"
    if simulated := run.simulated:
        text += f"; simulated {simulated.repairs:.2f} ± {simulated.margin:.2f}"
    return f"{'repairs':<9}{text}"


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
        rows.append(("packets", _describe_packets(_counters(result))))
    memory = format_size(max(receiver.peak_memory for receiver in receivers))
    cpu = max(receiver.cpu_seconds for receiver in receivers)
    socket_drops = sum(receiver.socket_drops for receiver in receivers)
    rows += [
        ("memory", f"sender {format_size(sender.peak_memory)}, receivers up to {memory}"),
        ("cpu", f"sender {sender.cpu_seconds:.2f} s, receivers up to {cpu:.2f} s"),
        ("drops", f"{result.queue_drops} in queues, {socket_drops} in socket buffers"),
    ]
    if result.repair_wait is not None:
        waited = sum(receiver.repair_wait is not None for receiver in receivers)
        whose = f", at {waited} of {len(receivers)} receivers" * (waited < len(receivers))
        text = f"{result.repair_wait:.3f} s from a block's loss to its repair{whose}"
        rows.append(("wait", text))
    if result.trace and result.trace.skipped_events:
        rows.append(("trace", f"lacks {result.trace.skipped_events} events"))
    if result.pcap_drops:
        rows.append(("pcap", f"lacks {result.pcap_drops} packets"))
    if result.rollout and (delays := [d for each in result.rollout.delays.values() for d in each]):
        worst = max(result.rollout.delays.items(), key=lambda entry: max(entry[1], default=0))[0]
        text = f"median {statistics.median(delays):.2f} s, worst {max(delays):.2f} s at {worst}"
        rows.append(("versions", f"{result.rollout.versions}; from a change to its hook {text}"))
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
    place = {"settings": run.settings, "repeat": run.repeat}
    return place | asdict(run.result) | {"simulated": run.simulated and asdict(run.simulated)}


def to_json(runs: Sequence[Run], title: str = "") -> str:
    document = {"format": FORMAT, "version": __version__, "title": title}
    return json.dumps(document | {"runs": list(map(run_record, runs))}, indent=1) + "\n"


def to_csv(runs: Sequence[Run]) -> str:
    return tables.to_csv(map(_row, runs), line_end="\r\n")


def _row(run: Run) -> dict[str, object]:
    result = run.result
    sender, receivers = result.sender, result.receivers
    finished = [receiver.finished for receiver in receivers if receiver.finished is not None]
    codes = {notice.code for host in (sender, *receivers) for notice in host.notices}
    repairs = result.trace.generation_repairs if result.trace else []
    own = ("ok", "identical", "size", "seconds", "goodput", "air", "feedback_bytes")
    own_later = ("queue_drops", "tcp_share", "local_copy_seconds")
    return {
        **{k: setting_text(v) if isinstance(v, list) else v for k, v in run.settings.items()},
        "repeat": run.repeat,
        **{key: getattr(result, key) for key in (*own, *own_later)},
        "first_finished": min(finished, default=None),
        "last_finished": max(finished, default=None),
        "sender_peak_memory": sender.peak_memory,
        "sender_cpu_seconds": sender.cpu_seconds,
        "receiver_peak_memory": max(receiver.peak_memory for receiver in receivers),
        "receiver_cpu_seconds": max(receiver.cpu_seconds for receiver in receivers),
        **_counters(result),
        "notices": " ".join(sorted(codes)),
        "problems": "; ".join(result.problems),
        "repair_wait": result.repair_wait,
        "label": plain_label(run.settings),
        "seed": result.seed,
        "generations": len(repairs) or None,
        **estimate(repairs).columns("generation_repairs"),
        "simulated_repairs": run.simulated and run.simulated.repairs,
    }
