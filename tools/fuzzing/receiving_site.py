"""A fuzzed receiver's disk: its settings, what must not change around it, and what may arrive."""

import os
import stat
from dataclasses import dataclass
from pathlib import Path

from fuzzing import forgery, transfer
from fuzzing.checks import check_event, reached, require, walk
from fuzzing.choices import Choices
from fuzzing.transfer import Transfer
from idnc_net.events import Completed, Event
from idnc_net.keys.signing import Trust
from idnc_net.protocol.contracts.datagrams import Arrival
from idnc_net.protocol.wire.messages import Offer
from idnc_net.sim.memory import Inline
from idnc_net.storage.format.manifest import STAGING_NAME
from idnc_net.storage.sink.destination import Destination
from idnc_net.storage.sink.store import DiskStore

SENDER = ("192.0.2.1", 7651)


@dataclass
class Batch:
    datagrams: list[bytes]
    time: float
    buffer_size: int = 1 << 20

    def arrival(self, position: int) -> Arrival:
        return Arrival(SENDER, self.time, 0)


class Site:
    def __init__(self, choices: Choices, root: Path) -> None:
        self._choices, self._root = choices, root
        # Deep enough that a name which climbs out, even through a link, stays in the sandbox.
        self.output = root.joinpath(*"d" * (2 * forgery.MAX_CLIMB + 1))
        self.output.parent.mkdir(parents=True)
        self._above = [path for path in self.output.parents if path.is_relative_to(root)]
        for folder in self._above:
            (folder / "a").write_text("not the sender's")
        self._before = self._surroundings()
        to = choices.pick((None, None, None, None, self.output / "a", os.devnull))
        only = choices.pick(((), (), (), ("a",), ("b", "c")))
        self.single = to is not None
        self._archive, delete = (not self.single and choices.below(3) == 2 for _ in range(2))
        self._trust = Trust([transfer.TRUSTED.public]) if choices.below(4) == 3 else None
        self.destination = Destination(self.output, to, only, archive=self._archive, delete=delete)
        self._traits = {"archive": self._archive, "delete": delete, "signed": bool(self._trust)}
        self._sessions: dict[str, Transfer] = {}

    def forge(self, *, first_format: bool) -> Transfer:
        signed = bool(self._trust) or self._choices.rarely()
        outside = os.fsencode(self._root)
        return transfer.forge(self._choices, outside, signed=signed, first_format=first_format)

    def expect(self, session: bytes, offered: Transfer) -> None:
        self._sessions[session.hex()] = offered

    def open_store(self, offer: Offer, *, dry_run: bool = False, eager: bool = False) -> DiskStore:
        return DiskStore(
            offer, self.destination, Inline(), trust=self._trust, dry_run=dry_run, eager=eager
        )

    def check_event(self, event: Event, keyed: bool) -> None:
        check_event(event)
        if isinstance(event, Completed) and (done := self._sessions.get(event.session)):
            require(done.authentic or not self._trust, "a transfer without a trusted key passed")
            if event.received_bytes:
                traits = {**self._traits, "keyed": keyed, "stream": done.stream}
                names = [f"format {done.offer.format}", *filter(traits.get, traits)]
                reached.update(f"data completed: {name}" for name in names)

    def _surroundings(self) -> list[object]:
        found: list[object] = []
        for folder in self._above:
            own, bait = folder.lstat(), (folder / "a").lstat()
            found += [own.st_mode, own.st_uid, own.st_gid, set(os.listdir(folder)) - {"d"}]
            found += [bait.st_mode, bait.st_uid, bait.st_nlink, bait.st_mtime_ns, bait.st_ctime_ns]
        return found

    def check_disk(self) -> None:
        names = (name for folder in self._above for name in os.listdir(folder))
        require(list(names).count("a") == len(self._above), "a file outside the output has gone")
        require(self._surroundings() == self._before, "something outside the output has changed")
        transfers = [each for each in self._sessions.values() if each.authentic or not self._trust]
        whole = {b"", *(content for each in transfers for content in each.contents)}
        streams = {each.entries[0].path for each in transfers if each.stream}
        unknown = any(each.altered for each in transfers) or bool(streams and self.single)
        for path in walk(self.output) if self.output.exists() else ():
            name, mode = os.fsencode(path.relative_to(self.output)), path.lstat().st_mode
            require(not (stat.S_ISCHR(mode) or stat.S_ISBLK(mode)), "a device node arrived")
            inside = Path(os.path.realpath(path)).is_relative_to(self.output)
            require(inside or self._archive, "a link leads out of the output folder")
            if stat.S_ISREG(mode) and not name.startswith(STAGING_NAME):
                require("security.capability" not in os.listxattr(path), "a capability arrived")
                if not (unknown or name in streams):
                    require(path.read_bytes() in whole, "a file under its real name is not whole")
