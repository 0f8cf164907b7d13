"""Prometheus metrics, made from events. No label comes from the network, so they stay few."""

import socket
import socketserver
import threading
import time
from typing import Any

from idnc_net import events
from idnc_net.errors import UsageError, describe

# Each counter starts at 0, or `increase()` would miss the first notice of its kind.
NOTICE_CODES = """
    archive_untrusted busy config delete_untrusted deleted disk_stalled dry_run enter feed_full
    feedback_blocked hook_failed hook_memory hook_owed hook_running hosts interrupted
    latency_too_short link_full moved mtu no_answer no_data no_mirror no_receivers no_sender
    not_an_image not_compiled not_kept not_listening not_put_back nothing_wanted old_receivers
    old_table one_way other_feed own_source packed_image partial_data_removed rate_too_low same_name
    send_error sender_unknown sent_whole silent skipped slow_reader slow_watch socket_drops
    source_mounted status straggler superseded trace_incomplete try_rnc two_way unicast_asked
    unicast_full unlisted unpacking unsettled watch_error wrong_key wrong_version zstd_differs
""".split()  # noqa: SIM905
# Progress comes several times a second while data flows. After this long without, nothing does.
_RATE_LASTS = 2.0
# Each client takes a thread, so idle ones must not pile up.
_MAX_CLIENTS, _CLIENT_TIMEOUT = 16, 10.0


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads = allow_reuse_address = True

    def __init__(self, host: str, port: int, handler: Any) -> None:
        self.address_family, *_, address = socket.getaddrinfo(host, port)[0]
        self._clients: set[socket.socket] = set()
        super().__init__(address, handler)  # type: ignore[arg-type]

    def verify_request(self, request: Any, client_address: Any) -> bool:
        request.settimeout(_CLIENT_TIMEOUT)
        self._clients.add(request)
        return len(self._clients) <= _MAX_CLIENTS

    def close_request(self, request: Any) -> None:
        self._clients.discard(request)
        request.close()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A health check connects and resets. That is not worth a traceback."""


class Metrics:
    def __init__(self, address: str) -> None:
        try:
            from prometheus_client import CollectorRegistry, Counter, Gauge, MetricsHandler

            from idnc_net.cli.feed_metrics import FeedMetrics
        except ImportError:
            raise UsageError(
                "--metrics needs prometheus-client: install the metrics extra"
            ) from None
        host, _, port = address.rpartition(":")
        if not (port.isascii() and port.isdigit() and 0 < int(port) < 65536):
            raise UsageError(f"--metrics takes PORT or HOST:PORT, not {address!r}")
        registry, self._feed = CollectorRegistry(), FeedMetrics()
        registry.register(self._feed)

        def counter(name: str, meaning: str, label: str, values: list[str]) -> Counter:
            made = Counter(f"idnc_{name}", f"{meaning}, by {label}", [label], registry=registry)
            for value in values:
                made.labels(value)
            return made

        self._copies = counter("copies", "Copies that ended", "result", ["verified", "failed"])
        kinds = ["source", "repair"]
        self._packets = counter("packets", "Data packets of ended transfers", "kind", kinds)
        self._notices = counter("notices", "Notices", "code", NOTICE_CODES)
        self._bytes = Counter("idnc_verified_bytes", "Size of verified copies", registry=registry)
        self._hosts = Gauge(
            "idnc_hosts", "Hosts of a fleet, by state", ["state"], registry=registry
        )
        self._progress: dict[str, tuple[float, float]] = {}  # each session's rate, and its time
        rate = Gauge("idnc_rate_bits_per_second", "The current rate", registry=registry)
        rate.set_function(lambda: sum(rate for rate, _ in self._flowing().values()))
        try:
            handler = MetricsHandler.factory(registry)
            self._server = _Server(host.strip("[]") or "127.0.0.1", int(port), handler)
            threading.Thread(target=self._server.serve_forever, daemon=True).start()
        except (OSError, UnicodeError, RuntimeError) as error:
            raise UsageError(f"cannot serve metrics on {address}: {describe(error)}") from None

    def _flowing(self) -> dict[str, tuple[float, float]]:
        """The server's threads read `_progress` too, so it is replaced and never changed."""
        since = time.monotonic() - _RATE_LASTS
        return {session: last for session, last in self._progress.items() if last[1] > since}

    def record(self, event: events.Event) -> None:
        self._feed.record(event)
        match event:
            case events.Progress():
                self._progress = self._flowing() | {event.session: (event.rate, time.monotonic())}
            case events.Notice():
                self._notices.labels(event.code).inc()
            case events.Completed() | events.Failed():
                self._progress = self._flowing() | {event.session: (0, 0)}
                verified = isinstance(event, events.Completed)
                self._count(verified, event.size if isinstance(event, events.Completed) else 0)
            case events.Fleet():
                for state in events.HOST_STATES:
                    self._hosts.labels(state).set(sum(each.state == state for each in event.hosts))
            case events.Finished(receiver) if not receiver.superseded:
                self._count(receiver.verified, receiver.total_bytes if receiver.verified else 0)
            case events.Summary():
                self._progress = {}
                self._packets.labels("source").inc(event.source_packets)
                self._packets.labels("repair").inc(event.repair_packets)

    def _count(self, verified: bool, size: int) -> None:
        self._copies.labels("verified" if verified else "failed").inc()
        self._bytes.inc(size)

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
