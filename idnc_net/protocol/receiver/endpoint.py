"""What two-way and one-way receivers share: the way from a batch of datagrams to its events."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import inf
from typing import TYPE_CHECKING, ClassVar

from idnc_net.events import Event, Notice
from idnc_net.protocol.contracts.datagrams import Batch
from idnc_net.protocol.receiver.admission import Admission, AdmissionPolicy
from idnc_net.protocol.receiver.loss_model import InjectedLoss
from idnc_net.protocol.receiver.trace import LossTrace
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.explanations import explain_stranger
from idnc_net.protocol.wire.headers import Address, Buffer, Malformed

if TYPE_CHECKING:
    from idnc_net.protocol.wire.sealing import Sealer

TWO_WAY_BEACONS = (headers.BEACON, headers.LATER_BEACON)
# A fault that lasts is worth one line in this many seconds.
_NOTICE_PERIOD = 60.0
# For a sender of the other mode: a notice's code, and its words.
_ONE_WAY_SENDER = (
    "one_way",
    "sends one way, and is ignored: start this receiver with --one-way to take such transfers",
)
_TWO_WAY_SENDER = (
    "two_way",
    "waits for answers, and is ignored: give it --one-way, or drop that here",
)


class ReceivingEndpoint(ABC):
    """A receiver's state machine, as its driver sees it."""

    one_way: ClassVar[bool] = False

    def __init__(
        self, policy: AdmissionPolicy, sealer: "Sealer | None", loss: InjectedLoss | None
    ) -> None:
        self.ignored = 0
        self.heard_at: float | None = None  # when any sender was last heard
        self._sealer = sealer
        self._loss = loss
        self._loss_trace: LossTrace | None = None
        self._events: list[Event] = []
        self._quiet_until: dict[str, float] = {}  # by a notice's code
        self._admission = Admission(policy, self._events.append, one_way=self.one_way)

    @property
    def finished(self) -> bool:
        """With `once`: the transfer has ended, and its sender knows or is gone."""
        return self._admission.finished

    @property
    def gap(self) -> float:
        """No sender wants ACKs more often than this, so reads need not come more often either."""
        return 0.0

    @property
    def committing(self) -> bool:
        return self._admission.committing

    @property
    def owes_word(self) -> bool:
        """A copy is complete, and its sender may not know yet."""
        return False

    def wind_down(self, reason: str) -> None:
        """Take nothing new, and give up all but the commits that have begun."""
        self._admission.wind_down(reason)

    @abstractmethod
    def leeway(self, rate: float, now: float) -> float:
        """How long data may wait unread, while `rate` packets come each second."""

    @abstractmethod
    def poll_transmit(self, now: float) -> list[tuple[Buffer, Address]]:
        """Move every transfer on, and return the datagrams that are due."""

    @abstractmethod
    def deadline(self, now: float) -> float: ...

    @abstractmethod
    def stop(self, reason: str) -> None:
        """Give up what is unfinished. One more `poll_transmit` tells the senders."""

    @abstractmethod
    def _handle(
        self, datagrams: Sequence[Buffer], at: int, batch: Batch, places: Sequence[int], now: float
    ) -> int:
        """Take one datagram or more from `at` on, and return where they end. May raise Malformed.

        They are in the clear, and `places` has the position of each in the batch.
        """

    def handle_batch(self, batch: Batch, now: float) -> None:
        datagrams = batch.datagrams
        places: Sequence[int] = range(len(datagrams))
        if self._loss:
            places = self._loss.survivors(datagrams)
        if self._loss_trace:
            self._loss_trace.arrived(datagrams, places, now)
        if self._loss:
            datagrams = [datagrams[place] for place in places]
        if self._sealer:
            datagrams = self._sealer.open(datagrams)
        at = 0
        while at < len(datagrams):
            try:
                at = self._handle(datagrams, at, batch, places, now)
            except Malformed:
                self._handle_stranger(batch, places[at], now)
                at += 1

    def _handle_stranger(self, batch: Batch, place: int, now: float) -> None:
        """Name a sender that is ignored for its version, its key or its mode."""
        self.ignored += 1
        raw, period = batch.datagrams[place], inf
        kind = raw[3] & ~headers.SEALED if headers.version_of(raw) == headers.VERSION else None
        problem: tuple[str, str] | None
        if self.one_way and kind in TWO_WAY_BEACONS:
            problem = _TWO_WAY_SENDER
        elif not self.one_way and kind == headers.ONE_WAY_BEACON:
            problem = _ONE_WAY_SENDER
        else:
            beacon = kind if kind in (*TWO_WAY_BEACONS, headers.ONE_WAY_BEACON) else headers.BEACON
            problem, period = explain_stranger(raw, bool(self._sealer), beacon), _NOTICE_PERIOD
        if problem:
            self.heard_at, (code, words) = now, problem
            self._notify(Notice(code, f"{batch.arrival(place).origin[0]} {words}"), now, period)

    def _notify(self, notice: Notice, now: float, period: float = _NOTICE_PERIOD) -> None:
        if now >= self._quiet_until.get(notice.code, now):
            self._quiet_until[notice.code] = now + period
            self._events.append(notice)

    def poll_events(self) -> list[Event]:
        events = self._events.copy()
        self._events.clear()
        return events
