"""Makes the check of a transfer's age, its record and its commit one step."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext

from idnc_net.storage.sink.folder.guards.lock import commit_lock
from idnc_net.storage.sink.folder.guards.order import Order
from idnc_net.storage.sink.staging import Staging
from idnc_net.storage.sink.versions import Version, Versions


class Turn:
    """One transfer's claim on some top-level names of an output folder."""

    def __init__(self, output: bytes, names: Sequence[bytes], version: Version) -> None:
        self._names = names
        self._order = Order(output, names, version) if version.start else None
        self._date = version.created_ns if version.replayable else None
        self._ledger = Versions(output, allow_older=version.allow_older)

    def check(self) -> None:
        """Raise now what `taken` would raise later."""
        if self._order:
            self._order.check()
        if self._date is not None:
            self._ledger.check(self._names, self._date)

    @contextmanager
    def taken(self, staging: Staging, pulse: Callable[[], None]) -> Iterator[None]:
        with commit_lock(staging, pulse), self._order.recorded() if self._order else nullcontext():
            if self._date is not None:
                self._ledger.record(self._names, self._date)
            yield
