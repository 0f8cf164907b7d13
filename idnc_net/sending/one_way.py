"""One transfer with `one_way`: joins the content, the machine and the sockets."""

import secrets
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from random import Random

from idnc_net.events import Summary
from idnc_net.net.alarm import Alarm
from idnc_net.net.interfaces import Interface
from idnc_net.net.one_way_driver import OneWayDriver
from idnc_net.net.workers import Workers
from idnc_net.protocol.one_way.sender import OneWayPolicy, OneWaySender
from idnc_net.protocol.wire import headers
from idnc_net.sending.setup import Payload, Setup
from idnc_net.storage.source.taped import TapedSource


class OneWayTransfer:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._alarm = Alarm()
        self._machine: OneWaySender | None = None
        self._retired = False

    def retire(self) -> None:
        """End a standing transfer once its round is whole."""
        self._retired = True
        if self._machine:
            self._machine.retire()
            self._alarm.ring()

    async def run(self, payload: Payload, interfaces: Sequence[Interface]) -> Summary:
        setup, options, alarm = self._setup, self._setup.options, self._alarm
        groups = setup.groups(interfaces)
        # Without answers, one session serves every interface.
        size = min(group.block_size for group in groups)
        rate, rounds, framing = options.bits_per_second, options.rounds, groups[0].route.framing
        with ExitStack() as resources:
            workers = Workers(alarm.ring_from_thread)
            _, source, opened = await setup.open(payload, size, workers)
            resources.enter_context(opened)
            outlets = setup.open_outlets(resources, interfaces)
            if source.offer.end is None and rounds != 1:
                source = resources.enter_context(closing(TapedSource(source, workers)))
            policy = OneWayPolicy(rate, options.expect_loss, rounds, framing, setup.standing)
            session = secrets.token_bytes(headers.SESSION_SIZE)
            machine = self._machine = OneWaySender(
                session, source, policy, Random(), time.monotonic(), sealer=setup.sealer
            )
            if self._retired:
                machine.retire()
            setup.announce(source.offer.name, outlets)
            # A standing sender begins a new transfer when the network changes.
            network = setup if rounds == 0 and not setup.standing else None
            where = outlets, options.address, options.port
            return await OneWayDriver(machine, *where, alarm, options.emit, network).run()
