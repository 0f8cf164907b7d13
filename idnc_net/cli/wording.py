"""Events as lines for people. Both the plain and the live terminal use them."""

import math

from idnc_net import FeedEnded, FeedStarted, events
from idnc_net.cli.feed_wording import feed_line
from idnc_net.text import printable
from idnc_net.text.units import format_duration, format_rate, format_size

QUIET, NORMAL, VERBOSE = 0, 1, 2
# A container host may have a thousand.
_INTERFACES_WIDTH = 200
# Every other notice is a warning, which --quiet still shows.
_ROUTINE_NOTICES = (
    "enter",
    "hosts",
    "no_sender",
    "nothing_wanted",
    "try_rnc",
    "interrupted",
    "deleted",
    "dry_run",
    "superseded",
    "unpacking",
    "hook_owed",
    "hook_running",
)


def who(receiver: events.ReceiverStatus | events.Joined) -> str:
    return f"{receiver.name} ({receiver.address})"


def plural(count: int, noun: str, nouns: str = "") -> str:
    return f"{count:,} {noun if count == 1 else nouns or noun + 's'}"


def listed(names: list[str] | tuple[str, ...], room: int) -> str:
    """As many names as fit in `room` characters, at least one, and a count of the rest."""
    text = ", ".join(names)
    if len(text) <= room or len(names) == 1:
        return text
    count, used = 1, len(names[0]) + len(f" and {len(names):,} more")
    while (used := used + len(names[count]) + 2) <= room:
        count += 1
    return f"{', '.join(names[:count])} and {len(names) - count:,} more"


def line(event: events.Event) -> tuple[int, str] | None:
    """The least verbosity that shows an event, and its text."""
    match event:
        case events.Notice(code, message):
            return NORMAL if code in _ROUTINE_NOTICES else QUIET, message
        case events.Listening(group, port, interfaces):
            where = listed(interfaces, _INTERFACES_WIDTH) or "no interface yet"
            return NORMAL, f"listening to {group}, port {port}, on {where}; {_guards(event)}"
        case events.Offered(name):
            return NORMAL, f"offering {name} {_reach(event)}; {_guards(event)}"
        case events.Joined():
            return VERBOSE, f"{who(event)} joined"
        case events.Started(_, name, total):
            return NORMAL, f"started {name} ({'a stream' if total is None else format_size(total)})"
        case events.Completed():
            return NORMAL, _completed(event)
        case events.Failed():
            return QUIET, f"{event.name} from {event.sender} failed: {event.reason}"
        case FeedStarted() | FeedEnded():
            return NORMAL, feed_line(event)
    return None


def _reach(offered: events.Offered) -> str:
    if not offered.interface:
        return f"by unicast only, on port {offered.feedback_port}"
    feedback = f" (ACKs to {offered.feedback_port})" if offered.feedback_port else ""
    group = f"to {offered.group}, port {offered.port}{feedback}, on {offered.interface}"
    return f"{group} and by unicast" if offered.unicast else group


def _guards(event: events.Listening | events.Offered) -> str:
    keyed = "keyed" if event.keyed else "not keyed"
    if isinstance(event, events.Offered):
        return f"{keyed}, signed" if event.signed else keyed
    if event.signed:
        return f"{keyed}, signed transfers only"
    return keyed if event.keyed else f"{keyed}: anyone can send"


def _completed(event: events.Completed) -> str:
    paths = printable(", ".join(event.paths[:3])) + (", ..." if event.paths[3:] else "")
    fetched = f"{format_size(min(event.size, event.received_bytes))} fetched"
    state = fetched if event.changed else "up to date"
    signed = f", signed by {event.signer}" if event.signer else ""
    seconds = format_duration(event.seconds)
    done, state = (
        ("written", f"{state}, not read back") if event.written_only else ("verified", state)
    )
    return f"{done} {paths}: {format_size(event.size)} ({state}) in {seconds}{signed}"


def scanning_line(scanning: events.Scanning) -> str:
    found = plural(scanning.entries, "entry", "entries")
    return f"scanning: {found}, {format_size(scanning.size)} so far"


def waiting_line(waiting: events.Waiting, room: int) -> str:
    of = f" of {waiting.expected:,}" if waiting.expected else ""
    text = f"waiting: {waiting.joined:,}{of} joined"
    if waiting.seconds_left is not None:
        text += f", {format_duration(math.ceil(waiting.seconds_left), decimals=0)} left"
    if waiting.missing:
        text += "; missing: "
        text += listed(waiting.missing, room - len(text))
    return text


def progress_line(progress: events.Progress) -> str:
    amount = format_size(progress.done_bytes)
    if progress.total_bytes:
        amount = f"{progress.done_bytes / progress.total_bytes:.0%} of "
        amount += format_size(progress.total_bytes)
    group = f", {progress.verified} of {progress.receivers} done" if progress.receivers else ""
    lead = f"{checking(progress)}; " if progress.checking else ""
    return f"{lead}{amount} at {format_rate(progress.rate)}{group}"


def checking(state: events.Progress | events.ReceiverStatus) -> str:
    """Such as "comparing 40%", or nothing."""
    if not (state.checking and state.total_bytes):
        return ""
    return f"{state.checking} {min(1, state.checked_bytes / state.total_bytes):.0%}"
