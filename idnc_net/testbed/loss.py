"""Packet loss as nftables rules. Only UDP is dropped, so ARP and neighbour discovery work.

A rule counts the packets that reach it, and the count and a seed decide each one's fate. Beacons
and ACKs come whenever timing has it, so they are counted apart. A seed then always loses the same
data packets.
"""

import math
import random
from collections.abc import Iterator

from idnc_net.protocol.wire import headers

# Every tool's data packets are longer than this, and their control packets are shorter.
FULL_SIZE = 1000
# A loss is applied to the nearest millionth.
_RESOLUTION = 1_000_000
# Packets after which a bursty pattern repeats: 140 MB of data, and still loaded in a moment.
PATTERN_PACKETS = 100_000


def bursts(loss: float, mean_length: float, seed: str) -> Iterator[tuple[int, int]]:
    """The first and last packet of each burst of a Gilbert-Elliott channel.

    nftables keeps no state from packet to packet except a counter, so the channel is drawn here.
    """
    generator = random.Random(seed)

    def run_length(mean: float) -> int:
        if mean <= 1:
            return 1
        return 1 + int(math.log(1 - generator.random()) / math.log1p(-1 / mean))

    position = 0
    while (position := position + run_length(mean_length * (1 - loss) / loss)) < PATTERN_PACKETS:
        end = min(position + run_length(mean_length), PATTERN_PACKETS)
        yield position, end - 1
        position = end


def drop_rules(loss: float, burst: float, full_size_only: bool, seed: str) -> list[str]:
    match = "meta l4proto udp" + (f" meta length > {FULL_SIZE}" if full_size_only else "")
    threshold = round(loss * _RESOLUTION)
    if threshold == 0:
        return []
    if threshold == _RESOLUTION:
        return [f"{match} drop"]
    control = f"{match} {_control_packets()}"
    rules = [f"{control} {_by_hash(threshold, f'{seed} control')}", f"{control} accept"]
    if burst <= 1:
        return [*rules, f"{match} {_by_hash(threshold, seed)}"]
    ranges = ", ".join(f"{a}-{b}" if a < b else str(a) for a, b in bursts(loss, burst, seed))
    return rules + [f"{match} numgen inc mod {PATTERN_PACKETS} {{ {ranges} }} drop"] * bool(ranges)


def _control_packets() -> str:
    """Ours, but not of a type that carries data. Offsets are bits from the UDP header's start."""
    session = bytes(headers.SESSION_SIZE)
    data = (str(n) for n in range(256) if headers.carries_data(headers.header(n, session, 0)))
    return f"@th,64,16 0x{headers.MAGIC.hex()} @th,88,8 != {{ {', '.join(data)} }}"


def _by_hash(threshold: int, seed: str) -> str:
    """nftables can hash a count only after keeping it in the packet's mark."""
    number = random.Random(seed).randrange(1, 2**32)
    count = f"meta mark set numgen inc mod {2**32 - 1}"
    return f"{count} jhash meta mark mod {_RESOLUTION} seed {number} < {threshold} drop"


def ingress_chain(device: str, chain: str, rules: list[str]) -> list[str]:
    """A script that replaces one chain of rules on what a device receives."""
    name = f"netdev testbed {chain}_{device}"
    return [
        "add table netdev testbed",
        f'add chain {name} {{ type filter hook ingress device "{device}" priority 0; }}',
        f"flush chain {name}",
        *(f"add rule {name} {rule}" for rule in rules),
    ]
