"""The runs of a hook that a receiver still owes, in a file that outlasts a crash.

A commit is noted before it begins, and becomes a debt when it has ended, before its sender is told.
The debt goes when a run of the hook that began after it ends well. A commit that a crash has cut
may have left half of a version, so nothing is run for it. But the next transfer of the same names
counts as a change, even if it finds everything in place.
"""

import json
import logging
import os
import threading
from contextlib import suppress
from dataclasses import asdict, dataclass, fields, replace
from itertools import count

from idnc_net.errors import describe
from idnc_net.events import Completed
from idnc_net.protocol.wire.messages import Offer
from idnc_net.storage.disk import closing
from idnc_net.storage.format import records
from idnc_net.storage.format.manifest import STAGING_NAME
from idnc_net.text import printable

# Only a hook that always fails, for ever new names, gets there. The oldest is forgotten.
_MAX_DEBTS = 1024

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Debt:
    transfer: Completed | None = None  # the newest that changed something
    committing: bool = False
    runs: int = 0  # that have begun for this transfer
    process: str = ""  # of the last of them
    number: int = 0  # another for each commit that changes something


def _parse(entry: dict[str, object]) -> Debt:
    """Raises ValueError or TypeError for what no receiver wrote."""
    saved, transfer = entry.get("transfer"), None
    if isinstance(saved, dict):
        known = {each.name for each in fields(Completed)} & saved.keys()
        transfer = Completed(**{name: saved[name] for name in known})
        transfer = replace(transfer, paths=tuple(transfer.paths))
        texts = transfer.name, transfer.sender, transfer.signer or "", transfer.version or ""
        if not all(isinstance(each, str) for each in (*texts, *transfer.paths)):
            raise TypeError("not text")
        bytes.fromhex(transfer.session)
    runs, process = int(str(entry.get("runs"))), str(entry.get("process"))
    return Debt(transfer, bool(entry.get("committing")), runs, process)


class OwedHooks:
    """Whatever changes a debt writes to the disk, and so belongs in a worker thread."""

    def __init__(self) -> None:
        self.problem = ""  # why the file could not be read or written
        self._path: bytes | None = None  # a pipe has no folder for it
        self._debts: dict[str, Debt] = {}  # by the offer's key. Replaced, so reading needs no lock.
        self._numbers = count(1)
        self._lock = threading.Lock()

    def load(self, output: bytes, settings: object) -> None:
        """Receivers that share an output have a file each, by their host and their `settings`."""
        host = b""
        with suppress(OSError), open("/etc/machine-id", "rb") as file:
            host = file.read()
        name = records.digest(host + ascii(settings).encode())[:8].hex()
        self._path = os.path.join(output, STAGING_NAME, f"hooks-{name}".encode())
        try:
            flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
            with open(os.open(self._path, flags), "rb") as file:
                debts = {key: _parse(entry) for key, entry in json.load(file).items()}
                if os.fstat(file.fileno()).st_uid != os.geteuid():  # it names no process of ours
                    debts = {key: replace(debt, process="") for key, debt in debts.items()}
            self._debts = debts
        except (FileNotFoundError, NotADirectoryError):
            pass
        except OSError as error:
            self.problem = f"cannot read {printable(self._path)}: {describe(error)}"
        except (ValueError, TypeError, AttributeError, RecursionError):
            self.problem = f"{printable(self._path)} is damaged, so the runs in it are forgotten"

    @property
    def debts(self) -> list[Debt]:
        return list(self._debts.values())

    def _key(self, transfer: Completed) -> str:
        owed = self._debts.items()
        return next((k for k, d in owed if d.transfer and d.transfer.paths == transfer.paths), "")

    def find(self, transfer: Completed) -> Debt | None:
        """What is owed for the same paths. A transfer that is sent anew has had no runs."""
        debt = self._debts.get(self._key(transfer))
        if debt and debt.transfer and debt.transfer.session != transfer.session:
            return replace(debt, transfer=transfer, runs=0)
        return debt

    def touches(self, transfer: Completed) -> bool:
        paths = set(transfer.paths)
        return any(d.transfer and not paths.isdisjoint(d.transfer.paths) for d in self.debts)

    def note_run(self, run: Debt) -> None:
        """`run` is from `find`, with what has changed. A newer commit's debt stays as it is."""
        self._settle(run, run)

    def pay(self, run: Debt) -> None:
        self._settle(run, Debt())

    def _settle(self, run: Debt, result: Debt) -> None:
        assert run.transfer
        with self._lock:
            key = self._key(run.transfer)
            if (debt := self._debts.get(key)) and debt.number == run.number:
                self._put(key, replace(result, committing=debt.committing))

    def begin_commit(self, key: str) -> bool:
        """True if an earlier commit of these names was cut short."""
        with self._lock:
            debt = self._debts.get(key, Debt())
            self._put(key, replace(debt, committing=True))
            return debt.committing

    def end_commit(self, key: str, change: Completed | None) -> None:
        with self._lock:
            debt = replace(self._debts.get(key, Debt()), committing=False)
            if change:
                debt = replace(debt, transfer=change, runs=0, number=next(self._numbers))
            self._put(key, debt)

    def _put(self, key: str, debt: Debt) -> None:
        debts = [each for each in self._debts.items() if each[0] != key]
        debts += [(key, debt)] if debt.transfer or debt.committing else []
        self._debts = dict(debts[-_MAX_DEBTS:])
        if self._path:
            try:
                self._write(self._path)
            except OSError as error:
                self.problem = f"cannot write {printable(self._path)}: {describe(error)}"

    def _write(self, path: bytes) -> None:
        folder = os.path.dirname(path)
        with suppress(FileExistsError):
            os.mkdir(folder)
        with closing(os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)) as hidden:
            with suppress(FileNotFoundError):
                os.unlink(path + b".new")
            if self._debts:
                with open(path + b".new", "x") as file:
                    json.dump({key: asdict(debt) for key, debt in self._debts.items()}, file)
                    file.flush()
                    os.fsync(file.fileno())
                os.rename(path + b".new", path)
            else:
                with suppress(FileNotFoundError):
                    os.unlink(path)
            os.fsync(hidden)
        with suppress(OSError):  # unless it holds something
            os.rmdir(folder)


class HookWitness:
    """Turns one store's commit into a debt."""

    def __init__(self, owed: OwedHooks, offer: Offer) -> None:
        self._owed, self._offer = owed, offer
        self._follows_cut = False

    def before_commit(self) -> None:
        self._follows_cut = self._owed.begin_commit(self._offer.key.hex())

    def after_commit(
        self, paths: tuple[str, ...], *, changed: bool, version: str | None, signer: str | None
    ) -> None:
        offer, change = self._offer, None
        if changed or self._follows_cut:
            _log.debug("a run of the hook is owed for %r", offer.name)
            # The first run fills in what only the reception knows.
            change = Completed("", offer.name, "", paths, offer.size or 0, 0, 0)
            change = replace(change, signer=signer, version=version)
        self._owed.end_commit(offer.key.hex(), change)
