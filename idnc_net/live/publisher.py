"""`publish`: joins a feed's sender to its sockets, and to whoever makes the messages."""

import asyncio
import logging
import os
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from typing import Self

from idnc_net.coding.custom import PolicyError
from idnc_net.errors import TransferError, UsageError
from idnc_net.live import local
from idnc_net.live.cutter import PipeCutter
from idnc_net.live.options import PIPE, PublishOptions, defaults_of, refuse_for_feed
from idnc_net.live.ports import Ports
from idnc_net.live.pump import Pump
from idnc_net.net.workers import in_thread
from idnc_net.options import P
from idnc_net.protocol.live.packets import MAX_MESSAGE
from idnc_net.protocol.live.publishing.machine import SEED_SIZE, FeedPolicy, FeedSender
from idnc_net.protocol.sender.content import Route
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.sending.setup import Setup
from idnc_net.traces.writer import tracing

_log = logging.getLogger(__name__)

# The interfaces are looked at this often.
_NETWORK_PERIOD = 1.0


class Publisher:
    """Sends inside `async with`. Leaving that waits until the last message's deadline has passed.

    With `live`, the messages come from there, while the caller is in `wait`.
    """

    def __init__(self, options: PublishOptions) -> None:
        self._options = options
        self._pump, self._resources = Pump(), ExitStack()
        self._input_ended = False

    async def __aenter__(self) -> Self:
        options, pump = self._options, self._pump
        with ExitStack() as resources:
            setup = Setup(options)
            machine = self._machine = self._make_machine(resources, setup)
            addresses = await local.resolve(options.udp) if options.udp else []
            self._ports = Ports(setup, pump, partial(_hear, machine))
            pump.start(self._step, machine.deadline)
            resources.enter_context(closing(self._ports))
            resources.enter_context(closing(pump))
            self._follow_network()
            if options.udp:
                udp = local.UdpInput(pump, machine, options.latency)
                udp.open(resources, options.udp, addresses, options.interfaces)
            self._ports.announce()
            pump.turn()
            pump.check()
            pump.spawn(self._keep_following())
            if options.live == PIPE:
                pump.spawn(self._read_pipe())
            self._resources = resources.pop_all()
        return self

    def _make_machine(self, resources: ExitStack, setup: Setup) -> FeedSender:
        options = self._options
        rate, name = options.bits_per_second, options.name or ""
        policy = FeedPolicy(options.latency, name, rate, options.timeout, options.unicast)
        trace = tracing(options.trace, "sender", "sender", options.emit)
        tracer = resources.enter_context(trace)
        return FeedSender(
            os.urandom(SEED_SIZE), policy, setup.scheduler, time.monotonic(), setup.sealer, tracer
        )

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        machine = self._machine
        with self._resources:
            try:
                if kind is None:
                    self._pump.turn(machine.end)
                    await self._pump.until(lambda: machine.finished)
            finally:
                machine.stop("the sender was stopped", time.monotonic())
                self._step()

    async def send(self, message: Buffer) -> None:
        """One message of up to 65,536 bytes. It waits only while `rate` has no room for it."""
        data = memoryview(message).tobytes()
        if len(data) > MAX_MESSAGE:
            raise UsageError(f"a message has at most {MAX_MESSAGE:,} bytes, not {len(data):,}")
        await self._put(data)
        await asyncio.sleep(0)  # or a caller's tight loop would leave the reports unread

    async def _put(self, message: bytes) -> None:
        await self._pump.until(lambda: self._machine.has_room(time.monotonic()))
        self._pump.turn(_publish, self._machine, message)

    async def wait(self) -> None:
        """Returns when standard input has ended. Any other feed goes on until it is cancelled."""
        await self._pump.until(lambda: self._input_ended)

    async def _read_pipe(self) -> None:
        cutter, chunk = PipeCutter(), b"not the end"
        while chunk:
            chunk = await in_thread(local.read_input)
            for message in cutter.cut(chunk, self._machine.block_size):
                await self._put(message)
        self._input_ended = True

    def _follow_network(self) -> None:
        try:
            self._ports.follow_network()
        finally:
            self._machine.groups = self._ports.groups
        self._machine.block_size = self._ports.block_size

    async def _keep_following(self) -> None:
        while True:
            await asyncio.sleep(_NETWORK_PERIOD)
            before = self._ports.groups
            try:
                self._follow_network()
            except (UsageError, OSError) as error:
                _log.debug("keeping the sockets, since there is nowhere better: %s", error)
            if self._ports.groups is not before:
                self._ports.announce()

    def _step(self) -> None:
        try:
            datagrams = self._machine.poll_transmit(time.monotonic())
        except PolicyError as error:
            raise TransferError(str(error)) from None
        for datagram, way in datagrams:
            self._ports.send(datagram, way)
        for event in self._machine.poll_events():
            self._options.emit(event)


def _hear(machine: FeedSender, datagram: Buffer, origin: Route) -> None:
    machine.handle_datagram(datagram, origin, time.monotonic())


def _publish(machine: FeedSender, message: bytes) -> None:
    machine.publish(message, time.monotonic())


def _from_keywords(options: Callable[P, PublishOptions]) -> Callable[P, Publisher]:
    def publish(*args: P.args, **keywords: P.kwargs) -> Publisher:
        """A Publisher of a live feed. The keywords are the flags of `idnc-send --live`."""
        refuse_for_feed(keywords, defaults_of(PublishOptions))
        return Publisher(options(*args, **keywords))

    return publish


publish = _from_keywords(PublishOptions)
