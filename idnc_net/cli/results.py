"""A sender's results as lines for people: who ended how, and what the transfer cost."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator

from idnc_net.cli.wording import listed, plural, who
from idnc_net.events import ReceiverStatus, Summary
from idnc_net.text.units import format_duration, format_size

# Below this many bytes, a ratio would only measure the beacons.
_SIZE_WORTH_A_RATIO = 100_000
# A smaller part of the size than this is not worth a mention as a saving.
_SHARE_WORTH_A_MENTION = 0.001


def _grouped(
    receivers: Iterable[ReceiverStatus], key: Callable[[ReceiverStatus], str | None]
) -> Iterable[tuple[str, list[ReceiverStatus]]]:
    groups = defaultdict(list)
    for receiver in receivers:
        if (text := key(receiver)) is not None:
            groups[text].append(receiver)
    return groups.items()


def _about(group: list[ReceiverStatus], one: str, several: str, room: int) -> str:
    if len(group) == 1:
        return f"{who(group[0])}{one}"
    text = f"{len(group):,} receivers{several}"
    names = [receiver.name for receiver in group]
    if len(set(names)) < len(names):
        counts = Counter(map(who, group))
        names = [name if count == 1 else f"{count} at {name}" for name, count in counts.items()]
    names.sort(key=lambda name: (len(name), name))  # pc2 before pc10
    return f"{text} ({listed(names, room - len(text) - len(' ()'))})"


def failure_lines(receivers: Iterable[ReceiverStatus], room: int) -> Iterator[str]:
    """One line for each cause. `room` is how long a line may grow for its names."""
    for reason, group in _grouped(receivers, lambda each: None if each.verified else each.reason):
        problem = f"no verified copy: {reason}"
        yield _about(group, f" has {problem}", f" have {problem}", room)


def hook_lines(receivers: Iterable[ReceiverStatus], room: int) -> Iterator[str]:
    for failure, group in _grouped(receivers, lambda each: each.hook_failure):
        text = f": {_done(group)}, but the hook failed: {failure}"
        yield _about(group, text, text, room)


def _done(receivers: Iterable[ReceiverStatus]) -> str:
    return "written" if any(each.written_only for each in receivers) else "verified"


def outcome(receiver: ReceiverStatus) -> str:
    """Of a receiver that did not fail."""
    if not receiver.wanted:
        return "wanted nothing"
    if receiver.changed is False:
        return "up to date"
    verified = _done([receiver]) + (" by unicast" if receiver.unicast else "")
    verified += ", not read back" if receiver.written_only else ""
    return f"{verified} (served last)" if receiver.straggler else verified


def success_lines(receivers: Iterable[ReceiverStatus], room: int) -> Iterator[str]:
    for text, group in _grouped(receivers, lambda each: outcome(each) if each.verified else None):
        losses = [receiver.loss for receiver in group]
        loss = " to ".join(dict.fromkeys(f"{each:.1%}" for each in (min(losses), max(losses))))
        yield _about(group, f": {text}, {loss} loss", f": {text}, {loss} loss", room)


def forecast_lines(receivers: Iterable[ReceiverStatus], room: int) -> Iterator[str]:
    """What a dry run has found."""

    def forecast(receiver: ReceiverStatus) -> str | None:
        if receiver.reason:
            return f"no forecast: {receiver.reason}"
        if not receiver.wanted:
            return "would take nothing of it"
        text = f"would get {format_size(receiver.needed_bytes)}"
        if count := receiver.would_delete:
            text += f", delete {count:,} {'entry' if count == 1 else 'entries'}"
        if count := receiver.would_change:
            text += f", change {count:,} {'entry' if count == 1 else 'entries'} without data"
        return text

    for text, group in _grouped(receivers, forecast):
        yield _about(group, f": {text}", f": {text}", room)


def absence_lines(summary: Summary, room: int) -> Iterator[str]:
    if summary.missing:
        text = f"{len(summary.missing):,} never joined: "
        yield text + listed(summary.missing, room - len(text))
    elif summary.receivers and (absent := (summary.expected or 0) - len(summary.receivers)) > 0:
        yield f"{absent:,} of the {summary.expected:,} expected never joined"


def total_lines(summary: Summary) -> Iterator[str]:
    size = format_size(summary.size)
    # A standing sender stays long after its last receiver has ended.
    ends = (each.seconds or summary.seconds for each in summary.receivers)
    took = format_duration(max(0, max(ends, default=summary.seconds) - summary.wait_seconds))
    if summary.dry_run:
        yield f"{summary.name}: a dry run of {size}; nothing was sent or changed"
    elif not summary.confirmed:
        sent = f"sent {size} one way in {took}" if summary.ok else f"stopped after {took}"
        yield f"{summary.name}: {sent}; nothing is confirmed"
        yield from _cost_lines(summary)
    elif summary.receivers:
        verified = sum(receiver.verified and receiver.wanted for receiver in summary.receivers)
        everyone = max(summary.expected or 0, len(summary.receivers) + len(summary.missing))
        count = f"{summary.name}: {verified:,} of {plural(everyone, 'receiver')}"
        waited = summary.wait_seconds >= 1
        took += f", after {format_duration(summary.wait_seconds)} of waiting" if waited else ""
        if _was_up_to_date(summary):
            yield f"{count} up to date; verified {size} in {took}"
        else:
            unread = sum(each.written_only for each in summary.receivers)
            done = f"wrote {size} in {took}; {unread:,} did not read it back"
            yield f"{count} {done}" if unread else f"{count} verified {size} in {took}"
            yield from _cost_lines(summary)


def _was_up_to_date(summary: Summary) -> bool:
    """A receiver of the first release does not say whether anything changed."""
    all_there = 0 < summary.size <= summary.present_bytes
    served = [each for each in summary.receivers if each.wanted]
    return bool(served) and all(
        each.verified and (all_there if each.changed is None else not each.changed)
        for each in served
    )


def _cost_lines(summary: Summary) -> Iterator[str]:
    arrived = any(each.verified for each in summary.receivers) if summary.confirmed else summary.ok
    if summary.size >= _SIZE_WORTH_A_RATIO and arrived:
        air = summary.wire_bytes / summary.size
        ratio = f"{air:.2f} times" if air >= 0.5 else f"{air:.1%} of"
        ratio = ratio if air >= 0.001 else "under 0.1% of"
        yield f"{format_size(summary.wire_bytes)} on the wire, {ratio} its size"
        savings = [
            f"{format_size(amount)} {how}"
            for amount, how in (
                (summary.present_bytes, "already there"),
                (summary.zero_bytes, "of zeros"),
                (summary.repeated_bytes, "of repeats"),
                (summary.compression_saved_bytes, "by compression"),
            )
            if amount >= _SHARE_WORTH_A_MENTION * summary.size
        ]
        if savings:
            yield f"saved {', '.join(savings)}"
    saved = summary.plain_repairs - summary.repair_packets
    if summary.coded_packets and saved > 0 and summary.confirmed:
        yield (
            f"coding saved about {saved / summary.plain_repairs:.0%} of the repairs: "
            f"{summary.repair_packets:,} instead of {summary.plain_repairs:,}"
        )
    if summary.fallbacks:
        yield f"the exact search fell back to mwvs {plural(summary.fallbacks, 'time')}"
