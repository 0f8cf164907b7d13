"""What `--delete` removes: whatever lies in a folder that was sent, and the sender lacks."""

import os
import stat
from collections.abc import Callable, Sequence

from idnc_net.errors import TransferError, describe
from idnc_net.storage.format.annex import Annex
from idnc_net.storage.format.manifest import STAGING_NAME, Entry, Kind
from idnc_net.storage.sink.folder.output import Listing, join, parent_of
from idnc_net.storage.sink.folder.planning.plan import Plan

# What NFS and FUSE call a removed file while it is still open.
_STILL_OPEN = b".nfs", b".fuse_hidden"


class Surplus:
    def __init__(
        self, entries: Sequence[Entry], annex: Annex, chosen: Callable[[bytes], bool]
    ) -> None:
        """`entries` are all that were sent. `chosen` says whether `--only` matches a path."""
        self._sent = {entry.path for entry in entries} | {each.path for each in annex.specials}
        self._sent_folders = {entry.path for entry in entries if entry.kind == Kind.FOLDER}
        self._annex = annex
        self._chosen = chosen

    def find(self, plan: Plan) -> Listing:
        """Each entry comes before its folder. Raises TransferError if one could not be removed."""
        surplus: Listing = []
        needed: set[bytes] = set()  # folders in which something stays
        pending = [(b"", False)]
        while pending:
            folder, all_chosen = pending.pop()
            for path in self._paths_in(plan, folder):
                sent = path in self._sent and path not in plan.clashes
                if sent and path not in self._sent_folders:
                    continue
                if (status := plan.output.status(path)) is None:
                    continue
                chosen = all_chosen or self._chosen(path)
                spared = path in self._annex.withheld or (
                    not sent and self._is_spared(plan, path, status)
                )
                if stat.S_ISDIR(status.st_mode) and not spared:
                    plan.enter(path, status, sent=False)
                    pending.append((path, chosen))
                if not sent and not spared and (chosen or path in plan.clashes):
                    surplus.append((path, status))
                    continue
                while (path := parent_of(path)) and path not in needed:
                    needed.add(path)
        surplus = [(path, status) for path, status in reversed(surplus) if path not in needed]
        for path, status in surplus:
            plan.require_access(path, status, "delete")
        return surplus

    def _paths_in(self, plan: Plan, folder: bytes) -> list[bytes]:
        if not folder:
            return [path for path in self._sent if b"/" not in path]
        try:
            names = plan.output.names(folder)
        except FileNotFoundError:
            return []
        except OSError as error:
            if not isinstance(error, PermissionError) or folder not in self._sent_folders:
                where = plan.output.shown(folder)
                raise TransferError(f"cannot delete in {where}: {describe(error)}") from None
            plan.lose("an exact mirror", folder, error)
            return []
        if folder in plan.unexplained:
            plan.lose("an exact mirror", folder, "it lists its entries under other names")
        paths = (join(folder, name) for name in sorted(names))
        return [plan.spellings.get(path, path) for path in paths]

    def _is_spared(self, plan: Plan, path: bytes, status: os.stat_result) -> bool:
        folder, _, name = path.rpartition(b"/")
        volume = plan.volume_of(path)
        return (
            name == STAGING_NAME
            or folder in plan.unexplained
            or plan.is_mount(path, status)
            or (name == b"lost+found" and folder == volume.root)
            or (volume.shared and name.startswith(_STILL_OPEN))
            or self._annex.excludes.matches(path, stat.S_ISDIR(status.st_mode))
        )
