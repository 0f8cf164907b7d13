"""Makes the machine for `send` with `one_way`."""

import secrets
import time
from contextlib import ExitStack, closing
from random import Random
from typing import TYPE_CHECKING

from idnc_net.options import SendOptions
from idnc_net.protocol.contracts.source import Source
from idnc_net.protocol.one_way.sender import OneWayPolicy, OneWaySender
from idnc_net.protocol.wire import headers
from idnc_net.storage.source.tape import Tape

if TYPE_CHECKING:
    from idnc_net.protocol.wire.sealing import Sealer


def one_way_sender(
    resources: ExitStack,
    source: Source,
    options: SendOptions,
    sealer: "Sealer | None",
    framing: int,
    standing: bool,
) -> OneWaySender:
    rate, rounds = options.bits_per_second, options.rounds
    policy = OneWayPolicy(rate, options.expect_loss, rounds, framing, standing)
    read = None
    if source.offer.end is None and rounds != 1:
        read = resources.enter_context(closing(Tape(source))).read
    session = secrets.token_bytes(headers.SESSION_SIZE)
    return OneWaySender(
        session, source, policy, Random(), time.monotonic(), sealer=sealer, read=read
    )
