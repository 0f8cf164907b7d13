"""Answers receivers that ask directly. It keeps no state for an unproved address."""

from collections.abc import Callable
from hashlib import blake2b
from hmac import compare_digest

from idnc_net.events import Notice
from idnc_net.protocol.sender.content import IP_AND_UDP, Route
from idnc_net.protocol.sender.session import Transfer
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

# The MTUs of jumbo frames, Ethernet, PPPoE and the usual tunnels, then a few below IPv6's least.
_MTUS = (9000, 1500, 1492, 1480, 1450, 1420, 1400, 1380, 1350, 1320, 1280, 1200, 1000, 800, 640)


class Requests:
    def __init__(
        self,
        transfer: Transfer,
        session_id: bytes,
        secret: bytes,
        serve: Callable[[Route, Request, float], None],
    ) -> None:
        """`serve` gets each request that is ready for a session."""
        self.wire_bytes = 0
        self._transfer = transfer
        self._session_id = session_id
        self._secret = secret
        self._serve = serve
        self._seq = 0
        self._replies: list[tuple[Burst, Route]] = []
        self._told: set[str] = set()

    @property
    def waiting(self) -> bool:
        return bool(self._replies)

    def take(self) -> list[tuple[Burst, Route]]:
        replies, self._replies = self._replies, []
        return replies

    def tell_once(self, code: str, origin: Route, problem: str) -> None:
        if code not in self._told:
            self._told.add(code)
            self._transfer.emit(Notice(code, f"{origin.address[0]} asks for unicast, {problem}"))

    def handle(self, packet: Packet, origin: Route, now: float) -> None:
        asker = bytes(packet.body[: headers.RECEIVER_ID_SIZE])
        if len(packet.body) < REQUEST_SIZE:
            raise Malformed("shorter than its reply would be")
        request = unpack_request(packet.body[headers.RECEIVER_ID_SIZE :])
        if not self._transfer.policy.unicast:
            self.tell_once("unicast_asked", origin, "which only --unicast allows")
            return
        seen = ascii(origin.address[:2]).encode() + asker
        cookie = blake2b(seen, digest_size=COOKIE_SIZE, key=self._secret).digest()
        reply = Reply(asker, self._transfer.id, cookie)
        self._reply(reply, origin)
        if not compare_digest(request.cookie, cookie):
            return
        self._transfer.census.last_join = now  # it is about to
        if request.largest or request.copy:
            self._serve(origin, request, now)
            return
        below = IP_AND_UDP[6 if ":" in origin.address[0] else 4]
        for mtu in _MTUS:
            self._reply(reply, origin, min(mtu - below, headers.MAX_DATAGRAM))

    def _reply(self, reply: Reply, route: Route, size: int = 0) -> None:
        sealer = self._transfer.sealer
        around = headers.HEADER_SIZE + (headers.TAG_SIZE if sealer else 0)
        head = headers.header(headers.REPLY, self._session_id, self._seq)
        datagram = head + pack_reply(reply, max(0, size - around))
        self._seq += 1
        burst = Burst(datagram, len(datagram))
        burst = sealer.seal(burst) if sealer else burst
        self.wire_bytes += burst.size + route.framing
        self._replies.append((burst, route))
