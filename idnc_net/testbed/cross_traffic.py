"""A TCP flow through the same bottleneck as the transfer, and the share of it that TCP keeps."""

import sys
import time

from idnc_net.testbed.hosts import READY_SECONDS
from idnc_net.testbed.lan import TCP_SINK, TCP_SOURCE, Lan

# Lets TCP leave slow start and fill the queue, so that the transfer meets a steady flow.
_HEAD_START = 2


class CrossTraffic:
    def __init__(self, lan: Lan, seconds: float) -> None:
        self._lan = lan
        self._mark: tuple[float, int] | None = None
        flow, address = [sys.executable, "-m", "idnc_net.testbed.tcp_flow"], lan.address(TCP_SINK)
        lan.spawn(TCP_SINK, [*flow, "sink", address]).wait_for("listening", READY_SECONDS)
        source = [*flow, "source", address, lan.network.tcp, str(seconds + 2 * _HEAD_START)]
        lan.spawn(TCP_SOURCE, source).wait_for("started", READY_SECONDS)
        time.sleep(_HEAD_START)

    def start_counting(self) -> None:
        self._mark = self._mark or (time.monotonic(), self._lan.bytes_delivered(TCP_SINK))

    def share(self) -> float | None:
        if self._mark is None or self._lan.network.rate is None:
            return None
        since, before = self._mark
        bits = (self._lan.bytes_delivered(TCP_SINK) - before) * 8
        return bits / (time.monotonic() - since) / self._lan.network.rate
