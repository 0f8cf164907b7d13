"""A fleet as the live table of a sender's terminal."""

import time
from collections import Counter

from rich import box
from rich.console import Group, RenderableType
from rich.table import Column, Table
from rich.text import Text

from idnc_net.events import HOST_STATES, Fleet, HostStatus
from idnc_net.text import printable

# Those who need attention come first, since a large fleet does not fit.
_STYLES = {"failed": "red", "missing": "yellow", "behind": "cyan", "current": "green"}
# Enough of a version's id to tell it from others at a glance.
_ID_SHOWN = 8
_DAY = 86400


def _cell(text: str, style: str = "") -> Text:
    return Text(printable(text), style, no_wrap=True, overflow="ellipsis")


def _last_contact(host: HostStatus, now: float) -> str:
    if host.silent_seconds is None:
        return "never"
    layout = "%H:%M:%S" if host.silent_seconds < _DAY else "%Y-%m-%d"
    return time.strftime(layout, time.localtime(now - host.silent_seconds))


def _state(host: HostStatus) -> str:
    if host.state == "behind" and host.done_bytes < host.total_bytes:
        return f"behind, {host.done_bytes / host.total_bytes:.0%}"
    return host.state


def fleet_table(fleet: Fleet, rows: int) -> RenderableType:
    """Make it when the event is new: its times count back from then."""
    counts, now = Counter(host.state for host in fleet.hosts), time.time()
    tally = ", ".join(f"{counts[state]:,} {state}" for state in HOST_STATES if counts[state])
    version = f" {fleet.version[:_ID_SHOWN]}" if fleet.version else ""
    heading = _cell(f"{fleet.name}{version}: {tally or 'no host has joined'}")
    if not fleet.hosts:
        return heading
    fixed = (Column(title, no_wrap=True) for title in ("state", "version", "hook", "last contact"))
    table = Table("host", *fixed, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    hosts = sorted(fleet.hosts, key=lambda host: list(_STYLES).index(host.state))
    for host in hosts[:rows]:
        state, has = _cell(_state(host), _STYLES[host.state]), (host.version or "")[:_ID_SHOWN]
        table.add_row(_cell(host.name), state, has, host.hook or "", _last_contact(host, now))
    rest = [_cell(f"and {len(hosts) - rows:,} more")] if len(hosts) > rows else []
    return Group(heading, table, *rest)
