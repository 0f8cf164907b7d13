"""The live display, for when stderr is a terminal."""

import time
from collections import deque

from rich import box, progress
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Column, Table
from rich.text import Text

from idnc_net import events
from idnc_net.cli import wording
from idnc_net.text import printable
from idnc_net.units import format_rate

# Drawing takes milliseconds from the transfer, so it is done sparingly.
_REDRAW_PERIOD = 0.2
_NAMES_SHOWN = 4
# A larger group's table shows every failure, but only the last of those who succeeded.
_ROWS_SHOWN = 20


class LiveTerminal:
    def __init__(self, verbosity: int) -> None:
        self._verbosity = verbosity
        # Without markup, no name from the network can style the screen.
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False)
        name = Column(max_width=30, no_wrap=True, overflow="ellipsis")
        self._bars = progress.Progress(
            progress.TextColumn("{task.description}", markup=False, table_column=name),
            progress.BarColumn(bar_width=None),
            progress.TaskProgressColumn(),
            progress.DownloadColumn(),
            progress.TextColumn("{task.fields[rate]}"),
            progress.TimeRemainingColumn(compact=True),
            console=self._console,
            expand=True,
        )
        self._tasks: dict[str, progress.TaskID] = {}
        self._joined = 0
        self._newest: deque[str] = deque(maxlen=_NAMES_SHOWN)
        self._latest: events.Progress | None = None
        self._drawn_at = 0.0
        self._live = Live(
            console=self._console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._live.start()

    def close(self) -> None:
        self._live.stop()

    def show(self, event: events.Event) -> None:
        self._track(event)
        now = time.monotonic()
        hasty = isinstance(event, events.Progress | events.Finished) or self._joined > _NAMES_SHOWN
        if now - self._drawn_at >= _REDRAW_PERIOD or not hasty:
            self._drawn_at = now
            self._live.update(self._picture(), refresh=True)
        if isinstance(event, events.Summary):
            self._print_summary(event)
        elif (said := wording.line(event)) and said[0] <= self._verbosity:
            style = "yellow" if said[0] == wording.QUIET else None
            self._console.print(printable(said[1]), style=style, soft_wrap=True)

    def _track(self, event: events.Event) -> None:
        match event:
            case events.Joined(name):
                self._joined += 1
                self._newest.append(name)
            case events.Started(session, name, size):
                self._tasks[session] = self._bars.add_task(name, total=size, rate="")
            case events.Progress(session, done, total, rate) if session in self._tasks:
                self._latest = event
                task = self._tasks[session]
                self._bars.update(task, completed=done, total=total, rate=format_rate(rate))
            case events.Completed(session) | events.Failed(session) if session in self._tasks:
                self._bars.remove_task(self._tasks.pop(session))
            case events.Summary():
                while self._tasks:
                    self._bars.remove_task(self._tasks.popitem()[1])
                self._joined, self._latest = 0, None
                self._newest.clear()

    def _picture(self) -> RenderableType:
        parts: list[RenderableType] = [self._bars] if self._tasks else []
        if self._joined:
            more = ", ..." if self._joined > _NAMES_SHOWN else ""
            done = f", {self._latest.verified} done" if self._latest else ""
            names = ", ".join(reversed(self._newest))
            text = f"{wording.plural(self._joined, 'receiver')} joined{done}: {names}{more}"
            parts.append(Text(text, no_wrap=True, overflow="ellipsis"))
        if self._latest and self._latest.slowest:
            table = _table("slowest", "has")
            for each in self._latest.slowest:
                share = f"{each.done_bytes / each.total_bytes:.0%}" if each.total_bytes else "-"
                note = "served last" if each.straggler else ""
                table.add_row(each.name, each.address, f"{each.loss:.1%}", share, note)
            parts.append(table)
        return Group(*parts)

    def _print_summary(self, summary: events.Summary) -> None:
        ranked = sorted(summary.receivers, key=lambda each: (not each.verified, each.seconds or 0))
        failed = sum(not each.verified for each in ranked)
        everyone = self._verbosity == wording.VERBOSE
        shown = ranked if everyone else ranked[-max(_ROWS_SHOWN, failed) :]
        table = _table("receiver", "time", "result")
        for each in shown:
            result = Text(wording.outcome(each), "green" if each.verified else "red")
            table.add_row(
                each.name, each.address, f"{each.loss:.1%}", f"{each.seconds:.1f} s", result
            )
        if shown:
            self._console.print(table)
        if len(shown) < len(ranked):
            self._console.print(f"{len(ranked) - len(shown)} more verified sooner (-v lists all)")
        for text in wording.summary_lines(summary):
            self._console.print(printable(text), soft_wrap=True)


def _table(name: str, figure: str, last: str = "") -> Table:
    return Table(
        Column(name, max_width=24, no_wrap=True),
        Column("address", no_wrap=True),
        Column("loss", justify="right", no_wrap=True),
        Column(figure, justify="right", no_wrap=True),
        Column(last, overflow="fold"),
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
    )
