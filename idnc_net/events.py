"""What a transfer tells its owner. `--json` prints each as its fields plus `"event": kind`."""

from dataclasses import dataclass
from typing import ClassVar

COMPARING, READING_BACK = "comparing", "reading back"


@dataclass(frozen=True)
class ReceiverStatus:
    """One receiver, as its sender sees it."""

    name: str
    address: str
    verified: bool
    reason: str | None  # why it has no verified copy, once that is final
    loss: float
    seconds: float | None  # from the sender's start to this receiver's end
    straggler: bool
    done_bytes: int
    total_bytes: int
    wanted: bool  # False if nothing matched its --only; it then counts as verified
    hook_failure: str | None = None  # what its --on-complete program did, if that failed
    needed_bytes: int = 0  # in a dry run, what it would be sent
    changed: bool | None = None  # False if it was up to date; None if it has not said
    unicast: bool = False  # it was served directly, not through the group
    superseded: bool = False  # it has gone on to a transfer that began later
    would_delete: int = 0  # in a dry run, the entries that it would remove
    would_change: int = 0  # and those that it would change without data
    hook_running: bool = False  # its --on-complete program has yet to end
    written_only: bool = False  # a disk with --no-read-back: its data was verified, the disk not
    checking: str | None = None  # COMPARING or READING_BACK
    checked_bytes: int = 0  # how far that has got


HOST_STATES = ("current", "behind", "failed", "missing")


@dataclass(frozen=True)
class HostStatus:
    """One host of a fleet, across versions."""

    name: str
    address: str | None  # None for an entry of --hosts that has never joined
    state: str  # one of HOST_STATES
    version: str | None = None  # of its last verified copy
    done_bytes: int = 0  # in the last transfer that it joined
    total_bytes: int = 0
    hook: str | None = None  # "running", "ok" or "failed", for its last verified copy
    reason: str | None = None  # what went wrong with its last transfer or its hook
    silent_seconds: float | None = None  # since its last word


@dataclass(frozen=True)
class Event:
    kind: ClassVar[str]


@dataclass(frozen=True)
class Notice(Event):
    """Something that an operator should know. `code` is stable; `message` is for people."""

    kind = "notice"
    code: str
    message: str
    session: str | None = None  # the transfer that it ends, if it is `superseded`


@dataclass(frozen=True)
class Listening(Event):
    kind = "listening"
    group: str
    port: int
    interfaces: tuple[str, ...]
    keyed: bool = False
    signed: bool = False  # it takes only what a trusted key has signed


@dataclass(frozen=True)
class Scanning(Event):
    """A sender is still listing a large folder. The counts are of what it has found so far."""

    kind = "scanning"
    entries: int
    size: int


@dataclass(frozen=True)
class Offered(Event):
    """A sender has begun to call for receivers."""

    kind = "offered"
    name: str
    group: str
    port: int
    interface: str
    feedback_port: int
    keyed: bool = False
    signed: bool = False
    unicast: bool = False  # it also serves those who ask; `interface` is "" if only those


@dataclass(frozen=True)
class Waiting(Event):
    """A sender is waiting for receivers. It comes after each join, and once a second."""

    kind = "waiting"
    joined: int
    expected: int | None  # None if whoever answers is served
    seconds_left: float | None  # None if it stays up until someone joins
    missing: tuple[str, ...] = ()  # the entries of --hosts that have not joined


@dataclass(frozen=True)
class Joined(Event):
    kind = "joined"
    name: str
    address: str


@dataclass(frozen=True)
class Started(Event):
    kind = "started"
    session: str
    name: str
    size: int | None  # None for a stream


@dataclass(frozen=True)
class Progress(Event):
    kind = "progress"
    session: str
    done_bytes: int
    total_bytes: int | None
    rate: float  # bit/s
    receivers: int = 0  # this field and the next two are filled in by senders only
    verified: int = 0
    slowest: tuple[ReceiverStatus, ...] = ()
    checking: str | None = None  # as in a ReceiverStatus, like the next field
    checked_bytes: int = 0


@dataclass(frozen=True)
class Finished(Event):
    """The sender has a receiver's final word, good or bad."""

    kind = "finished"
    receiver: ReceiverStatus


@dataclass(frozen=True)
class Summary(Event):
    """A sender's result. `ok` means that everyone expected has a verified copy."""

    kind = "summary"
    ok: bool
    reason: str | None
    name: str
    size: int
    seconds: float
    wire_bytes: int
    source_packets: int  # blocks sent for the first time, uncoded
    repair_packets: int  # every other data packet
    coded_packets: int  # the repairs that were XORs of several blocks
    plain_repairs: int  # an estimate of the repairs needed without coding
    fallbacks: int
    ignored_datagrams: int
    receivers: tuple[ReceiverStatus, ...]
    # These four are disjoint parts of `size` that did not have to be sent.
    present_bytes: int = 0  # every receiver had them already
    zero_bytes: int = 0
    repeated_bytes: int = 0
    compression_saved_bytes: int = 0
    missing: tuple[str, ...] = ()  # the entries of --hosts that never joined
    expected: int | None = None  # how many --receivers or --hosts asked for
    wait_seconds: float = 0.0  # the part of `seconds` that passed in waiting for joins
    confirmed: bool = True  # False with --one-way, where `ok` only means that all was sent
    dry_run: bool = False  # nothing was sent, and `ok` means that everyone expected answered
    version: str | None = None  # equal for equal content only; None until all of it has been read
    superseded: bool = False  # a newer version took over


@dataclass(frozen=True)
class Fleet(Event):
    """Every host that a sender knows, whenever that changes. Only with --watch or --status."""

    kind = "fleet"
    name: str
    version: str | None  # the newest
    hosts: tuple[HostStatus, ...]
    missing: tuple[str, ...]  # the names of the hosts in that state


@dataclass(frozen=True)
class Completed(Event):
    """A receiver has verified a transfer, synced it and put it under its real names."""

    kind = "completed"
    session: str
    name: str
    sender: str
    paths: tuple[str, ...]  # the top-level files and folders
    size: int
    received_bytes: int  # what came over the network; the rest was already on disk
    seconds: float
    changed: bool = True  # False if everything was already as the sender has it
    signer: str | None = None  # the fingerprint of the trusted key that signed it
    repair_wait: float | None = None  # mean seconds from a loss to its repair, if any was sampled
    version: str | None = None  # as in the sender's Summary
    written_only: bool = False  # as in a ReceiverStatus


@dataclass(frozen=True)
class Failed(Event):
    kind = "failed"
    session: str
    name: str
    sender: str
    reason: str
