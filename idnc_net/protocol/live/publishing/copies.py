"""The receivers that asked for their own copy of a feed, by unicast."""

from hashlib import blake2b
from hmac import compare_digest

from idnc_net.protocol.live.publishing.audience import MAX_AUDIENCE
from idnc_net.protocol.sender.content import Route
from idnc_net.protocol.wire.messages import COOKIE_SIZE, Reply, Request

# A dozen requests in a row would have to be lost.
_COPY_LASTS = 3.0


class Copies:
    """Nothing is kept for an address, or sent to it, until it has shown that it listens there."""

    def __init__(self, session: bytes, secret: bytes) -> None:
        self.asked_at: dict[Route, float] = {}
        self._session, self._secret = session, secret

    def answer(self, asker: bytes, request: Request, origin: Route, now: float) -> Reply:
        proof = blake2b(asker, digest_size=COOKIE_SIZE, key=self._secret)
        proof.update(ascii(origin.address[:2]).encode())
        proved = compare_digest(request.cookie, proof.digest())
        room = origin in self.asked_at or len(self.asked_at) < MAX_AUDIENCE
        if proved and room and request.copy == self._session:
            self.asked_at[origin] = now
        return Reply(asker, self._session, proof.digest())

    def expire(self, now: float) -> None:
        self.asked_at = {to: at for to, at in self.asked_at.items() if now - at < _COPY_LASTS}
