"""How often receivers answer. Both sides derive it from `gap`, which grows with the group."""

# Often enough for rate control, rarely enough that 16 receivers' ACKs stay near 1% of 100 Mbit/s.
_SHORTEST_PERIOD = 0.04
# Longer than this, the sender would be slow to notice a full queue.
_LONGEST_PERIOD = 0.3


def ack_period(gap: float) -> float:
    """The time between unprompted ACKs. They take little of the budget; the rest is for polls."""
    return max(_SHORTEST_PERIOD, min(8 * gap, _LONGEST_PERIOD), 2 * gap)
