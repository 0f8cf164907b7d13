"""Answers receivers that ask directly. It keeps no state for an unproved address."""

from collections.abc import Callable
from hashlib import blake2b
from hmac import compare_digest
from typing import TYPE_CHECKING

from idnc_net.events import Event, Notice
from idnc_net.protocol.sender.content import IP_AND_UDP, Route
from idnc_net.protocol.sender.sessions import MAX_PATHS
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Burst, Malformed, Packet
from idnc_net.protocol.wire.messages import (
    COOKIE_SIZE,
    REQUEST_SIZE,
    Reply,
    Request,
    pack_reply,
    unpack_request,
)

if TYPE_CHECKING:
    from idnc_net.protocol.wire.sealing import Sealer

# A receiver that is up to date asks once a second.
_PATH_LASTS = 3.5
# The MTUs of jumbo frames, Ethernet, PPPoE and the usual tunnels, then a few below IPv6's least.
_MTUS = (9000, 1500, 1492, 1480, 1450, 1420, 1400, 1380, 1350, 1320, 1280, 1200, 1000, 800, 640)


class Requests:
    def __init__(
        self,
        sender_id: bytes,
        secret: bytes,
        allowed: bool,
        sealer: "Sealer | None",
        emit: Callable[[Event], None],
    ) -> None:
        self.wire_bytes = 0
        self._id, self._secret = sender_id, secret
        self._allowed = allowed
        self._sealer = sealer
        self._emit = emit
        self._seq = 0
        self._replies: list[tuple[Burst, Route]] = []
        self._paths: dict[Route, tuple[bytes, int, float]] = {}  # asker, largest datagram, heard
        self._told: set[str] = set()

    @property
    def waiting(self) -> bool:
        return bool(self._replies)

    def take(self) -> list[tuple[Burst, Route]]:
        replies, self._replies = self._replies, []
        return replies

    def recent_paths(self, now: float) -> list[tuple[Route, Request]]:
        """Who was served directly and still asks. A new transfer need not measure them again."""
        return [
            (route, Request(largest=largest))
            for route, (_, largest, heard_at) in self._paths.items()
            if now - heard_at < _PATH_LASTS
        ]

    def note_wrong_key(self, origin: Route) -> None:
        problem = "but not with this sender's key: give both sides the same --key-file"
        self._tell_once("wrong_key", origin, problem)

    def _tell_once(self, code: str, origin: Route, problem: str) -> None:
        if code not in self._told:
            self._told.add(code)
            self._emit(Notice(code, f"{origin.address[0]} asks for unicast, {problem}"))

    def handle(self, packet: Packet, origin: Route, transfer: bytes, now: float) -> Request | None:
        """Reply with the transfer on offer. Returns the request, if its address is proved."""
        asker = bytes(packet.body[: headers.RECEIVER_ID_SIZE])
        if len(packet.body) < REQUEST_SIZE:
            raise Malformed("shorter than its reply would be")
        request = unpack_request(packet.body[headers.RECEIVER_ID_SIZE :])
        if not self._allowed:
            self._tell_once("unicast_asked", origin, "which only --unicast allows")
            return None
        seen = ascii(origin.address[:2]).encode() + asker
        cookie = blake2b(seen, digest_size=COOKIE_SIZE, key=self._secret).digest()
        reply = Reply(asker, transfer, cookie)
        self._reply(reply, origin)
        if (known := self._paths.get(origin)) and known[0] == asker:
            self._paths[origin] = asker, known[1], now
        if not compare_digest(request.cookie, cookie):
            return None
        if request.largest:
            self._paths.pop(origin, None)
            self._paths[origin] = asker, request.largest, now
            if len(self._paths) > MAX_PATHS:
                del self._paths[next(iter(self._paths))]
        elif not request.copy:
            below = IP_AND_UDP[6 if ":" in origin.address[0] else 4]
            for mtu in _MTUS:
                self._reply(reply, origin, min(mtu - below, headers.MAX_DATAGRAM))
        return request

    def _reply(self, reply: Reply, route: Route, size: int = 0) -> None:
        sealer = self._sealer
        around = headers.HEADER_SIZE + (headers.TAG_SIZE if sealer else 0)
        head = headers.header(headers.REPLY, self._id, self._seq)
        datagram = head + pack_reply(reply, max(0, size - around))
        self._seq += 1
        burst = Burst(datagram, len(datagram))
        burst = sealer.seal(burst) if sealer else burst
        self.wire_bytes += burst.size + route.framing
        self._replies.append((burst, route))
