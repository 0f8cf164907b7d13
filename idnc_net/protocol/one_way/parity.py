"""How many packets a stripe needs, to arrive whole with no word from its receivers."""

from bisect import bisect_left
from collections.abc import Sequence
from functools import lru_cache
from math import ceil, exp, lgamma, log
from typing import NamedTuple

from idnc_net.protocol.one_way.packets import groups_for

# This many packets in a row may be lost from each pass, beside the expected loss.
BURST = 200
# The chance that one round leaves a receiver short, at exactly the expected loss.
TRANSFER_RISK = 1e-4
# For each group of a stream, whose length is unknown: the same chance for about 70 GB.
STREAM_RISK = 1e-9
# No data is of use without its description, which is sent as if a quarter more were lost.
_META_SURVIVAL, _META_RISK = 0.75, 1e-9
# Rounding in the merging of two stripes, and the shuffle, can each cost a group one packet more.
_BURST_SLACK = 2


class Protection(NamedTuple):
    loss: float
    risk: float  # that one group cannot be decoded

    def for_meta(self) -> "Protection":
        return Protection(1 - (1 - self.loss) * _META_SURVIVAL, min(self.risk, _META_RISK))


def failure_chance(width: int, sent: int, loss: float) -> float:
    """That a group stays undecodable. Each spare row makes that 256 times less likely."""
    if not loss:
        return min(1.0, 256.0 ** min(0, width - sent - 1))
    total = 0.0
    for heard in range(min(sent, width + 8) + 1):
        ways = lgamma(sent + 1) - lgamma(heard + 1) - lgamma(sent - heard + 1)
        chance = exp(ways + heard * log(1 - loss) + (sent - heard) * log(loss))
        total += chance * 256.0 ** min(0, width - heard - 1)
    return total


@lru_cache(2048)
def group_packets(width: int, protection: Protection) -> int:
    """The fewest packets, blocks included, that meet the protection."""
    loss, risk = protection
    counts = range(width, ceil((2 * width + 100) / (1 - loss)))
    return width + bisect_left(counts, True, key=lambda n: failure_chance(width, n, loss) <= risk)


def pass_packets(stripes: Sequence[tuple[int, Protection]]) -> list[int]:
    """For stripes of these many blocks, merged evenly: each bears its share of a burst."""
    groups = [groups_for(count) for count, _ in stripes]
    needed = [
        group_packets(ceil(count / parts), protection) + _BURST_SLACK
        for parts, (count, protection) in zip(groups, stripes, strict=True)
    ]
    stretch = 1 + BURST / sum(parts * each for parts, each in zip(groups, needed, strict=True))
    return [parts * ceil(each * stretch) for parts, each in zip(groups, needed, strict=True)]
