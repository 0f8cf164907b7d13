"""A live feed's events as lines for people."""

from idnc_net.protocol.live.events import FeedEnded, FeedStarted, FeedStatus
from idnc_net.text.units import format_rate

# The receivers that a sender's last line names, of those that missed something.
_NAMED = 3


def _counts(status: FeedStatus) -> str:
    return (
        f"{status.delivered:,} delivered ({status.repaired:,} repaired), "
        f"{status.late:,} late, {status.lost:,} lost"
    )


def _totals(status: FeedStatus) -> str:
    if not status.wire_bytes:  # only a sender has any
        return _counts(status)
    dropped = f" ({status.dropped:,} more dropped)" if status.dropped else ""
    return f"{status.sent:,} sent{dropped}; {_counts(status)}"


def status_line(status: FeedStatus) -> str:
    parts = [_totals(status), format_rate(status.rate)]
    if status.wire_bytes:
        parts.insert(0, f"{status.receivers:,} receiver{'s' * (status.receivers != 1)}")
    if status.delay is not None and status.worst_delay is not None:
        parts.insert(-1, f"delay {status.delay * 1e3:.1f} ms, worst {status.worst_delay * 1e3:.0f}")
    return "; ".join(parts)


def feed_line(event: FeedStarted | FeedEnded) -> str:
    if isinstance(event, FeedStarted):
        name = event.name or "a live feed"
        return f"following {name} from {event.sender}, within {event.latency * 1000:g} ms"
    why = f" ({event.reason})" if event.reason else ""
    short = [each for each in event.status.worst[:_NAMED] if each.late + each.lost]
    names = ", ".join(f"{each.name} ({each.address}) {each.late + each.lost:,}" for each in short)
    return f"the feed has ended{why}: {_totals(event.status)}{names and f'; missed most: {names}'}"
