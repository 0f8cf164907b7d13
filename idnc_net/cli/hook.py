"""Runs the --on-complete program, one transfer after another, beside reception."""

import asyncio
import os
import shutil
import signal
import subprocess
from collections.abc import Callable
from contextlib import suppress

from idnc_net.errors import UsageError, describe
from idnc_net.events import Completed, Event, Notice

# Reception goes on while a hook is slow. Beyond this many waiting runs, hooks are skipped.
_MAX_WAITING = 1024
_STDERR = 2


class Hook:
    def __init__(
        self,
        program: str,
        timeout: float,
        emit: Callable[[Event], None],
        report: Callable[[Completed, str | None], None],
    ) -> None:
        """`report` learns how each run ended: with None, or with what went wrong."""
        if shutil.which(program) is None:
            raise UsageError(
                f"--on-complete {program!r} is not an executable program; "
                "it is run without a shell, so put any arguments in a script"
            )
        self._program = program
        self._timeout = timeout
        self._emit = emit
        self._report = report
        self._waiting: asyncio.Queue[Completed] = asyncio.Queue(_MAX_WAITING)
        self._task = asyncio.create_task(self._serve())

    def submit(self, transfer: Completed) -> None:
        try:
            self._waiting.put_nowait(transfer)
        except asyncio.QueueFull:
            self._complain(transfer, f"was skipped: {_MAX_WAITING} runs are waiting")

    async def drain(self) -> None:
        await self._waiting.join()

    async def aclose(self) -> None:
        self._task.cancel()
        await asyncio.wait([self._task])

    def _complain(self, transfer: Completed, problem: str) -> None:
        self._emit(Notice("hook_failed", f"{self._program}, for {transfer.name}, {problem}"))
        self._report(transfer, f"{os.path.basename(self._program)} {problem}")

    async def _serve(self) -> None:
        while True:
            transfer = await self._waiting.get()
            try:
                if code := await self._run(transfer):
                    how = f"with status {code}" if code > 0 else f"on signal {-code}"
                    self._complain(transfer, f"ended {how}")
                else:
                    self._report(transfer, None)
            except TimeoutError:
                self._complain(transfer, f"was killed after {self._timeout:g} s")
            except OSError as error:
                self._complain(transfer, f"could not start: {describe(error)}")
            finally:
                self._waiting.task_done()

    async def _run(self, transfer: Completed) -> int:
        environment = {
            **{name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"},
            "IDNC_NAME": transfer.name,
            "IDNC_SENDER": transfer.sender,
            "IDNC_SIZE": str(transfer.size),
            "IDNC_RECEIVED_BYTES": str(transfer.received_bytes),
            "IDNC_CHANGED": "1" if transfer.changed else "0",
            "IDNC_SIGNER": transfer.signer or "",
        }
        # Its output joins our messages, because stdout may carry JSON or the data itself.
        process = await asyncio.create_subprocess_exec(
            self._program,
            *transfer.paths,
            stdin=subprocess.DEVNULL,
            stdout=_STDERR,
            env=environment,
            start_new_session=True,
        )
        try:
            return await asyncio.wait_for(process.wait(), self._timeout)
        finally:
            if process.returncode is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                await process.wait()
