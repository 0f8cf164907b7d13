"""What is left to do once the content has been compared. A dry run counts it, a commit does it."""

import logging
import stat
from typing import NamedTuple

from idnc_net.errors import TransferError
from idnc_net.storage.sink.folder.items import Item
from idnc_net.storage.sink.folder.output import Listing
from idnc_net.storage.sink.folder.planning.plan import Plan
from idnc_net.storage.sink.folder.planning.surplus import Surplus

_log = logging.getLogger(__name__)


class Actions(NamedTuple):
    delete: Listing  # each entry comes before its folder
    make: list[Item]  # new folders
    place: list[Item]  # anything else that is new, or replaces the old
    restamp: list[Item]  # these stay, and get another mode, time, owner or extended attribute


def list_actions(plan: Plan, surplus: Surplus | None) -> Actions:
    actions = Actions(find_deletions(plan, surplus), [], [], [])
    for item in plan.items:
        if not (item.old and item.stays):
            (actions.make if item.is_folder else actions.place).append(item)
        elif not item.leader and not plan.is_stamped(item, item.old):
            actions.restamp.append(item)
    counts = len(actions.delete), len(actions.make), len(actions.place), len(actions.restamp)
    _log.debug("%d entries to delete, %d to make, %d to place, %d to restamp", *counts)
    return actions


def find_deletions(plan: Plan, surplus: Surplus | None) -> Listing:
    """Raises TransferError if something is in an entry's way, and not among them."""
    deletions = surplus.find(plan) if surplus else []
    going = {path for path, _ in deletions}
    for path, item in plan.clashes.items():
        if path not in going and (status := plan.output.status(path)):
            if stat.S_ISDIR(status.st_mode) == item.is_folder:
                continue  # another receiver has seen to it
            what = "not a folder" if item.is_folder else "a folder"
            spared = " that --delete must leave" if surplus and not item.is_folder else ""
            shown = plan.output.shown(path)
            raise TransferError(f"{shown} exists and is {what}{spared}: move it away")
    return deletions
