"""The last check of a commit: every name that was put in a folder is listed there."""

from collections import defaultdict
from contextlib import suppress

from idnc_net.errors import TransferError
from idnc_net.storage.sink.folder.output import Output, join, parent_of
from idnc_net.storage.sink.folder.planning.plan import Plan
from idnc_net.storage.sink.folder.planning.rehearsal import confusion, folded

# A listing can miss a name that another host is replacing at that moment.
_LISTINGS = 3


def confirm_names(plan: Plan, touched: set[bytes]) -> None:
    """A folder can confuse names that staging told apart, as FAT's short names do."""
    names = defaultdict(set)
    doubtful = {parent_of(group[0].path) for group in plan.lookalikes}
    if doubtful or not all(volume.native for volume in plan.volumes):
        for item in plan.items:
            folder, _, name = item.path.rpartition(b"/")
            if folder in doubtful or not item.volume.native:
                names[folder].add(name)
    for folder, wanted in names.items():
        if len(wanted) > 1 and folder in touched:
            with suppress(PermissionError):
                _confirm_listed(plan.output, folder, wanted)


def _confirm_listed(output: Output, folder: bytes, wanted: set[bytes]) -> None:
    missing = wanted
    for _ in range(_LISTINGS):
        listed = output.names(folder)
        if not (missing := missing - listed):
            return
    respelled = [folded(name) for name in listed - wanted]
    for name in sorted(missing):
        if folded(name) in respelled:
            respelled.remove(folded(name))
            continue
        path = join(folder, name)
        for other in wanted - {name}:
            if folded(other) == folded(name):
                raise confusion(output, join(folder, other), path)
        raise TransferError(f"this file system takes {output.shown(path)} for another name")
