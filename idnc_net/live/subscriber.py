"""`subscribe`: joins a feed's receiver to its sockets, and to whoever reads the messages."""

import socket
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from math import inf
from random import SystemRandom
from typing import Self

from idnc_net.errors import TransferError, UsageError
from idnc_net.live import local
from idnc_net.live.options import PIPE, SubscribeOptions, defaults_of, refuse_for_feed
from idnc_net.live.pump import Pump
from idnc_net.net.listeners import Listeners
from idnc_net.net.reader import Reader
from idnc_net.net.way_back import open_way_back
from idnc_net.net.workers import Workers, in_thread
from idnc_net.options import P
from idnc_net.protocol.live.subscribing.machine import FeedReceiver, SubscriberPolicy
from idnc_net.traces.losses import injected_losses
from idnc_net.traces.writer import tracing


class Subscriber:
    """Listens inside `async with`, and yields each message to `async for`.

    With `once`, the loop ends with the feed, or raises TransferError if its sender vanished.
    With `live`, the messages go there instead, while the caller is in `wait`.
    """

    def __init__(self, options: SubscribeOptions) -> None:
        self._options = options
        self._pump, self._reader, self._resources = Pump(), Reader(), ExitStack()
        self._output: local.UdpOutput | None = None
        self._writing = self._behind = False
        self._nap_ends = inf

    async def __aenter__(self) -> Self:
        options, pump = self._options, self._pump
        with ExitStack() as resources:
            if endpoint := options.udp:
                target, *_ = await local.resolve(endpoint)
                self._output = local.UdpOutput(resources, endpoint, target)
            self._machine = self._make_machine(resources)
            address = options.address, options.port, options.interfaces, options.source_address
            self._listeners = Listeners(*address, options.socket_buffer, options.emit)
            resources.enter_context(closing(self._listeners))
            ask, workers = self._machine.ask, Workers(pump.turn_from_thread)
            self._feedback = open_way_back(
                resources, options, self._listeners, ask, workers, options.emit
            )
            pump.start(self._step, self._deadline)
            resources.enter_context(closing(pump))
            pump.turn()
            pump.check()
            if options.live == PIPE:
                pump.spawn(self._write_pipe())
            self._resources = resources.pop_all()
        return self

    def _make_machine(self, resources: ExitStack) -> FeedReceiver:
        options, name = self._options, self._options.name or socket.gethostname()
        sealer, (loss, ack_loss) = options.sealer(), injected_losses(options)
        return FeedReceiver(
            SubscriberPolicy(name, not options.unordered, options.timeout, options.once),
            SystemRandom(),
            time.monotonic(),
            sealer=sealer,
            loss=loss,
            ack_loss=ack_loss,
            tracer=resources.enter_context(tracing(options.trace, "receiver", name, options.emit)),
        )

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._resources:
            self._machine.stop("the receiver was stopped", time.monotonic())
            self._respond()
            if kind is None:
                self._pump.check()

    def _read(self, sock: socket.socket) -> None:
        batch = self._reader.read(sock, 0)
        self._behind = self._behind or batch.full
        self._machine.handle_batch(batch, time.monotonic())

    def _deadline(self) -> float:
        return min(self._machine.deadline(), self._listeners.deadline, self._nap_ends)

    def _step(self) -> None:
        listeners, machine = self._listeners, self._machine
        if time.monotonic() >= listeners.deadline:
            self._pump.unwatch(listeners.sockets())
            listeners.tend(machine.heard_at, time.monotonic())
            self._pump.watch(listeners.sockets(), self._read)
        self._respond()
        nap, self._behind = 0 if self._behind else machine.leeway, False
        self._nap_ends = time.monotonic() + nap if nap else inf
        self._pump.nap(nap > 0)

    def _respond(self) -> None:
        machine, now = self._machine, time.monotonic()
        reports = machine.poll_transmit(now)
        while self._output and (message := machine.delivery.take(now)) is not None:
            if problem := self._output.send(message):
                machine.handle_undelivered(problem, now)
        for datagram, address in reports:
            with suppress(OSError):  # the next report says it all again
                self._feedback.sendto(datagram, address)
        for event in machine.poll_events():
            self._options.emit(event)

    async def _write_pipe(self) -> None:
        delivery = self._machine.delivery
        while True:
            await self._pump.until(lambda: delivery.waiting)
            data, now = bytearray(), time.monotonic()
            while len(data) < local.PIPE_BYTES and (message := delivery.take(now)) is not None:
                data += message
            self._writing = True
            await in_thread(local.write_output, bytes(data))
            self._writing = False
            self._pump.changed.set()
            self._pump.schedule()

    def _drained(self) -> bool:
        return self._machine.finished and not (self._machine.delivery.waiting or self._writing)

    async def wait(self) -> None:
        """Returns only with `once`, when the feed has ended and all of it has been passed on."""
        await self._pump.until(self._drained)
        if self._machine.failure:
            raise TransferError(self._machine.failure)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        if self._options.live is not None:
            raise UsageError(f"the messages go to {self._options.live}, so use `wait`")
        self._pump.check()
        machine = self._machine
        while (message := machine.delivery.take(time.monotonic())) is None:
            if machine.finished:
                await self.wait()
                raise StopAsyncIteration
            self._pump.schedule()
            await self._pump.until(lambda: machine.delivery.waiting or machine.finished)
        return message


def _from_keywords(options: Callable[P, SubscribeOptions]) -> Callable[P, Subscriber]:
    def subscribe(*args: P.args, **keywords: P.kwargs) -> Subscriber:
        """A Subscriber to a live feed. The keywords are the flags of `idnc-recv --live`."""
        refuse_for_feed(keywords, defaults_of(SubscribeOptions))
        return Subscriber(options(*args, **keywords))

    return subscribe


subscribe = _from_keywords(SubscribeOptions)
