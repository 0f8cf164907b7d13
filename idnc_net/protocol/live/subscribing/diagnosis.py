"""What a feed's receiver says when something is wrong."""

from idnc_net.protocol.live.notices import FeedEvents
from idnc_net.protocol.live.subscribing.subscription import SILENT_AFTER, Subscription

# If this many beacons tell of new blocks, and none of those arrives, it is not by chance.
_DEAF_AFTER = 20


def diagnose_feed(current: Subscription, events: FeedEvents, now: float) -> None:
    sender = current.origin[0]
    if now - current.heard_at > SILENT_AFTER:
        events.notify("silent", f"{sender} has gone silent", now)
    elif current.welcomed and now - current.began > SILENT_AFTER:
        events.judge_latency(current.beacon.latency, current.clock.round_trip, sender, now)
    elif now - current.began > SILENT_AFTER:
        _no_answer(current, "nothing is repaired", events, now)
    if current.deaf_beacons >= _DEAF_AFTER:
        message = (
            f"{sender}'s announcements arrive, but its messages do not: raise the path's MTU, "
            "or give the sender a smaller --block-size"
        )
        events.notify("no_data", message, now)


def diagnose_candidate(candidate: Subscription, events: FeedEvents, now: float) -> None:
    if candidate.heard_at - candidate.began > SILENT_AFTER:
        _no_answer(candidate, "its feed could be a recording, and is not passed on", events, now)


def _no_answer(feed: Subscription, consequence: str, events: FeedEvents, now: float) -> None:
    host, port = feed.origin[:2]
    cure = f"check that UDP port {port} there can be reached"
    events.notify("no_answer", f"{host} does not answer, so {consequence}: {cure}", now)


def name_other_feed(sender: str, events: FeedEvents, now: float) -> None:
    message = (
        f"{sender} sends another feed to this group, which is ignored: "
        "pick one with --source, or give each its own --group or --port"
    )
    events.notify("other_feed", message, now)
