"""Opens the sockets by which a receiver answers, and by which it asks a sender directly."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack
from functools import partial

from idnc_net.errors import UsageError, describe
from idnc_net.events import Event
from idnc_net.net import sockets
from idnc_net.net.direct import Direct, Feedback
from idnc_net.net.listeners import Listeners
from idnc_net.options import ReceiveOptions
from idnc_net.protocol.wire.headers import Address


def open_way_back(
    resources: ExitStack,
    options: ReceiveOptions,
    listeners: Listeners,
    ask: Callable[[Mapping[Address, float]], None],
    workers: Executor,
    emit: Callable[[Event], None],
) -> Feedback:
    if endpoint := options.sender_endpoint:
        connect = partial(
            sockets.connected_socket, buffer_size=options.socket_buffer, dscp=options.dscp
        )
        listeners.direct = Direct(endpoint, options.port, connect, ask, workers, emit)
    try:
        plain = resources.enter_context(sockets.unicast_socket(options.address))
    except OSError as error:
        raise UsageError(f"cannot use group {options.group}: {describe(error)}") from None
    sockets.mark(plain, options.dscp)
    return Feedback(plain, listeners.direct)
