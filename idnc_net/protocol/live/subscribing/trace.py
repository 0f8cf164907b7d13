"""What a feed's receiver writes to a trace."""

from collections.abc import Sequence

from idnc_net.protocol.contracts.trace import Tracer

# A longer gap is an outage. Only its end is listed, so that tracing it takes no time.
_LONGEST_GAP = 1024


class FeedTrace:
    """For one session."""

    def __init__(self, tracer: Tracer, session: bytes) -> None:
        self._tracer, self._session = tracer, session.hex()
        self._highest: int | None = None

    def arrived(self, seq: int, now: float) -> None:
        """Any packet, even one that is then dropped on purpose."""
        expected = seq if self._highest is None else self._highest + 1
        for each in range(max(expected, seq - _LONGEST_GAP), seq):
            self._tracer.record(now, "lost", session=self._session, seq=each, cause="network")
        self._highest = max(seq, expected - 1)

    def dropped(self, seq: int, now: float) -> None:
        self._tracer.record(now, "lost", session=self._session, seq=seq, cause="injected")

    def heard(self, seq: int, kind: str, blocks: Sequence[int], now: float) -> None:
        self._tracer.record(now, "heard", session=self._session, seq=seq, kind=kind, blocks=blocks)

    def decoded(self, block: int, seq: int, now: float) -> None:
        self._tracer.record(now, "decoded", session=self._session, block=block, seq=seq)

    def reported(self, seq: int, wants: int, now: float) -> None:
        self._tracer.record(now, "report", session=self._session, seq=seq, wants=wants)
