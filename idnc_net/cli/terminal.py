"""The live display, for when stderr is a terminal."""

import asyncio
import sys
from collections import deque

from rich import box, progress
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Column, Table
from rich.text import Text

from idnc_net import FeedEnded, FeedStatus, events
from idnc_net.cli import feed_wording, results, streams, wording
from idnc_net.cli.fleet_table import fleet_table
from idnc_net.cli.lines import Lines, Status
from idnc_net.text import printable
from idnc_net.text.units import format_duration, format_rate

# Drawing takes milliseconds from the transfer, so it is done sparingly.
_REDRAW_PERIOD = 0.2
# More than a line of any terminal holds.
_NAMES_KEPT = 64
# A larger group gets one line for each outcome, unless -v asks for the table.
_ROWS_SHOWN = 8
# What a bar's figures and the shortest useful bar take. A name may have the rest of the line.
_BAR_WIDTH = 52
_LEAST_NAME_WIDTH = 12
# A fleet's table leaves this many lines for its heading, the bars and the last messages.
_BESIDE_FLEET = 10


class LiveTerminal(Lines):
    def __init__(self, program: str, verbosity: int, **kind: bool) -> None:
        super().__init__(program, verbosity, **kind)
        # Without markup, no name from the network can style the screen.
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False)
        self._bar_name = Column(no_wrap=True, overflow="ellipsis")
        self._bars = progress.Progress(
            progress.TextColumn("{task.description}", markup=False, table_column=self._bar_name),
            progress.BarColumn(bar_width=None),
            progress.TaskProgressColumn(),
            progress.DownloadColumn(table_column=Column(no_wrap=True)),
            progress.TextColumn("{task.fields[rate]}"),
            progress.TimeRemainingColumn(compact=True),
            console=self._console,
            expand=True,
        )
        self._tasks: dict[str, progress.TaskID] = {}
        self._joined = 0
        self._newest: deque[str] = deque(maxlen=_NAMES_KEPT)
        self._status: Status | None = None
        self._fleet: RenderableType | None = None
        self._redraw: asyncio.TimerHandle | None = None
        self._live = Live(
            console=self._console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._live.start()

    def close(self) -> None:
        super().close()
        if self._redraw:
            self._redraw.cancel()
        self._live.stop()

    def show(self, event: events.Event) -> None:
        self._track(event)
        if isinstance(event, events.Summary | events.Completed | events.Failed):
            self._live.update(self._picture(), refresh=True)
        elif not self._redraw:
            self._redraw = asyncio.get_running_loop().call_later(_REDRAW_PERIOD, self._draw)
        super().show(event)

    @property
    def _room(self) -> int:
        return self._console.width

    def _write(self, text: str, alarming: bool) -> None:
        self._console.print(text, style="yellow" if alarming else None, soft_wrap=True)

    def _level(self, event: events.Event, usual: int) -> int:
        return usual  # the picture shows who has joined

    def _show_status(self, event: Status) -> None:
        self._status = event

    def _draw(self) -> None:
        self._redraw = None
        if streams.backed_up(sys.stderr, 0):  # after Ctrl-S, or over a slow line
            self._redraw = asyncio.get_running_loop().call_later(_REDRAW_PERIOD, self._draw)
        else:
            self._live.update(self._picture(), refresh=True)

    def _track(self, event: events.Event) -> None:
        match event:
            case events.Offered() | FeedEnded():
                self._status = None
            case events.Fleet() if self._standing:
                self._fleet = fleet_table(event, max(1, self._console.height - _BESIDE_FLEET))
            case events.Joined(name):
                self._joined += 1
                self._newest.appendleft(name)
            case events.Started(session, name, size):
                self._status = None
                self._tasks[session] = self._bars.add_task(printable(name), total=size, rate="")
            case events.Progress(session, done, total, rate) if session in self._tasks:
                task, pace = self._tasks[session], wording.checking(event) or format_rate(rate)
                self._bars.update(task, completed=done, total=total, rate=pace)
            case (
                events.Completed(session)
                | events.Failed(session)
                | events.Notice(session=str(session))
            ) if session in self._tasks:
                self._bars.remove_task(self._tasks.pop(session))
            case events.Summary():
                while self._tasks:
                    self._bars.remove_task(self._tasks.popitem()[1])
                self._joined, self._status = 0, None
                self._newest.clear()

    def _picture(self) -> RenderableType:
        self._bar_name.max_width = max(_LEAST_NAME_WIDTH, self._room - _BAR_WIDTH)
        parts: list[RenderableType] = [self._bars] if self._tasks else []
        if self._fleet:
            return Group(*parts, self._fleet)
        status, names = self._status, ", ".join(self._newest)
        if isinstance(status, events.Scanning):
            parts.append(_one_line(wording.scanning_line(status)))
        elif isinstance(status, FeedStatus):
            parts.append(Text(feed_wording.status_line(status)))
        elif isinstance(status, events.Waiting):
            parts.append(_one_line(wording.waiting_line(status, self._room)))
            parts += [_one_line(f"joined: {names}")] if names else []
        elif self._joined:
            count = wording.plural(status.receivers if status else self._joined, "receiver")
            done = f", {status.verified} done" if status else ""
            parts.append(_one_line(f"{count} joined{done}: {names}"))
        if isinstance(status, events.Progress) and status.slowest:
            rows = [
                (each, _share(each), "served last" if each.straggler else wording.checking(each))
                for each in status.slowest
            ]
            parts.append(self._table(("slowest", "has", ""), rows))
        return Group(*parts)

    def _show_successes(self, summary: events.Summary, room: int) -> None:
        verified = [each for each in summary.receivers if each.verified]
        if not verified or (len(verified) > _ROWS_SHOWN and self._verbosity < wording.VERBOSE):
            super()._show_successes(summary, room)
            return
        rows = []
        for each in sorted(verified, key=lambda each: each.seconds or 0):
            seconds = max(0, (each.seconds or 0) - summary.wait_seconds)
            rows.append((each, format_duration(seconds), results.outcome(each)))
        self._console.print(self._table(("receiver", "time", "result"), rows, "green"))

    def _table(
        self,
        titles: tuple[str, str, str],
        rows: list[tuple[events.ReceiverStatus, str, str]],
        last_style: str = "",
    ) -> Table:
        """Only the names can wrap, so they alone are cut where the terminal is narrow."""
        table = Table(
            Column(titles[0]),
            Column("address", no_wrap=True),
            Column("loss", justify="right", no_wrap=True),
            Column(titles[1], justify="right", no_wrap=True),
            Column(titles[2], no_wrap=True),
            box=box.SIMPLE_HEAD,
            show_edge=False,
            pad_edge=False,
        )
        for each, figure, last in rows:
            loss = f"{each.loss:.1%}"
            table.add_row(_one_line(each.name), each.address, loss, figure, Text(last, last_style))
        return table


def _one_line(text: str) -> Text:
    return Text(printable(text), no_wrap=True, overflow="ellipsis")


def _share(receiver: events.ReceiverStatus) -> str:
    return f"{receiver.done_bytes / receiver.total_bytes:.0%}" if receiver.total_bytes else "-"
