"""Measures a one-way transfer's loss, to tell a receiver that fell short what would have done."""

from math import ceil

from idnc_net.protocol.one_way.parity import BURST

_HIGHEST_ADVICE = 0.9  # the most that --expect-loss takes


class LossMeter:
    """Parity is shared out by passes, so it is the worst pass that counts."""

    def __init__(self, seq: int) -> None:
        # A receiver that has missed more than a burst was not there at the start.
        self.late = seq > 2 * BURST
        self.highest = (seq if self.late else 0) - 1
        self.heard = 0
        self._start = self.highest
        self._worst = 0.0
        self._marked = self.highest, 0

    @property
    def lost(self) -> int:
        return self.highest - self._start - self.heard

    def mark(self) -> None:
        """A pass has ended. Fewer packets than any pass has are counted with the next one."""
        seq, heard = self._marked
        if self.highest - seq >= BURST:
            self._worst = max(self._worst, 1 - (self.heard - heard) / (self.highest - seq))
            self._marked = self.highest, self.heard

    def advice(self, expected: float) -> str:
        """Empty if loss does not explain a shortfall."""
        self.mark()
        if self._worst <= expected:
            return ""
        enough = ceil(self._worst * 100 + 0.5) / 100
        remedy = f"--expect-loss {enough:g} would have done"
        if enough > _HIGHEST_ADVICE:
            remedy = "no --expect-loss covers that, but more --rounds may"
        elif self.late:
            remedy = f"it takes --expect-loss {enough:g}"
        return (
            f"up to {self._worst:.1%} of the packets were lost and the sender "
            f"allowed for {expected * 100:g}%, so {remedy}"
        )
