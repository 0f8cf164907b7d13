"""What a receiver needs from the copy that it makes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from idnc_net.errors import TransferError
from idnc_net.events import COMPARING, READING_BACK, Notice
from idnc_net.protocol.blocks.blockmap import BlockMap
from idnc_net.protocol.contracts.order import Start
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.protocol.wire.messages import Phase

if TYPE_CHECKING:
    from idnc_net.protocol.decoding.cache import Cache


class Unreadable(TransferError):
    """A store cannot give a block that it has reported as held. Its next report says so."""


@dataclass(frozen=True, slots=True)
class StoreStatus:
    phase: Phase = Phase.PREPARING
    eligible: bool = False  # the manifest is sound, and something in it is wanted
    accepted: bool = False  # and the target is open
    done_bytes: int = 0
    total_bytes: int = 0
    compared_bytes: int = 0  # of the total, checked against old data; 0 if there is none
    read_back_bytes: int = 0  # while the copy is read again; until then it may be closed
    wanted_blocks: int = 0  # of data, from the start to the end, or a guess; 0 if unknown
    floor: int = 0  # no block below this one will be wanted again
    needs: bytes = b""  # for the source: what has yet to become blocks
    room: int | None = None  # how many more blocks a disk that lags can take
    working: bool = False  # a job may yet change `blocks` or the phase
    has_all_blocks: bool = False  # only writing is left, unless a block proves damaged
    stalled: str = ""  # the disk that has not answered for some seconds
    signer: str | None = None  # the fingerprint of the trusted key that signed it
    # The rest counts once the phase is DONE.
    paths: tuple[str, ...] = ()
    changed: bool = True  # False if everything was already as it should be
    verified: bool = True  # False if a disk was written and not read back
    version: str | None = None  # equal for equal content only
    would_delete: int = 0  # in a dry run, the entries that a real run would remove
    would_change: int = 0  # and those that it would change without data

    @property
    def checking(self) -> tuple[str | None, int]:
        """What it is reading the output for, if anything, and how far that has got."""
        if self.phase == Phase.FINISHING:
            return (READING_BACK, self.read_back_bytes) if self.read_back_bytes else (None, 0)
        comparing = 0 < self.compared_bytes < self.total_bytes
        return (COMPARING, self.compared_bytes) if comparing else (None, 0)


@dataclass(frozen=True)
class ReportOutdated:
    """`blocks` or `needs` have changed in a way that the sender cannot infer from what it sent."""


@dataclass(frozen=True)
class HashFailed:
    """Blocks below `end` were damaged, and are wanted again."""

    end: int


StoreEvent = ReportOutdated | HashFailed | Notice


class CommitWitness(Protocol):
    """A store calls it in a worker, around the step that changes the output. It never raises."""

    def before_commit(self) -> None: ...

    def after_commit(
        self, paths: tuple[str, ...], *, changed: bool, version: str | None, signer: str | None
    ) -> None: ...


class Store(ABC):
    """A receiver's copy. It says what it wants in `blocks`, and may raise TransferError.

    The block map is all that it shares: a decoder marks there which unwanted blocks it keeps.
    """

    cache: "Cache | None" = None  # if set, blocks should arrive there

    def __init__(self) -> None:
        self.blocks = BlockMap()

    @property
    @abstractmethod
    def status(self) -> StoreStatus:
        """As of the last `work` or `write`. It can still be read after `close`."""

    def poll_events(self) -> list[StoreEvent]:
        """What has happened since the last call, also if `work` has raised."""
        return []

    @property
    def note_pinned(self) -> Callable[[int], None] | None:
        """If set, wanted data blocks are pinned in `cache`, not written. It gets their page."""
        return None

    @property
    def released(self) -> bool:
        """After `close`: its last job has ended, and another store can take its partial data."""
        return True

    def hold(self) -> None:  # noqa: B027
        """Stop once the transfer is eligible, before the target is opened, until `proceed`."""

    def proceed(self, start: Start, *, recheck: bool = False) -> None:  # noqa: B027
        """With `recheck`, old files are read even if their digests are remembered."""

    @abstractmethod
    def write(self, first: int, data: memoryview) -> None:
        """Keep consecutive wanted blocks and mark them as held, as far as `room` goes."""

    @abstractmethod
    def read(self, block: int) -> Buffer:
        """A held block. May raise Unreadable, which ends nothing."""

    @abstractmethod
    def work(self, now: float) -> bool:
        """Do a bounded piece of checking. True if more is waiting."""

    @abstractmethod
    def close(self, *, superseded: bool = False) -> None:
        """With `superseded`, the target is left free for the newer version."""
