"""Runs the --on-complete program beside reception, one run at a time, until each has ended well.

Runs wait in the order of their transfers. A transfer that replaces one whose run is still waiting
takes that run's place, since the files are already the newer ones.
"""

import asyncio
import logging
import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from idnc_net.cli import processes
from idnc_net.errors import TransferError, UsageError, describe
from idnc_net.events import Completed, Event, Notice
from idnc_net.net.workers import in_thread
from idnc_net.receiving import Receiver
from idnc_net.receiving.owed_hooks import Debt, OwedHooks

# Reception goes on while a hook is slow. Beyond this many waiting names, runs stay owed.
_MAX_WAITING = 1024
# As many senders as a receiver has sessions can be waiting for the result of one run.
_MAX_COVERED = 64
# For one transfer, over all restarts: a hook that takes the host down must not do so for ever.
MAX_RUNS = 5
# The wait after a failed run, which grows fourfold each time.
_FIRST_RETRY = 30.0
# A hook that has asked for a reboot is about to end well.
_STOP_GRACE = 1.0

_log = logging.getLogger(__name__)


@dataclass
class _Run:
    transfer: Completed
    changed: bool
    covered: list[Completed] = field(default_factory=list)  # the transfers that it has replaced


class Hook:
    def __init__(
        self, program: str, timeout: float, emit: Callable[[Event], None], receiver: Receiver
    ) -> None:
        """For a receiver that has not been entered yet."""
        if shutil.which(program) is None:
            raise UsageError(
                f"--on-complete {program!r} is not an executable program; "
                "it is run without a shell, so put any arguments in a script"
            )
        self._program, self._timeout, self._emit = program, timeout, emit
        self._receiver = receiver
        self._owed = OwedHooks()
        receiver.expect_hooks(self._owed)
        self._waiting: dict[tuple[str, ...], _Run] = {}  # by the transfer's paths
        self._retries: dict[tuple[str, ...], asyncio.TimerHandle] = {}
        self._task: asyncio.Task[None] | None = None
        self._stopping = False

    def resume(self) -> None:
        """Begin with what was owed when the receiver last ran."""
        self._show_problem()
        for debt in self._owed.debts:
            processes.kill_survivor(debt.process)
            if debt.transfer and not debt.committing:
                message = f"{self._program} has yet to end well for {debt.transfer.name}"
                self._emit(Notice("hook_owed", message))
                self._retry(debt.transfer)

    def _retry(self, transfer: Completed) -> None:
        if transfer.paths not in self._waiting and self._owed.find(transfer):
            self.submit(replace(transfer, changed=False))  # the debt says if it still is a change

    def submit(self, transfer: Completed) -> None:
        run = _Run(transfer, transfer.changed)
        if timer := self._retries.pop(transfer.paths, None):
            timer.cancel()
        if older := self._waiting.get(transfer.paths):
            _log.debug("a waiting run for %r is replaced by a newer one", transfer.name)
            run.changed |= older.changed
            run.covered = [*older.covered, older.transfer][-_MAX_COVERED:]
        elif len(self._waiting) >= _MAX_WAITING:
            self._report(run, f"was skipped: {_MAX_WAITING} runs are waiting")
            return
        self._waiting[transfer.paths] = run
        if not self._task or self._task.done():
            self._task = asyncio.create_task(self._serve())

    async def drain(self) -> None:
        if self._task:
            await asyncio.wait([self._task])
            self._task.result()

    async def aclose(self) -> None:
        self._stopping = True
        if self._task:
            try:
                await asyncio.wait([self._task], timeout=_STOP_GRACE)
            finally:
                self._task.cancel()
                await asyncio.wait([self._task])
        for timer in self._retries.values():
            timer.cancel()

    def _show_problem(self) -> None:
        if problem := self._owed.problem:
            self._owed.problem = ""
            self._emit(Notice("hook_memory", f"owed hooks may not outlast a restart: {problem}"))

    def _report(self, run: _Run, problem: str | None) -> None:
        if problem:
            message = f"{self._program}, for {run.transfer.name}, {problem}"
            self._emit(Notice("hook_failed", message))
        for transfer in (*run.covered, run.transfer):
            error = problem and f"{os.path.basename(self._program)} {problem}"
            self._receiver.report_hook(transfer, error)

    async def _serve(self) -> None:
        while self._waiting and not self._stopping:
            paths = next(iter(self._waiting))
            await self._receiver.confirmed(self._waiting[paths].transfer)
            run = self._waiting.pop(paths)
            try:
                await self._receiver.confirmed(run.transfer)  # it may be a newer one by now
                self._report(run, await self._settle(run))
            except asyncio.CancelledError:
                self._report(run, "was stopped with the receiver, and stays owed")
                raise
            self._show_problem()

    async def _settle(self, run: _Run) -> str | None:
        """Run the program, and keep the books. Returns what went wrong."""
        transfer, debt = run.transfer, self._owed.find(run.transfer)
        if debt and debt.runs >= MAX_RUNS:
            return f"has not ended well in {MAX_RUNS} runs: send it again for another"
        if debt:
            debt = replace(debt, runs=debt.runs + 1)
            await self._write(self._owed.note_run, debt)
        problem = await self._run(transfer, run.changed or self._owed.touches(transfer), debt)
        if debt and not problem:
            await self._write(self._owed.pay, debt)
        elif debt and debt.runs < MAX_RUNS and transfer.paths not in self._waiting:
            delay, loop = _FIRST_RETRY * 4 ** (debt.runs - 1), asyncio.get_running_loop()
            _log.debug("the hook for %r runs again in %g s", transfer.name, delay)
            self._retries[transfer.paths] = loop.call_later(delay, self._retry, transfer)
        return problem

    async def _write(self, change: Callable[[Debt], None], debt: Debt) -> None:
        try:
            await in_thread(change, debt)
        except TransferError:  # no thread can be started
            change(debt)

    async def _run(self, transfer: Completed, changed: bool, debt: Debt | None) -> str | None:
        variables = {
            "IDNC_NAME": transfer.name,
            "IDNC_SENDER": transfer.sender,
            "IDNC_SIZE": str(transfer.size),
            "IDNC_RECEIVED_BYTES": str(transfer.received_bytes),
            "IDNC_CHANGED": "1" if changed else "0",
            "IDNC_SIGNER": transfer.signer or "",
            "IDNC_VERSION": transfer.version or "",
        }
        try:
            async with processes.started([self._program, *transfer.paths], variables) as process:
                if debt:
                    debt = replace(debt, process=processes.identify(process.pid))
                    await self._write(self._owed.note_run, debt)
                code = await asyncio.wait_for(process.wait(), self._timeout)
        except TimeoutError:
            return f"was killed after {self._timeout:g} s"
        except (OSError, ValueError) as error:
            return f"could not start: {describe(error)}"
        how = f"with status {code}" if code > 0 else f"on signal {-code}"
        return f"ended {how}" if code else None
