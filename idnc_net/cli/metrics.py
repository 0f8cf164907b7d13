"""Prometheus metrics, made from events. No label comes from the network, so they stay few."""

from idnc_net import events
from idnc_net.errors import UsageError, describe


class Metrics:
    def __init__(self, address: str) -> None:
        try:
            from prometheus_client import CollectorRegistry, Counter, Gauge, start_http_server
        except ImportError:
            raise UsageError(
                "--metrics needs prometheus-client: install the metrics extra"
            ) from None
        host, _, port = address.rpartition(":")
        if not (port.isascii() and port.isdigit() and 0 < int(port) < 65536):
            raise UsageError(f"--metrics takes PORT or HOST:PORT, not {address!r}")
        registry = CollectorRegistry()

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"idnc_{name}", meaning, labels, registry=registry)

        self._copies = counter("copies", "Copies that ended, by result", "result")
        self._bytes = counter("verified_bytes", "Size of the verified copies")
        self._packets = counter("packets", "Data packets of ended transfers, by kind", "kind")
        self._notices = counter("notices", "Notices, by code", "code")
        self._rate = Gauge("idnc_rate_bits_per_second", "The current rate", registry=registry)
        for result in ("verified", "failed"):
            self._copies.labels(result)
        try:
            host = host.strip("[]") or "127.0.0.1"
            self._server, _ = start_http_server(int(port), host, registry)
        except (OSError, UnicodeError) as error:
            raise UsageError(f"cannot serve metrics on {address}: {describe(error)}") from None

    def record(self, event: events.Event) -> None:
        match event:
            case events.Progress():
                self._rate.set(event.rate)
            case events.Notice():
                self._notices.labels(event.code).inc()
            case events.Completed():
                self._count(True, event.size)
            case events.Failed():
                self._count(False, 0)
            case events.Finished(receiver):
                self._count(receiver.verified, receiver.total_bytes if receiver.verified else 0)
            case events.Summary():
                self._packets.labels("source").inc(event.source_packets)
                self._packets.labels("repair").inc(event.repair_packets)

    def _count(self, verified: bool, size: int) -> None:
        self._copies.labels("verified" if verified else "failed").inc()
        self._bytes.inc(size)
        self._rate.set(0)

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
