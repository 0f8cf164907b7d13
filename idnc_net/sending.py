"""`send`: joins a source, the sender's state machine and a socket."""

import asyncio
import os
import secrets
import time
from collections.abc import Iterable
from contextlib import closing

from idnc_net.coding.schedulers import COMPILED, make_scheduler
from idnc_net.errors import IncompleteError, UsageError
from idnc_net.events import Notice, Offered, Summary
from idnc_net.net.alarm import Alarm
from idnc_net.net.interfaces import Interface, sending_interface
from idnc_net.net.send_driver import SendDriver
from idnc_net.net.sockets import group_address, sending_socket
from idnc_net.net.workers import Workers
from idnc_net.options import PathName, SendOptions, check_range, keywords_of
from idnc_net.protocol.contracts import Source
from idnc_net.protocol.sender.machine import SenderMachine, SenderPolicy
from idnc_net.protocol.sender.peer_table import MAX_RECEIVERS
from idnc_net.protocol.wire import headers
from idnc_net.storage.source.scan import Tree, scan
from idnc_net.storage.source.sources import FileSource, StreamSource

_STDIN = 0
_ETHERNET_HEADER = 14
_IP_AND_UDP = {4: 28, 6: 48}
# Loopback's MTU says nothing about any network, so experiments on it get Ethernet's.
_LOOPBACK_MTU = 1500
_SKIPS_SHOWN = 20


def _block_size(options: SendOptions, interface: Interface) -> int:
    around = _IP_AND_UDP[options.address.version] + headers.BLOCK_OVERHEAD
    largest = min(headers.MAX_BLOCK_SIZE, interface.mtu - around)
    if largest < headers.MIN_BLOCK_SIZE:
        raise UsageError(f"the MTU of {interface.name}, {interface.mtu}, is too small")
    if options.block_size is None:
        return min(largest, _LOOPBACK_MTU - around) if interface.loopback else largest
    name = f"block-size, with {interface.name}'s MTU of {interface.mtu},"
    check_range(name, options.block_size, headers.MIN_BLOCK_SIZE, largest)
    return options.block_size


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
        self._alarm = Alarm()
        self._machine: SenderMachine | None = None
        self._retired = False
        _block_size(options, sending_interface(options.address, options.interface))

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
        if self._machine:
            self._machine.handle_source_ready()
        self._alarm.ring_from_thread()

    async def run(self, tree: Tree | None, *, standing: bool = False) -> Summary:
        """Send a tree, or for None standard input."""
        options, group, workers = self._options, self._options.address, Workers(self._wake)
        interface = sending_interface(group, options.interface)
        block_size = _block_size(options, interface)
        source: Source
        if tree is None:
            source = StreamSource(_STDIN, options.name, block_size, workers)
        else:
            source = FileSource(tree, block_size, workers)
        policy = SenderPolicy(
            options.receivers,
            options.wait,
            options.timeout,
            options.bits_per_second,
            options.in_step,
            options.secondary,
            standing,
            f" on {interface.name}",
            _ETHERNET_HEADER + _IP_AND_UDP[group.version],
        )
        address = options.interface if options.interface in interface.addresses else None
        marks = options.ttl, options.dscp
        with (
            closing(source),
            sending_socket(group, options.port, interface, address, *marks) as sock,
        ):
            session = secrets.token_bytes(headers.SESSION_SIZE)
            self._machine = SenderMachine(
                session, source, self._scheduler, policy, time.monotonic(), sealer=self._sealer
            )
            destination = group_address(group, options.port, interface)
            where = options.group, options.port, interface.name, sock.getsockname()[1]
            options.emit(Offered(source.offer.name, *where))
            return await SendDriver(
                self._machine, sock, destination, self._alarm, options.emit
            ).run()


@keywords_of(SendOptions)
async def send(paths: PathName | Iterable[PathName], options: SendOptions) -> Summary:
    """Multicast files and folders, or standard input for "-". Keywords are `idnc-send`'s flags.

    Returns once every receiver has a verified copy, and raises IncompleteError if one has not.
    """
    names = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if len(names) > 1 and ("-" in names or options.name):
        raise UsageError("standard input, or a path with a new name, must be sent alone")
    sending, tree = Sending(options), None
    if names != ["-"]:
        tree = await asyncio.to_thread(scan, names, options.name)
        sending.warn(tree.skipped)
    sending.warn_if_slow()
    summary = await sending.run(tree)
    if not summary.ok:
        raise IncompleteError(summary)
    return summary
