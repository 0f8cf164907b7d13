"""A sender that hears its receivers: joins the endpoint and the rollout to sockets and a clock."""

import asyncio
import os
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import NoReturn

from idnc_net.events import Event, Fleet, Summary
from idnc_net.net.alarm import Alarm
from idnc_net.net.hardware import neighbour
from idnc_net.net.interfaces import Interface
from idnc_net.net.outlets import Outlet
from idnc_net.net.send_driver import SendDriver
from idnc_net.net.workers import Workers
from idnc_net.protocol.fleet.rollout import REVIEW_PERIOD, Rollout
from idnc_net.protocol.sender.content import Group, Route
from idnc_net.protocol.sender.endpoint import Endpoint
from idnc_net.protocol.sender.policy import SenderPolicy
from idnc_net.protocol.sender.sessions import Reach
from idnc_net.protocol.sender.transfer import Transfer
from idnc_net.protocol.wire import headers
from idnc_net.sending.setup import Payload, Setup
from idnc_net.sending.status_file import StatusFile
from idnc_net.traces.writer import tracing

# As long as a key of the hash that makes ids and cookies from it.
_SECRET_SIZE = 32


def _hardware_of(outlets: Sequence[Outlet], origin: Route) -> bytes:
    interface = outlets[origin.socket].interface
    return neighbour(origin.address[0], interface.index) if interface else b""


def _wake(endpoint: Endpoint, alarm: Alarm) -> None:
    endpoint.handle_source_ready()
    alarm.ring_from_thread()


class TwoWaySender:
    """It lasts over any number of transfers, and over changes of the network."""

    def __init__(self, setup: Setup) -> None:
        options = setup.options
        policy = SenderPolicy(
            options.receivers,
            options.wait,
            options.timeout,
            options.bits_per_second,
            options.in_step,
            options.secondary,
            setup.standing,
            hosts=setup.hosts,
            unicast=options.unicast,
            largest_block=options.block_size or headers.MAX_BLOCK_SIZE,
            dry_run=options.dry_run,
            wait_hooks=options.wait_hooks,
            generation=options.generation,
            report_every=options.report_every,
        )
        self._setup = setup
        self._outlets: list[Outlet] = []
        self._groups: list[Group] = []
        self._endpoint = Endpoint(
            os.urandom(_SECRET_SIZE),
            setup.scheduler,
            policy,
            sealer=setup.sealer,
            hardware_of=partial(_hardware_of, self._outlets),
        )
        self._rollout = Rollout(self._endpoint)
        self._status = None if options.status is None else StatusFile(options.status, options.emit)
        self._alarm = Alarm()
        self._workers = Workers(partial(_wake, self._endpoint, self._alarm))
        self._one_ended = asyncio.Event()
        self._trace_file = ExitStack()

    def connect(self, resources: ExitStack, interfaces: Sequence[Interface]) -> SendDriver:
        """Open the sockets. Transfers move while the driver runs, and end when it does."""
        options, endpoint = self._setup.options, self._endpoint
        if not endpoint.tracer:
            trace = tracing(options.trace, "sender", "sender", options.emit)
            endpoint.tracer = self._trace_file.enter_context(trace)
        self._outlets[:] = self._setup.open_outlets(resources, interfaces)
        self._groups = self._setup.groups(interfaces)
        resources.enter_context(closing(endpoint))
        names = " and ".join(each.name for each in interfaces)
        ways = [f" on {names}"] * bool(names) + [" by unicast"] * options.unicast
        endpoint.policy = replace(endpoint.policy, where=" or".join(ways))
        return SendDriver(
            endpoint, self._outlets, options.address, options.unicast, self._alarm, self._emit
        )

    async def offer(self, payload: Payload, listed_at: float) -> Transfer:
        """It supersedes whatever was offered before."""
        size = self._groups[0].block_size if self._groups else headers.MIN_BLOCK_SIZE
        content, source, resources = await self._setup.open(payload, size, self._workers)
        transfer = self._rollout.offer(
            source,
            time.monotonic(),
            reach=Reach(content, self._groups, self._workers),
            listed_at=listed_at,
            release=resources.close,
        )
        self._alarm.ring()
        self._deliver_events()  # the last version's summary comes before this offer
        self._setup.announce(source.offer.name, self._outlets)
        return transfer

    async def ended(self, transfer: Transfer) -> Summary:
        while not transfer.summary or transfer in self._endpoint.transfers:
            self._one_ended.clear()
            await self._one_ended.wait()
        return transfer.summary

    def start_now(self) -> None:
        for transfer in self._endpoint.transfers:
            transfer.start_now()
        self._alarm.ring()

    def set_hosts(self, hosts: tuple[str, ...]) -> None:
        self._rollout.set_hosts(hosts, time.monotonic())
        self._alarm.ring()

    def supersede_all(self) -> None:
        for transfer in self._endpoint.transfers:
            transfer.supersede(time.monotonic())

    async def follow_fleet(self) -> NoReturn:
        while True:
            await asyncio.sleep(REVIEW_PERIOD)
            self._review()
            self._deliver_events()

    def _review(self, *, last: bool = False) -> None:
        if self._setup.standing or self._status:
            self._rollout.review(time.monotonic(), last=last)

    def _deliver_events(self) -> None:
        for event in self._endpoint.poll_events():
            self._emit(event)

    def _emit(self, event: Event) -> None:
        if isinstance(event, Summary):
            if not self._endpoint.transfers:  # a summary is the last event
                self._review(last=True)
                self._deliver_events()
            self._one_ended.set()
        elif isinstance(event, Fleet) and self._status:
            self._status.update(event)
        self._setup.options.emit(event)

    async def aclose(self) -> None:
        self._trace_file.close()
        if self._status:
            await self._status.flush()
