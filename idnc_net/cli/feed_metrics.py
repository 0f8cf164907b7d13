"""A live feed's Prometheus metrics. They appear with its first status."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from idnc_net.events import Event
from idnc_net.protocol.live.events import FeedEnded, FeedStatus

_RESULTS = ("delivered", "repaired", "late", "lost")


class FeedMetrics(Collector):
    def __init__(self) -> None:
        self._status: FeedStatus | None = None
        self._running = False

    def record(self, event: Event) -> None:
        if isinstance(event, FeedStatus):
            self._status, self._running = event, True
        elif isinstance(event, FeedEnded):
            self._status, self._running = event.status, False

    def collect(self) -> Iterator[Metric]:
        if not (status := self._status):
            return
        sending = bool(status.wire_bytes)
        meaning = "Messages, by what became of them; repaired ones are among the delivered"
        messages = CounterMetricFamily("idnc_feed_messages", meaning, labels=["result"])
        for result in (*_RESULTS, "sent", "dropped") if sending else _RESULTS:
            messages.add_metric([result], getattr(status, result))
        yield messages
        delays = GaugeMetricFamily("idnc_feed_delay_seconds", "In the last second", labels=["of"])
        for name, delay in ("median", status.delay), ("worst", status.worst_delay):
            if delay is not None and self._running:
                delays.add_metric([name], delay)
        yield delays
        rate = status.rate if self._running else 0
        yield GaugeMetricFamily("idnc_feed_rate_bits_per_second", "In the last second", rate)
        if sending:
            yield GaugeMetricFamily("idnc_feed_receivers", "Those that report", status.receivers)
            packets = CounterMetricFamily("idnc_feed_packets", "Data packets", labels=["kind"])
            packets.add_metric(["source"], status.source_packets)
            packets.add_metric(["repair"], status.repair_packets)
            yield packets
