"""What every kind of sender makes of its settings: keys, interfaces, sockets and content."""

import os
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from typing import NamedTuple

from idnc_net.coding.schedulers import make_scheduler
from idnc_net.errors import UsageError
from idnc_net.events import Notice, Offered
from idnc_net.kernels import not_compiled
from idnc_net.net.interfaces import Interface, NoInterfaceError, sending_interfaces
from idnc_net.net.outlets import Outlet, open_outlets
from idnc_net.net.sockets import group_address
from idnc_net.net.workers import in_thread
from idnc_net.options import SendOptions, check_range
from idnc_net.protocol.contracts.source import Source
from idnc_net.protocol.sender.content import IP_AND_UDP, Content, Group, Route
from idnc_net.protocol.sender.host_list import parse_hosts
from idnc_net.protocol.sender.peer_table import MAX_RECEIVERS
from idnc_net.protocol.wire import headers
from idnc_net.storage.source.content import DigestMemory, FileContent, StreamContent
from idnc_net.storage.source.scan import Tree
from idnc_net.text import printable, read_text

# Loopback's MTU says nothing about any network, so experiments on it get Ethernet's.
_LOOPBACK_MTU = 1500
_SKIPS_SHOWN = 20

# What is to be sent: files, or the descriptor of a stream.
Payload = Tree | int


class Opened(NamedTuple):
    content: Content
    source: Source  # in the best format
    resources: ExitStack  # closes both


def read_hosts(options: SendOptions) -> tuple[str, ...]:
    given = options.hosts
    if given is None:
        return ()
    if isinstance(given, str | os.PathLike):
        hosts = parse_hosts(read_text(given), printable(os.fspath(given)))
    else:
        hosts = parse_hosts("\n".join(map(str, given)), "hosts")
    check_range("the number of hosts", len(hosts), 0, MAX_RECEIVERS)
    return hosts


class Setup:
    """Raises UsageError for whatever is wrong with the settings."""

    def __init__(self, options: SendOptions, *, standing: bool = False) -> None:
        check_range("receivers", options.receivers, 1, MAX_RECEIVERS)
        try:
            self.scheduler = make_scheduler(options.scheduler, norm=options.norm, realtime=True)
        except ValueError as error:
            raise UsageError(str(error)) from None
        self.options, self.standing = options, standing
        self.sealer = options.sealer()
        self.hosts = read_hosts(options)
        self._signer = options.signer()
        self._memory: DigestMemory | None = {} if standing else None

    def _block_size(self, interface: Interface) -> int:
        options = self.options
        around = IP_AND_UDP[options.address.version] + headers.BLOCK_OVERHEAD
        largest = min(headers.MAX_BLOCK_SIZE, interface.mtu - around)
        if largest < headers.MIN_BLOCK_SIZE:
            raise UsageError(f"the MTU of {interface.name}, {interface.mtu}, is too small")
        if options.block_size is None:
            return min(largest, _LOOPBACK_MTU - around) if interface.loopback else largest
        name = f"block-size, with {interface.name}'s MTU of {interface.mtu},"
        check_range(name, options.block_size, headers.MIN_BLOCK_SIZE, largest)
        return options.block_size

    def find_interfaces(self) -> list[Interface]:
        """With `--unicast` and no `--interface`, it is no fault to find none."""
        options = self.options
        try:
            interfaces = sending_interfaces(options.address, options.interfaces)
        except NoInterfaceError:
            if options.interfaces or not options.unicast:
                raise
            sizes = headers.MIN_BLOCK_SIZE, headers.MAX_BLOCK_SIZE
            check_range("block-size", options.block_size, *sizes)
            return []
        for interface in interfaces:
            self._block_size(interface)
        return interfaces

    def groups(self, interfaces: Sequence[Interface]) -> list[Group]:
        address, port = self.options.address, self.options.port
        return [
            Group(Route(group_address(address, port, each), index), self._block_size(each))
            for index, each in enumerate(interfaces)
        ]

    def open_outlets(self, resources: ExitStack, interfaces: Sequence[Interface]) -> list[Outlet]:
        options = self.options
        return open_outlets(
            resources,
            options.address,
            None if options.one_way else options.port,
            interfaces,
            ttl=options.ttl,
            dscp=options.dscp,
            unicast=options.unicast,
        )

    async def open(self, payload: Payload, block_size: int, workers: Executor) -> Opened:
        with ExitStack() as resources:
            content = await in_thread(self._content, payload, workers)
            resources.enter_context(closing(content))
            source = await in_thread(content.open, content.formats[0], block_size)
            resources.enter_context(closing(source))
            return Opened(content, source, resources.pop_all())

    def _content(self, payload: Payload, workers: Executor) -> Content:
        compress, signer = self.options.compress, self._signer
        if isinstance(payload, int):
            name = self.options.name
            return StreamContent(payload, name, workers, compress=compress, signer=signer)
        return FileContent(payload, workers, compress=compress, signer=signer, memory=self._memory)

    def announce(self, name: str, outlets: Sequence[Outlet]) -> None:
        options = self.options
        for outlet in [each for each in outlets if each.interface] or outlets[:1]:
            interface = outlet.interface.name if outlet.interface else ""
            where = options.group, options.port, interface, 0 if options.one_way else outlet.port
            options.emit(Offered(name, *where, unicast=options.unicast))

    def warn_skipped(self, skipped: list[str]) -> None:
        for problem in skipped[:_SKIPS_SHOWN]:
            self.options.emit(Notice("skipped", f"skipped: {problem}"))
        if len(skipped) > _SKIPS_SHOWN:
            self.options.emit(Notice("skipped", f"skipped {len(skipped) - _SKIPS_SHOWN} more"))

    def warn_if_slow(self) -> None:
        if missing := ", ".join(not_compiled()):
            message = f"these kernels were not compiled at install, and run more slowly: {missing}"
            self.options.emit(Notice("not_compiled", message))
