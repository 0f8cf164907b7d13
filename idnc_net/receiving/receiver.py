"""`receive`: joins a destination, the receiver's state machine and its sockets."""

import asyncio
import socket
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial
from random import Random, SystemRandom
from typing import TYPE_CHECKING, Self

from idnc_net.errors import TransferError, UsageError, describe
from idnc_net.events import Completed, Event, Failed, Notice
from idnc_net.net import sockets
from idnc_net.net.alarm import Alarm
from idnc_net.net.direct import Direct, Feedback
from idnc_net.net.hardware import Marks
from idnc_net.net.listeners import Listeners
from idnc_net.net.receive_driver import ReceiveDriver
from idnc_net.net.workers import Workers
from idnc_net.options import P, ReceiveOptions
from idnc_net.protocol.receiver.loss_model import LossModel
from idnc_net.protocol.receiver.machine import ReceiverMachine
from idnc_net.protocol.receiver.reception import ReceiverPolicy
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.messages import Offer
from idnc_net.storage.format import records
from idnc_net.storage.sink.destination import Destination
from idnc_net.storage.sink.store import DiskStore

if TYPE_CHECKING:
    from idnc_net.protocol.one_way.receiver import OneWayReceiver

# With this many completed transfers that nobody has collected, new ones are refused.
_MAX_UNCOLLECTED = 1024
# Thirty missed beacons: a receiver that is about to end waits no longer for a sender's thanks.
_PARTING = 3.0


class Receiver:
    """Listens inside `async with`, and yields each Completed transfer to `async for`.

    With `once` or `to`, the loop ends after one transfer, or raises TransferError if it failed.
    """

    def __init__(self, options: ReceiveOptions) -> None:
        self._options = options
        self._once = options.once or options.to is not None
        self._completed: deque[Completed] = deque()
        self._any_completed = self._hooked = False
        self._failure = ""
        self._warnings: list[Notice] = []
        self._changed = asyncio.Event()
        self._resources = ExitStack()
        self._machine: ReceiverMachine | OneWayReceiver | None = None
        self._task: asyncio.Task[None] | None = None

    @property
    def ignored_datagrams(self) -> int:
        """How many were malformed, foreign or not authentic."""
        return self._machine.ignored if self._machine else 0

    def expect_hooks(self) -> None:
        """Call before `async with`, and then `report_hook` for every completed transfer."""
        self._hooked = True

    def report_hook(self, transfer: Completed, error: str | None) -> None:
        """Tell a transfer's sender, if it is still there, how its hook ended."""
        if isinstance(self._machine, ReceiverMachine):
            self._machine.report_hook(bytes.fromhex(transfer.session), error or "")

    async def __aenter__(self) -> Self:
        options, alarm = self._options, Alarm()
        address = options.address, options.port, options.interfaces, options.source_address
        with ExitStack() as resources:
            listeners = Listeners(*address, options.socket_buffer, self._emit)
            resources.enter_context(closing(listeners))
            workers = Workers(alarm.ring_from_thread)
            machine = self._machine = self._make_machine(resources, workers)
            feedback = None
            if isinstance(machine, ReceiverMachine):
                feedback = self._open_way_back(resources, machine, listeners, workers)
            driver = ReceiveDriver(machine, listeners, feedback, alarm, self._emit)
            driver.tend()
            for warning in self._warnings:
                self._emit(warning)
            self._resources = resources.pop_all()
        self._task = asyncio.create_task(driver.run())
        self._task.add_done_callback(lambda _: self._changed.set())
        return self

    def _open_way_back(
        self, resources: ExitStack, machine: ReceiverMachine, listeners: Listeners, workers: Workers
    ) -> Feedback:
        options = self._options
        if endpoint := options.sender_endpoint:
            connect = partial(
                sockets.connected_socket, buffer_size=options.socket_buffer, dscp=options.dscp
            )
            listeners.direct = Direct(
                endpoint, options.port, connect, machine.ask, workers, self._emit
            )
        try:
            plain = resources.enter_context(sockets.unicast_socket(options.address))
        except OSError as error:
            raise UsageError(f"cannot use group {options.group}: {describe(error)}") from None
        sockets.mark(plain, options.dscp)
        return Feedback(plain, listeners.direct)

    def _make_machine(
        self, resources: ExitStack, workers: Workers
    ) -> "ReceiverMachine | OneWayReceiver":
        options, sealer, trust = self._options, self._options.sealer(), self._options.trusted()
        only = [options.only] if isinstance(options.only, str) else options.only
        destination = Destination(
            options.output,
            options.to,
            only,
            archive=options.archive,
            delete=options.delete,
            trusted=bool(sealer or trust),
        )
        resources.enter_context(closing(destination))
        self._warnings = destination.warnings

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
            )

        seeded = Random(options.seed)
        model = LossModel(Random(seeded.random()), options.loss, options.loss_burst)
        loss = model if options.loss else None
        if options.one_way:  # imported only here, which shortens every other start
            from idnc_net.protocol.one_way.receiver import OneWayReceiver
            from idnc_net.storage.sink.stripe_spool import StripeSpool

            ledger = destination.ledger([])
            open_spool = partial(StripeSpool, ledger[0] if ledger else None)
            return OneWayReceiver(
                open_store, open_spool, options.timeout, once=self._once, sealer=sealer, loss=loss
            )
        name, secure = options.name or socket.gethostname(), SystemRandom()
        place = secure.randbytes(headers.RECEIVER_ID_SIZE)
        if destination.place:
            place = records.digest(ascii((name, destination.place, *only)).encode())[: len(place)]
        # Without the host's name, which a new lease may change.
        output = destination.place and ascii((options.name, destination.place, *only)).encode()
        linger = min(options.timeout, _PARTING) if self._once else options.timeout
        return ReceiverMachine(
            ReceiverPolicy(
                name, place, options.timeout, linger, options.side_store, hooked=self._hooked
            ),
            open_store,
            secure,
            once=self._once,
            sealer=sealer,
            loss=loss,
            ack_loss=LossModel(seeded, options.ack_loss) if options.ack_loss else None,
            open_dry_store=partial(open_store, dry_run=True),
            marks_toward=Marks(output).toward,
            rewinds=destination.place is not None,
        )

    async def __aexit__(self, *_: object) -> None:
        assert self._task and self._machine
        with self._resources:
            try:
                deadline = time.monotonic() + _PARTING
                while self._machine.owes_word and time.monotonic() < deadline:
                    await asyncio.sleep(_PARTING / 100)
            finally:
                self._task.cancel()
                await asyncio.wait([self._task])
            with suppress(asyncio.CancelledError):
                self._task.result()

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
