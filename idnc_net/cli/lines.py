"""Events as plain lines on stderr. The live display adds its pictures to these."""

import asyncio
import sys
import time
from collections import deque
from collections.abc import Iterable
from dataclasses import replace

from idnc_net import FeedStatus, events
from idnc_net.cli import feed_wording, results, streams, wording
from idnc_net.cli.wording import NORMAL, QUIET, VERBOSE
from idnc_net.text import printable, shorten_paths

# A log gets a line of progress this often, and one about an unchanged wait less often.
_PROGRESS_PERIOD = 5.0
_WAITING_PERIOD = 30.0
# Most waits are over sooner than this, and need no line.
_SHORT_WAIT = 0.9
# Outcomes that come this close together share a line, and warnings wait so long for the first.
_HOLD = 0.5
# A line of a log has room for a classroom's names. -v and --json name everyone.
_LOG_WIDTH = 1000
# A daemon offers each version on the same few interfaces, which is worth saying once.
_OFFERS_KEPT = 8

Status = events.Progress | events.Waiting | events.Scanning | FeedStatus


class Lines:
    def __init__(
        self, program: str, verbosity: int, *, standing: bool = False, dry_run: bool = False
    ) -> None:
        self._program = program
        self._verbosity = verbosity
        self._standing = standing  # its summary comes only when the folder changes
        self._dry_run = dry_run
        self._introduced = False
        self._resumable = False
        self._early: list[events.Notice] = []
        self._ended: list[events.ReceiverStatus] = []
        self._offers: deque[events.Offered] = deque(maxlen=_OFFERS_KEPT)
        self._told: set[tuple[str, str]] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._status_at: float | None = None
        self._joined_shown: int | None = None
        self._started_at: dict[str, float] = {}

    def close(self) -> None:
        self._release()

    def show(self, event: events.Event) -> None:
        match event:
            case events.Progress() | events.Waiting() | events.Scanning() | FeedStatus():
                self._show_status(event)
            case events.Summary():
                if not self._standing:  # a daemon tells of each receiver as it ends, and only then
                    self._ended.clear()
                self._release()
                self._show_summary(event)
            case events.Started() | events.Finished() if self._dry_run:
                pass
            case events.Finished(receiver) if self._standing and self._is_routine(receiver):
                pass
            case events.Finished(receiver) if self._verbosity == VERBOSE:
                self._show_each([receiver])
            case events.Finished(receiver):
                if receiver.reason or self._standing:
                    self._ended.append(receiver)
                    self._hold()
            case events.Offered() if self._standing and event in self._offers:
                pass
            case events.Notice() if not self._introduced:
                self._early.append(event)  # the first line is the one that says if we are keyed
                self._hold()
            case _:
                self._show_line(event)

    @property
    def _room(self) -> int:
        return _LOG_WIDTH

    def _is_routine(self, receiver: events.ReceiverStatus) -> bool:
        """It has moved on to a daemon's next version, or has only compared this one again."""
        again = (receiver.name, receiver.address) in self._told
        return receiver.superseded or (again and receiver.changed is False)

    def _write(self, text: str, alarming: bool) -> None:
        sys.stderr.write(f"{self._program}: {text}\n")

    def _print(self, level: int, lines: Iterable[str]) -> None:
        if level <= self._verbosity:
            for text in lines:
                self._write(printable(shorten_paths(text)), level == QUIET)

    def _show_line(self, event: events.Event) -> None:
        if isinstance(event, events.Completed | events.Failed):
            began = self._started_at.pop(event.session, None)
            if isinstance(event, events.Completed) and began is not None:
                # Its own count includes the sender's wait for the others.
                event = replace(event, seconds=min(event.seconds, time.monotonic() - began))
        elif isinstance(event, events.Notice) and event.session:
            self._started_at.pop(event.session, None)
        if said := wording.line(event):
            self._print(self._level(event, said[0]), [said[1]])
        if isinstance(event, events.Offered):
            self._offers.append(event)
        if isinstance(event, events.Listening | events.Offered):
            self._release()
            self._status_at, self._joined_shown = time.monotonic(), None
        elif isinstance(event, events.Started):
            self._status_at, self._resumable = time.monotonic(), event.size is not None
            self._started_at[event.session] = self._status_at

    def _level(self, event: events.Event, usual: int) -> int:
        return NORMAL if isinstance(event, events.Joined) and not self._standing else usual

    def _hold(self) -> None:
        self._timer = self._timer or asyncio.get_running_loop().call_later(_HOLD, self._release)

    def _release(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer, self._introduced = None, True
        while self._early:
            self._show_line(self._early.pop(0))
        self._print(NORMAL, results.success_lines(self._ended, self._room))
        self._print(QUIET, results.failure_lines(self._ended, self._room))
        self._told.update((each.name, each.address) for each in self._ended)
        self._ended.clear()

    def _show_status(self, event: Status) -> None:
        now, period = time.monotonic(), _PROGRESS_PERIOD
        self._status_at = self._status_at or now
        if isinstance(event, events.Waiting):
            period = _WAITING_PERIOD if event.joined == self._joined_shown else _SHORT_WAIT
        if now - self._status_at < period or streams.backed_up(sys.stderr):
            return
        self._status_at = now
        if isinstance(event, events.Waiting):
            self._joined_shown = event.joined
            self._print(NORMAL, [wording.waiting_line(event, self._room)])
        elif isinstance(event, events.Scanning):
            self._print(NORMAL, [wording.scanning_line(event)])
        elif isinstance(event, FeedStatus):
            self._print(NORMAL, [feed_wording.status_line(event)])
        else:
            self._print(NORMAL, [wording.progress_line(event)])

    def _show_each(self, receivers: Iterable[events.ReceiverStatus]) -> None:
        for receiver in receivers:
            self._print(NORMAL, results.success_lines([receiver], self._room))
            self._print(QUIET, results.failure_lines([receiver], self._room))

    def _show_successes(self, summary: events.Summary, room: int) -> None:
        self._print(NORMAL, results.success_lines(summary.receivers, room))

    def _show_summary(self, summary: events.Summary) -> None:
        room = sys.maxsize if self._verbosity == VERBOSE else self._room
        failed = [each for each in summary.receivers if not each.verified]
        if summary.dry_run:
            self._print(NORMAL, results.forecast_lines(summary.receivers, room))
        elif not self._standing:
            self._show_successes(summary, room)
            if self._verbosity == QUIET:
                failed = [each for each in failed if (each.name, each.address) not in self._told]
            self._print(QUIET, results.failure_lines(failed, room))
        self._print(QUIET, results.hook_lines(summary.receivers, room))
        self._print(QUIET, results.absence_lines(summary, max(room, _LOG_WIDTH)))
        self._print(NORMAL, results.total_lines(summary))
        cut_short = any(each.done_bytes or "interrupted" in str(each.reason) for each in failed)
        again = not (summary.dry_run or summary.superseded or self._standing)
        if cut_short and self._resumable and again:
            self._print(NORMAL, ["running it again resumes: receivers keep what they have"])
        self._told.clear()
        self._started_at.clear()
