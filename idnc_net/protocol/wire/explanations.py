"""What both sides say about faults that either can see."""

from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.protocol.wire.messages import Refusal

# Fewer drops than this, or than this share of what arrived, cost too little to mention.
_NOTABLE_DROPS, _NOTABLE_SHARE = 200, 0.02


def notable_drops(drops: int, heard: int) -> bool:
    return drops > max(_NOTABLE_DROPS, heard * _NOTABLE_SHARE)


def explain_drops(drops: int) -> str:
    return (
        f"dropped {drops} packets in its own socket buffer, not on the network: "
        "raise its net.core.rmem_max to 4194304, or lighten its load"
    )


def explain_stranger(
    raw: Buffer, keyed: bool, beacon: int = headers.BEACON
) -> tuple[str, str] | None:
    """A notice's code and words for a datagram that was ignored for its version or its key."""
    version = headers.version_of(raw)
    if version is None:
        return None
    if version != headers.VERSION:
        problem = f"speaks protocol version {version}, not {headers.VERSION}: upgrade the older one"
        return "wrong_version", problem
    sealed = raw[3] & headers.SEALED
    if raw[3] ^ sealed != beacon or not (keyed or sealed):
        return None
    if not sealed:
        return "wrong_key", "sends without a key, and is ignored: give it the same --key-file"
    if keyed:
        return "wrong_key", "uses another key: give both sides the same --key-file"
    return "wrong_key", "uses a key: give this receiver the same --key-file"


def explain_stall(disk: str) -> str:
    return f"is waiting for its disk: {disk} does not answer"


def explain_refusal(code: int, detail: int) -> str:
    if code == Refusal.LATE:
        return "joined too late: the sender no longer has that part of the stream"
    if code == Refusal.FULL:
        return f"the sender already has its limit of {detail} receivers"
    if code == Refusal.MTU:
        block_size = detail - headers.BLOCK_OVERHEAD
        cure = "check the path's MTU"
        if block_size >= headers.MIN_BLOCK_SIZE:
            cure = f"raise the path's MTU, or send with --block-size {block_size}"
        return f"small packets arrive, but none over {detail} bytes of UDP payload: {cure}"
    if code == Refusal.UNKNOWN:
        return "the sender had given this receiver up"
    if code == Refusal.DEAF:
        return "announcements arrive, but no data packets do: check for a filter on the path"
    if code == Refusal.UNLISTED:
        return "this receiver is not in the sender's --hosts file"
    if code == Refusal.SUPERSEDED:
        return "superseded by a newer version"
    return f"refused by the sender (code {code})"
