"""Finds out before the data flows whether `--atomic` can switch a folder in one step."""

import errno
import os
import stat
from contextlib import suppress

from idnc_net.errors import TransferError, describe
from idnc_net.storage import filesystems
from idnc_net.storage.sink.folder.output import Listing
from idnc_net.storage.sink.folder.planning.access import is_immutable
from idnc_net.storage.sink.folder.planning.plan import Plan
from idnc_net.storage.sink.staging import SCRATCH, Keep, Staging
from idnc_net.text import printable

_ONE, _OTHER = SCRATCH + b"one", SCRATCH + b"other"
_CAP_FOWNER = 1 << 3
_VERB = "apply --atomic to"


def require_switching(output: bytes) -> None:
    staging = Staging(output, b"atomic")
    try:
        _rehearse(staging, output)
    finally:
        staging.close(Keep.NOTHING)


def _rehearse(staging: Staging, output: bytes) -> None:
    """It leaves a folder `_ONE` that is not empty."""
    slot = staging.descriptor
    for name in (_ONE, _OTHER):
        os.mkdir(name, 0o700, dir_fd=slot)
    os.close(staging.open(_OTHER + b"/a", os.O_WRONLY | os.O_CREAT))
    lacks = "has no hard links"
    try:
        os.link(_OTHER + b"/a", _OTHER + b"/b", src_dir_fd=slot, dst_dir_fd=slot)
        lacks = "cannot swap two folders"
        filesystems.exchange(slot, _ONE, slot, _OTHER)
    except OSError as error:
        if error.errno in (errno.EIO, errno.ENOSPC, errno.EDQUOT, errno.ESTALE):
            raise
        cause = f"its file system {lacks} ({describe(error)})"
        raise TransferError(f"cannot {_VERB} {printable(output)}: {cause}") from None


def _acts_for_any_owner() -> bool:
    with suppress(OSError), open("/proc/thread-self/status", "rb") as status:
        for line in status:
            if line.startswith(b"CapEff:"):
                return bool(int(line.split()[1], 16) & _CAP_FOWNER)
    return os.geteuid() == 0


def check_switch(plan: Plan, deletions: Listing) -> None:
    """All that stays must be linked into the new version, and the old one must be movable."""
    output, user, volume = plan.output, os.geteuid(), plan.volumes[0]
    tops = [item.path for item in plan.items if b"/" not in item.path]
    mounts = {path for path in plan.mounts if path.partition(b"/")[0] in tops}
    for path in sorted(mounts | {other.root for other in plan.volumes[1:]}):
        raise output.refusal(_VERB, path, "it is a mount point, subvolume or project of its own")
    if output.read_only:
        return
    replaced = {path for path, _ in deletions}
    replaced.update(i.path for i in plan.items if not (i.stays or (i.leader or i).may_stay))
    device, privileged = plan.folders[b""].st_dev, _acts_for_any_owner()
    for path, status in (entry for top in tops for entry in output.walk(top)):
        is_file, foreign = stat.S_ISREG(status.st_mode), not privileged and user != status.st_uid
        if stat.S_ISDIR(status.st_mode):
            if status.st_dev != device or volume.project_at(path) != volume.project:
                raise output.refusal(_VERB, path, "it is a subvolume or project of its own")
        elif path in replaced:
            continue
        elif is_file and is_immutable(output, path):
            raise output.refusal(_VERB, path, "it is immutable (see chattr)")
        if foreign and not (is_file and output.allows(path, os.R_OK | os.W_OK)):
            raise output.refusal(_VERB, path, "it is another user's")
    _rehearse(volume.staging, output.path)
    for top in tops if volume.kind.overlay else ():
        folder, name = output.at(top)
        try:  # this always fails, since the target is not empty, but overlayfs may object first
            if top in plan.folders:
                os.rename(name, _ONE, src_dir_fd=folder, dst_dir_fd=volume.staging.descriptor)
        except OSError as error:
            if error.errno == errno.EXDEV:
                raise output.refusal(_VERB, top, "it lies in overlayfs's lower layer") from None
