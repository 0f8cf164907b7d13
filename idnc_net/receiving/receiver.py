"""`receive`: joins a destination, the receiver's state machine and its sockets."""

import asyncio
import os
import socket
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial
from math import inf
from random import SystemRandom
from typing import Self

from idnc_net.errors import TransferError, UsageError
from idnc_net.events import Completed, Event, Failed, Notice
from idnc_net.imaging.target import ImageDisk, RawTarget
from idnc_net.net.alarm import Alarm
from idnc_net.net.hardware import Marks
from idnc_net.net.listeners import Listeners
from idnc_net.net.receive_driver import STOPPED, ReceiveDriver
from idnc_net.net.way_back import open_way_back
from idnc_net.net.workers import Workers
from idnc_net.options import P, ReceiveOptions
from idnc_net.protocol.receiver.acks import Hello
from idnc_net.protocol.receiver.endpoint import ReceivingEndpoint
from idnc_net.protocol.receiver.machine import ReceiverMachine
from idnc_net.protocol.receiver.reception import ReceiverPolicy
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Address
from idnc_net.protocol.wire.messages import Offer
from idnc_net.receiving.owed_hooks import HookWitness, OwedHooks
from idnc_net.storage.format import records
from idnc_net.storage.sink.destination import Destination
from idnc_net.storage.sink.planning.memory import ChunkMemory
from idnc_net.storage.sink.store import DiskStore
from idnc_net.traces.losses import injected_losses
from idnc_net.traces.writer import tracing

# With this many completed transfers that nobody has collected, new ones are refused.
_MAX_UNCOLLECTED = 1024
# Thirty missed beacons: a receiver that is about to end waits no longer for a sender's thanks.
_PARTING = 3.0
_POLL_PERIOD = 0.01


def _time_asleep() -> float:
    clock = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)
    return time.clock_gettime(clock) - time.monotonic()


def _introducer(
    name: str | None, output: bytes | None, only: Sequence[str]
) -> Callable[[Address], Hello]:
    """The host's name is read for each transfer, because DHCP may set it after the start."""
    marks = Marks(output and ascii((name, output, *only)).encode())
    pipe = os.urandom(headers.RECEIVER_ID_SIZE)

    def introduce(sender: Address) -> Hello:
        called = name or socket.gethostname()
        place = records.digest(ascii((called, output, *only)).encode()) if output else pipe
        return Hello(called, place[: len(pipe)], marks.toward(sender))

    return introduce


class Receiver:
    """Listens inside `async with`, and yields each Completed transfer to `async for`.

    With `once`, `to` or `image`, it ends after one transfer, or raises TransferError if it failed.
    """

    def __init__(self, options: ReceiveOptions) -> None:
        self._options = options
        self._once = options.once or options.to is not None or options.image is not None
        self._completed: deque[Completed] = deque()
        self._any_completed = self._hooked = False
        self._owed: OwedHooks | None = None
        self._failure = ""
        self._warnings: list[Notice] = []
        self._changed = asyncio.Event()
        self._resources = ExitStack()
        self._machine: ReceivingEndpoint | None = None
        self._task: asyncio.Task[None] | None = None

    @property
    def ignored_datagrams(self) -> int:
        """How many were malformed, foreign or not authentic."""
        return self._machine.ignored if self._machine else 0

    def expect_hooks(self, owed: OwedHooks | None = None) -> None:
        """Call before `async with`, and then `report_hook` for every completed transfer."""
        self._hooked, self._owed = True, owed

    async def confirmed(self, transfer: Completed) -> None:
        """Wait until a transfer's sender has heard of the copy, for two seconds at most."""
        machine, session = self._machine, bytes.fromhex(transfer.session)
        if isinstance(machine, ReceiverMachine):
            while machine.awaits_confirmation(session, time.monotonic()):
                await asyncio.sleep(_POLL_PERIOD)

    def report_hook(self, transfer: Completed, error: str | None) -> None:
        """Tell a transfer's sender, if it is still there, how its hook ended."""
        if isinstance(self._machine, ReceiverMachine):
            self._machine.report_hook(bytes.fromhex(transfer.session), error or "")
            self._alarm.ring()

    async def __aenter__(self) -> Self:
        options = self._options
        alarm = self._alarm = Alarm()
        address = options.address, options.port, options.interfaces, options.source_address
        with ExitStack() as resources:
            listeners = Listeners(
                *address, options.socket_buffer, self._emit, one_way=options.one_way
            )
            resources.enter_context(closing(listeners))
            workers = Workers(alarm.ring_from_thread)
            machine = self._machine = self._make_machine(resources, workers)
            feedback = None
            if isinstance(machine, ReceiverMachine):
                feedback = open_way_back(
                    resources, options, listeners, machine.ask, workers, self._emit
                )
            driver = ReceiveDriver(machine, listeners, feedback, alarm, self._emit)
            driver.tend()
            for warning in self._warnings:
                self._emit(warning)
            self._resources = resources.pop_all()
        self._task = asyncio.create_task(driver.run())
        self._task.add_done_callback(lambda _: self._changed.set())
        return self

    def _make_machine(self, resources: ExitStack, workers: Workers) -> ReceivingEndpoint:
        options, sealer, trust = self._options, self._options.sealer(), self._options.trusted()
        only = [options.only] if isinstance(options.only, str) else options.only
        disk = None if options.image is None else ImageDisk(os.fspath(options.image))
        image_written = (lambda: disk.written) if disk else None
        destination = Destination(
            options.output,
            options.image or options.to,
            only,
            open_disk=disk.open if disk else RawTarget,
            archive=options.archive,
            delete=options.delete,
            atomic=options.atomic,
            trusted=bool(sealer or trust),
            daemon=not self._once,
        )
        resources.enter_context(closing(destination))
        self._warnings = destination.warnings
        if self._owed and destination.state_folder:
            settings = options.name, options.group, options.port, destination.place, *only
            self._owed.load(destination.state_folder, settings)

        memory = None if options.once else ChunkMemory()

        def open_store(offer: Offer, *, dry_run: bool = False) -> DiskStore:
            if len(self._completed) >= _MAX_UNCOLLECTED:
                raise TransferError("the receiving program is not collecting its transfers")
            return DiskStore(
                offer,
                destination,
                workers,
                reuse=options.reuse_paths,
                trust=trust,
                allow_older=options.allow_older,
                dry_run=dry_run,
                eager=options.one_way,
                read_back=options.read_back,
                memory=memory,
                witness=HookWitness(self._owed, offer) if self._owed else None,
            )

        loss, ack_loss = injected_losses(options)
        rewinds = destination.place is not None
        if options.one_way:  # imported only here, which shortens every other start
            from idnc_net.protocol.one_way.receiver import OneWayReceiver
            from idnc_net.storage.sink.stripe_spool import StripeSpool

            return OneWayReceiver(
                open_store,
                lambda offer: StripeSpool(destination.spool_folder(), offer),
                options.timeout,
                once=self._once,
                rewinds=rewinds,
                recheck=options.recheck or inf,
                time_asleep=_time_asleep,
                image_written=image_written,
                sealer=sealer,
                loss=loss,
            )
        name = options.name or socket.gethostname()
        tracer = resources.enter_context(tracing(options.trace, "receiver", name, self._emit))
        linger = min(options.timeout, _PARTING) if self._once else options.timeout
        return ReceiverMachine(
            ReceiverPolicy("", b"", options.timeout, linger, options.side_store, (), self._hooked),
            open_store,
            SystemRandom(),
            once=self._once,
            rewinds=rewinds,
            recheck=options.recheck or inf,
            time_asleep=_time_asleep,
            image_written=image_written,
            sealer=sealer,
            loss=loss,
            ack_loss=ack_loss,
            open_dry_store=partial(open_store, dry_run=True),
            introduce=_introducer(options.name, destination.place, only),
            tracer=tracer,
        )

    async def __aexit__(self, *_: object) -> None:
        assert self._task and self._machine
        with self._resources:
            try:
                await self._wind_down(self._machine, self._task)
            finally:
                self._task.cancel()
                await asyncio.wait([self._task])
            with suppress(asyncio.CancelledError):
                self._task.result()

    @staticmethod
    async def _wind_down(machine: ReceivingEndpoint, task: asyncio.Task[None]) -> None:
        """A commit that has begun is finished, and its sender gets a moment to hear of it."""
        machine.wind_down(STOPPED)
        while machine.committing and not task.done():
            await asyncio.sleep(_POLL_PERIOD)
        deadline = time.monotonic() + _PARTING
        while machine.owes_word and not task.done() and time.monotonic() < deadline:
            await asyncio.sleep(_POLL_PERIOD)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Completed:
        if not self._task:
            raise UsageError("a Receiver works only inside `async with`")
        while not self._task.done() and not self._completed:
            self._changed.clear()
            await self._changed.wait()
        if self._completed:
            return self._completed.popleft()
        if not self._task.cancelled():
            self._task.result()
            if not self._any_completed:
                raise TransferError(self._failure)
        raise StopAsyncIteration

    def _emit(self, event: Event) -> None:
        if isinstance(event, Completed):
            self._completed.append(event)
            self._any_completed = True
            self._changed.set()
        elif isinstance(event, Failed):
            self._failure = f"{event.name}: {event.reason}"
        self._options.emit(event)


def _from_keywords(options: Callable[P, ReceiveOptions]) -> Callable[P, Receiver]:
    def receive(*args: P.args, **keywords: P.kwargs) -> Receiver:
        """A Receiver. The keywords are `idnc-recv`'s flags."""
        return Receiver(options(*args, **keywords))

    return receive


receive = _from_keywords(ReceiveOptions)
