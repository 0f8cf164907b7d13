"""`send`: joins the content, the sender's state machine and its sockets."""

import asyncio
import os
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing, suppress
from functools import partial
from typing import TYPE_CHECKING

from idnc_net.coding.schedulers import COMPILED, make_scheduler
from idnc_net.errors import IncompleteError, UsageError
from idnc_net.events import Notice, Offered, Scanning, Summary
from idnc_net.net.alarm import Alarm
from idnc_net.net.hardware import neighbour
from idnc_net.net.interfaces import Interface, NoInterfaceError, all_interfaces, sending_interfaces
from idnc_net.net.outlets import Outlet, open_outlets
from idnc_net.net.send_driver import SendDriver
from idnc_net.net.sockets import group_address
from idnc_net.net.workers import Workers
from idnc_net.options import PathName, SendOptions, check_range, keywords_of
from idnc_net.protocol.sender.content import IP_AND_UDP, Content, Group, Route
from idnc_net.protocol.sender.host_list import parse_hosts
from idnc_net.protocol.sender.machine import SenderMachine
from idnc_net.protocol.sender.peer_table import MAX_RECEIVERS
from idnc_net.protocol.sender.policy import SenderPolicy
from idnc_net.protocol.sender.sessions import Reach
from idnc_net.protocol.wire import headers
from idnc_net.storage.source.content import DigestMemory, FileContent, StreamContent
from idnc_net.storage.source.scan import Tree, scan
from idnc_net.text import printable, read_text

if TYPE_CHECKING:
    from idnc_net.protocol.one_way.sender import OneWaySender

_STDIN = 0
# The transfer's id, and a secret for its cookies.
_SEED_SIZE = headers.SESSION_SIZE + 32
# Loopback's MTU says nothing about any network, so experiments on it get Ethernet's.
_LOOPBACK_MTU = 1500
_BLOCK_SIZES = headers.MIN_BLOCK_SIZE, headers.MAX_BLOCK_SIZE
_SKIPS_SHOWN = 20


def _block_size(options: SendOptions, interface: Interface) -> int:
    around = IP_AND_UDP[options.address.version] + headers.BLOCK_OVERHEAD
    largest = min(headers.MAX_BLOCK_SIZE, interface.mtu - around)
    if largest < headers.MIN_BLOCK_SIZE:
        raise UsageError(f"the MTU of {interface.name}, {interface.mtu}, is too small")
    if options.block_size is None:
        return min(largest, _LOOPBACK_MTU - around) if interface.loopback else largest
    name = f"block-size, with {interface.name}'s MTU of {interface.mtu},"
    check_range(name, options.block_size, headers.MIN_BLOCK_SIZE, largest)
    return options.block_size


def _read_hosts(path: PathName | None) -> tuple[str, ...]:
    hosts = () if path is None else parse_hosts(read_text(path), printable(os.fspath(path)))
    check_range("the number of hosts", len(hosts), 0, MAX_RECEIVERS)
    return hosts


def _hardware_of(outlets: Sequence[Outlet], origin: Route) -> bytes:
    interface = outlets[origin.socket].interface
    return neighbour(origin.address[0], interface.index) if interface else b""


def _shape(interfaces: Iterable[Interface]) -> set[tuple[int, int]]:
    return {(interface.index, interface.mtu) for interface in interfaces}


class Sending:
    """Checks the settings once, then runs transfers one after another."""

    def __init__(self, options: SendOptions) -> None:
        check_range("receivers", options.receivers, 1, MAX_RECEIVERS)
        try:
            self._scheduler = make_scheduler(options.scheduler, norm=options.norm, realtime=True)
        except ValueError as error:
            raise UsageError(str(error)) from None
        self._options = options
        self._sealer = options.sealer()
        self._signer = options.signer()
        self._memory: DigestMemory = {}
        self._alarm = Alarm()
        self._machine: SenderMachine | OneWaySender | None = None
        self._hosts = _read_hosts(options.hosts)
        self._interfaces: list[Interface] = []

    def find_interfaces(self) -> list[Interface]:
        """With `--unicast` and no `--interface`, it is no fault to find none."""
        options = self._options
        try:
            interfaces = sending_interfaces(options.address, options.interfaces)
        except NoInterfaceError:
            if options.interfaces or not options.unicast:
                raise
            check_range("block-size", options.block_size, *_BLOCK_SIZES)
            return []
        for interface in interfaces:
            _block_size(options, interface)
        return interfaces

    def follow_network(self) -> None:
        """End a standing transfer whose interfaces are no longer the right ones."""
        with suppress(UsageError, OSError):  # there is nowhere better to go
            if self._machine and _shape(self.find_interfaces()) != _shape(self._interfaces):
                alive = {
                    each.index for each in all_interfaces(self._options.address) if each.carrier
                }
                if self._interfaces and not any(each.index in alive for each in self._interfaces):
                    self._machine.abort(
                        "the route has moved to another interface", time.monotonic()
                    )
                self._machine.retire()
                self._alarm.ring()

    def warn(self, skipped: list[str]) -> None:
        for problem in skipped[:_SKIPS_SHOWN]:
            self._options.emit(Notice("skipped", f"skipped: {problem}"))
        if len(skipped) > _SKIPS_SHOWN:
            self._options.emit(Notice("skipped", f"skipped {len(skipped) - _SKIPS_SHOWN} more"))

    def warn_if_slow(self) -> None:
        if not COMPILED:
            message = "installed without a C compiler, so repairs are planned more slowly"
            self._options.emit(Notice("not_compiled", message))

    def retire(self) -> None:
        """End a standing transfer as soon as it serves nobody."""
        if self._machine:
            self._machine.retire()

    def _wake(self) -> None:
        if isinstance(self._machine, SenderMachine):
            self._machine.handle_source_ready()
        self._alarm.ring_from_thread()

    def _policy(self, standing: bool) -> SenderPolicy:
        options, names = self._options, " and ".join(each.name for each in self._interfaces)
        ways = [f" on {names}"] * bool(names) + [" by unicast"] * options.unicast
        return SenderPolicy(
            options.receivers,
            options.wait,
            options.timeout,
            options.bits_per_second,
            options.in_step,
            options.secondary,
            standing,
            " or".join(ways),
            hosts=self._hosts,
            unicast=options.unicast,
            largest_block=options.block_size or headers.MAX_BLOCK_SIZE,
            dry_run=options.dry_run,
        )

    def _announce(self, name: str, outlets: Sequence[Outlet]) -> None:
        options = self._options
        for outlet in outlets[: len(self._interfaces) or 1]:
            interface = outlet.interface.name if outlet.interface else ""
            where = options.group, options.port, interface, 0 if options.one_way else outlet.port
            options.emit(Offered(name, *where, unicast=options.unicast))

    def _content(self, tree: Tree | None, workers: Executor, standing: bool) -> Content:
        compress, signer = self._options.compress, self._signer
        if tree is None:
            name = self._options.name
            return StreamContent(_STDIN, name, workers, compress=compress, signer=signer)
        memory = self._memory if standing else None
        return FileContent(tree, workers, compress=compress, signer=signer, memory=memory)

    def _groups(self) -> list[Group]:
        options = self._options
        return [
            Group(
                Route(group_address(options.address, options.port, interface), index),
                _block_size(options, interface),
            )
            for index, interface in enumerate(self._interfaces)
        ]

    async def run(self, tree: Tree | None, *, standing: bool = False) -> Summary:
        """Send a tree, or for None standard input."""
        options, workers = self._options, Workers(self._wake)
        self._machine, self._interfaces = None, self.find_interfaces()
        groups = self._groups()
        sizes = [group.block_size for group in groups] or [headers.MIN_BLOCK_SIZE]
        with ExitStack() as resources:
            content = await asyncio.to_thread(self._content, tree, workers, standing)
            resources.enter_context(closing(content))
            # Without answers, one session serves every interface.
            block_size = min(sizes) if options.one_way else sizes[0]
            source = await asyncio.to_thread(content.open, content.formats[0], block_size)
            resources.enter_context(closing(source))
            outlets = open_outlets(
                resources,
                options.address,
                None if options.one_way else options.port,
                self._interfaces,
                ttl=options.ttl,
                dscp=options.dscp,
                unicast=options.unicast,
            )
            if options.one_way:  # imported only here, which shortens every other start
                from idnc_net.net.one_way_driver import OneWayDriver
                from idnc_net.sending.one_way import one_way_sender

                framing = groups[0].route.framing
                sender = one_way_sender(resources, source, options, self._sealer, framing, standing)
                self._machine = sender
                run = OneWayDriver(
                    sender, outlets, options.address, options.port, self._alarm, options.emit
                ).run
            else:
                machine = self._machine = SenderMachine(
                    os.urandom(_SEED_SIZE),
                    source,
                    self._scheduler,
                    self._policy(standing),
                    time.monotonic(),
                    reach=Reach(content, groups, workers),
                    sealer=self._sealer,
                    hardware_of=partial(_hardware_of, outlets),
                )
                resources.enter_context(closing(machine))
                run = SendDriver(
                    machine, outlets, options.address, options.unicast, self._alarm, options.emit
                ).run
            self._announce(source.offer.name, outlets)
            return await run()


@keywords_of(SendOptions)
async def send(paths: PathName | Iterable[PathName], options: SendOptions) -> Summary:
    """Multicast files and folders, or standard input for "-". Keywords are `idnc-send`'s flags.

    Returns once every receiver has a verified copy, and raises IncompleteError if one has not.
    """
    names = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if len(names) > 1 and ("-" in names or options.name):
        raise UsageError("standard input, or a path with a new name, must be sent alone")
    if options.dry_run and names == ["-"]:
        raise UsageError("a dry run cannot compare standard input: it would use the input up")
    sending, tree = Sending(options), None
    sending.find_interfaces()
    if names != ["-"]:
        loop = asyncio.get_running_loop()

        def progress(entries: int, size: int) -> None:
            with suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(options.emit, Scanning(entries, size))

        tree = await asyncio.to_thread(
            scan, names, options.name, exclude=options.excludes, progress=progress
        )
        sending.warn(tree.skipped)
    sending.warn_if_slow()
    summary = await sending.run(tree)
    if not summary.ok:
        raise IncompleteError(summary)
    return summary
