"""A transfer's sessions: opens one for each interface, format and unicast path, and closes them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future
from hashlib import blake2b
from itertools import count
from math import inf
from typing import NamedTuple

from idnc_net.errors import IdncError, SourceChanged, TransferError
from idnc_net.events import Notice
from idnc_net.protocol.contracts.source import Savings, Source
from idnc_net.protocol.sender.content import Content, Group, Route
from idnc_net.protocol.sender.context import TransferContext
from idnc_net.protocol.sender.session import Session
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.messages import CURABLE, Request

# Each path reads and packs the content by itself. Further askers wait for a free place.
MAX_PATHS = 64
# A receiver renews its copy of a session each second.
_COPY_SECONDS = 5.0


class Reach(NamedTuple):
    """What a transfer needs to have more sessions than its first."""

    content: Content
    groups: Sequence[Group]  # the first source is for the first of these, in the best format
    workers: Executor


class _Opening(NamedTuple):
    source: Future[Source]
    route: Route
    fallback: bool = False
    unicast: bool = False


def derive_id(key: bytes, number: int) -> bytes:
    return blake2b(number.to_bytes(8), digest_size=headers.SESSION_SIZE, key=key).digest()


def _close_late(opening: Future[Source]) -> None:
    if not opening.exception():
        opening.result().close()


class Sessions:
    def __init__(
        self, context: TransferContext, first: Source, reach: Reach | None, first_seq: int
    ) -> None:
        self.opened_at = context.began  # when the last of the groups' sessions was
        self._context = context
        self._patience = context.policy.patience.unicast_path
        self._crowded_at = -inf
        self._numbers = count(1)
        self._version: str | None = None  # as a session that is now closed knew it
        self._first = first
        self._reach = reach
        self._open: dict[bytes, Session] = {}
        self._paths: dict[Route, Session] = {}
        self._openings: list[_Opening] = []
        self._closed_counts: Counter[str] = Counter()
        self._closed_size = self._closed_bytes = 0
        self._closed_savings = (0, Savings())  # of the session with the most receivers
        groups = reach.groups if reach else [Group(Route(("", 0)), first.offer.block_size)]
        if groups:
            self._open[context.id] = Session(
                context.id, context, first, groups[0].route, context.began, first_seq=first_seq
            )
        if reach:
            formats = reach.content.formats
            for group, each in [(group, each) for each in formats for group in groups][1:]:
                source = reach.workers.submit(reach.content.open, each, group.block_size)
                self._openings.append(_Opening(source, group.route, fallback=each != formats[0]))

    def __iter__(self) -> Iterator[Session]:
        return iter(self._open.values())

    def get(self, session_id: bytes) -> Session | None:
        return self._open.get(session_id)

    @property
    def opening(self) -> bool:
        return bool(self._openings)

    def serve(self, route: Route, request: Request, now: float) -> None:
        paths = len(self._paths) + len(self._openings) + sum(len(each.copies) for each in self)
        if request.copy:
            copied = self._open.get(request.copy)
            if copied and copied.route != route and (route in copied.copies or paths < MAX_PATHS):
                copied.copies[route] = now + _COPY_SECONDS
            return
        session = self._paths.get(route)
        if session and not any(peer.refusal for peer in session.table.peers.values()):
            session.heard_at = now
            return
        if not self._reach or any(opening.route == route for opening in self._openings):
            return
        if session:  # its path has shrunk, and has been measured again
            self._close(session)
        elif paths >= MAX_PATHS:
            if self._crowded_at == -inf:
                problem = f"asks for unicast, and must wait: {MAX_PATHS} are served at a time"
                self._context.emit(Notice("unicast_full", f"{route.address[0]} {problem}"))
            self._crowded_at = now
            return
        fitting = request.largest - headers.BLOCK_OVERHEAD
        size = max(headers.MIN_BLOCK_SIZE, min(fitting, self._context.policy.largest_block))
        content = self._reach.content
        source = self._reach.workers.submit(content.open, content.formats[0], size)
        self._openings.append(_Opening(source, route, unicast=True))

    def tend(self, now: float) -> None:
        for opening in [each for each in self._openings if each.source.done()]:
            self._openings.remove(opening)
            self._start(opening, now)
        for session in list(self._paths.values()):
            table = session.table
            if not (table.active or table.hooked) and now - session.heard_at > self._patience:
                self._close(session)

    def _start(self, opening: _Opening, now: float) -> None:
        try:
            source = opening.source.result()
        except IdncError as error:
            if isinstance(error, SourceChanged):
                raise
            if not opening.fallback:
                raise TransferError(str(error)) from None
            message = f"receivers of older releases cannot be served: {error}"
            self._context.emit(Notice("old_receivers", message))
            return
        _, route, fallback, unicast = opening
        session_id = derive_id(self._context.id, next(self._numbers))
        session = Session(
            session_id, self._context, source, route, now, fallback=fallback, unicast=unicast
        )
        self._open[session.id] = session
        if opening.unicast:
            self._paths[opening.route] = session
        else:
            self.opened_at = now

    def _close(self, session: Session) -> None:
        self._version = self.version
        self._closed_counts += session.counts()
        self._closed_bytes += session.wire_bytes
        self._closed_size, self._closed_savings = self.size, self._main_savings()
        del self._open[session.id], self._paths[session.route]
        session.source.close()

    def crowded(self, now: float) -> bool:
        """Whether a receiver is waiting for a free place."""
        return now - self._crowded_at < self._patience

    def expecting(self, now: float) -> bool:
        """Whether a receiver is on its way to a unicast session."""
        if not self._context.policy.unicast:
            return False
        if self.crowded(now) or any(opening.unicast for opening in self._openings):
            return True
        if any(not s.table.peers and now - s.began < self._patience for s in self._paths.values()):
            return True
        return any(
            peer.refusal and peer.refusal[0] in CURABLE and now - peer.ended_at < self._patience
            for peer in self._context.census.peers
            if peer.ended_at is not None
        )

    @property
    def version(self) -> str | None:
        return self._version or next(filter(None, (each.source.version for each in self)), None)

    @property
    def size(self) -> int:
        return max(self._first.size, self._closed_size, *(each.source.size for each in self))

    @property
    def wire_bytes(self) -> int:
        return self._closed_bytes + sum(session.wire_bytes for session in self)

    def counts(self) -> Counter[str]:
        return sum((session.counts() for session in self), self._closed_counts)

    def savings(self) -> Savings:
        return self._main_savings()[1]

    def _main_savings(self) -> tuple[int, Savings]:
        each = [(len(session.table.peers), session.source.savings()) for session in self]
        return max([*each, self._closed_savings], key=lambda pair: pair[0])

    def close(self) -> None:
        """Close the sources that were opened here."""
        for session in self:
            if session.source is not self._first:
                session.source.close()
        while self._openings:
            self._openings.pop().source.add_done_callback(_close_late)
