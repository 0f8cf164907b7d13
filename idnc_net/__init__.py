"""Reliable multicast file transfer, repaired by instantly decodable network coding.

The names in `__all__` are the public API, described in docs/api.md.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from idnc_net.errors import IdncError, IncompleteError, TransferError, UsageError
from idnc_net.events import (
    Completed,
    Event,
    Failed,
    Finished,
    Fleet,
    HostStatus,
    Joined,
    Listening,
    Notice,
    Offered,
    Progress,
    ReceiverStatus,
    Scanning,
    Started,
    Summary,
    Waiting,
)
from idnc_net.protocol.live.events import FeedEnded, FeedReceiverStatus, FeedStarted, FeedStatus

if TYPE_CHECKING:
    from idnc_net.live.publisher import Publisher, publish
    from idnc_net.live.subscriber import Subscriber, subscribe
    from idnc_net.receiving import Receiver, receive
    from idnc_net.sending import send
    from idnc_net.watching import watch

__version__ = "0.1.0"
__all__ = [
    "Completed",
    "Event",
    "Failed",
    "FeedEnded",
    "FeedReceiverStatus",
    "FeedStarted",
    "FeedStatus",
    "Finished",
    "Fleet",
    "HostStatus",
    "IdncError",
    "IncompleteError",
    "Joined",
    "Listening",
    "Notice",
    "Offered",
    "Progress",
    "Publisher",
    "Receiver",
    "ReceiverStatus",
    "Scanning",
    "Started",
    "Subscriber",
    "Summary",
    "TransferError",
    "UsageError",
    "Waiting",
    "publish",
    "receive",
    "send",
    "subscribe",
    "watch",
]

# Loaded on first use, so that each command pays only for its own side's imports.
_HOMES = {
    "Receiver": "receiving",
    "receive": "receiving",
    "send": "sending",
    "watch": "watching",
    "Publisher": "live.publisher",
    "publish": "live.publisher",
    "Subscriber": "live.subscriber",
    "subscribe": "live.subscriber",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
