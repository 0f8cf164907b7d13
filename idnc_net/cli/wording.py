"""Events as lines for people. Both the plain and the live terminal use them."""

from idnc_net import events
from idnc_net.events import ReceiverStatus, Summary
from idnc_net.text import printable
from idnc_net.units import format_rate, format_size

QUIET, NORMAL, VERBOSE = 0, 1, 2
# Below this many bytes, the ratio would only measure the beacons.
_SIZE_WORTH_A_RATIO = 100_000


def who(receiver: ReceiverStatus | events.Joined) -> str:
    return f"{receiver.name} ({receiver.address})"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def line(event: events.Event) -> tuple[int, str] | None:
    """The least verbosity that shows an event, and its text."""
    match event:
        case events.Notice(code, message):
            return NORMAL if code in ("no_sender", "nothing_wanted") else QUIET, message
        case events.Listening(group, port, interfaces):
            where = ", ".join(interfaces) or "no interface yet"
            return NORMAL, f"listening to {group}, port {port}, on {where}"
        case events.Offered(name, group, port, interface, feedback_port):
            ports = f"port {port} (ACKs to {feedback_port})"
            return NORMAL, f"offering {name} to {group}, {ports}, on {interface}"
        case events.Joined():
            return VERBOSE, f"{who(event)} joined"
        case events.Started(_, name, total):
            return NORMAL, f"started {name} ({'a stream' if total is None else format_size(total)})"
        case events.Finished(receiver) if receiver.verified:
            return VERBOSE, f"{who(receiver)}: {outcome(receiver)}"
        case events.Finished(receiver):
            return QUIET, f"{who(receiver)} has no verified copy: {receiver.reason}"
        case events.Completed():
            paths = printable(", ".join(event.paths[:3])) + (", ..." if event.paths[3:] else "")
            size, fetched = (
                format_size(event.size),
                format_size(min(event.size, event.received_bytes)),
            )
            return NORMAL, f"verified {paths}: {size} ({fetched} fetched) in {event.seconds:.1f} s"
        case events.Failed():
            return QUIET, f"{event.name} from {event.sender} failed: {event.reason}"
    return None


def progress_line(progress: events.Progress) -> str:
    amount = format_size(progress.done_bytes)
    if progress.total_bytes:
        amount = f"{progress.done_bytes / progress.total_bytes:.0%} of "
        amount += format_size(progress.total_bytes)
    group = f", {progress.verified} of {progress.receivers} done" if progress.receivers else ""
    return f"{amount} at {format_rate(progress.rate)}{group}"


def outcome(receiver: ReceiverStatus) -> str:
    if not receiver.verified:
        return f"FAILED: {receiver.reason}"
    if not receiver.wanted:
        return "wanted nothing"
    return "verified (served last)" if receiver.straggler else "verified"


def summary_lines(summary: Summary) -> list[str]:
    if not summary.receivers:
        return []
    verified = sum(receiver.verified and receiver.wanted for receiver in summary.receivers)
    lines = [
        f"{summary.name}: {verified} of {plural(len(summary.receivers), 'receiver')} verified "
        f"{format_size(summary.size)} in {summary.seconds:.1f} s"
    ]
    if summary.size >= _SIZE_WORTH_A_RATIO:
        air = summary.wire_bytes / summary.size
        lines.append(f"{format_size(summary.wire_bytes)} on the wire, {air:.2f} times its size")
    saved = summary.plain_repairs - summary.repair_packets
    if summary.coded_packets and saved > 0:
        share = saved / (summary.source_packets + summary.plain_repairs)
        repairs = plural(summary.repair_packets, "repair")
        lines.append(
            f"coding saved about {share:.0%} of the packets: "
            f"{repairs} instead of {summary.plain_repairs:,}"
        )
    if summary.fallbacks:
        lines.append(f"the exact search fell back to mwvs {plural(summary.fallbacks, 'time')}")
    return lines
