"""Makes parts ready for their real names: checks that they are ours, and gives them attributes."""

import os
import stat
from contextlib import suppress

from idnc_net.storage.disk import closing
from idnc_net.storage.sink.folder import attributes, holes
from idnc_net.storage.sink.folder.attributes import Attributes, Node, Refused
from idnc_net.storage.sink.folder.items import Item, inheritable
from idnc_net.storage.sink.folder.output import parent_of
from idnc_net.storage.sink.folder.part_files import lost_part
from idnc_net.storage.sink.folder.planning.plan import Plan
from idnc_net.storage.sink.folder.planning.rehearsal import make_special


class Finisher:
    def __init__(self, plan: Plan, refused: Refused, *, sync: bool) -> None:
        self._plan, self._output, self._refused, self._sync = plan, plan.output, refused, sync
        # The group that each setgid folder gives new entries.
        self._groups = {
            path: status.st_gid
            for path, status in plan.folders.items()
            if status.st_mode & stat.S_ISGID
        }
        for item in plan.items if self._groups else ():
            if item.is_folder and not item.old and parent_of(item.path) in self._groups:
                self._groups[item.path] = self._groups[parent_of(item.path)]

    def finish(self, item: Item) -> None:
        """Entries without content get their part only now."""
        volume, left = item.volume, item.part_status
        staging = volume.staging
        if item.leader or item.size == 0:
            item.part, item.part_status = volume.scratch_name(), None
            if item.leader:
                self._link(item.leader, volume.node(item.part))
                return
            if item.type == stat.S_IFREG:
                os.close(staging.open(item.part, os.O_WRONLY | os.O_CREAT | os.O_EXCL))
            else:
                make_special(item, item.part, staging.descriptor)
        try:
            status = os.lstat(item.part, dir_fd=staging.descriptor)
        except FileNotFoundError:
            raise lost_part(self._plan, item) from None
        if item.size != 0 and not (
            left and volume.same_file(left, status) and item.size in (None, status.st_size)
        ):
            raise lost_part(self._plan, item)
        if stat.S_IFMT(status.st_mode) != item.type:
            raise lost_part(self._plan, item)
        sparse = item.type == stat.S_IFREG and holes.may_lack_blocks(item, status)
        if sparse or (self._sync and item.type == stat.S_IFREG):
            if status.st_mode & 0o600 != 0o600:  # from an interrupted commit
                with suppress(PermissionError):
                    os.chmod(item.part, 0o600, dir_fd=staging.descriptor)
            with closing(staging.open(item.part, os.O_RDWR)) as descriptor:
                if sparse:
                    holes.allocate(item, descriptor, status.st_size, self._output.pulse)
                self._stamp_part(item, Node(descriptor), os.fstat(descriptor))
                if self._sync:
                    os.fsync(descriptor)
        elif item.traits or self._groups or not self._is_ready(item, status):
            self._stamp_part(item, volume.node(item.part), status)

    def _is_ready(self, item: Item, status: os.stat_result) -> bool:
        """The usual case among many files: the part has had its mode and time from the start."""
        if (status.st_mode, status.st_mtime_ns) != (item.type | item.mode, item.mtime_ns):
            return False
        if not (old := item.old):
            return True
        try:
            local = os.listxattr(self._output.path + b"/" + item.path, follow_symlinks=False)
        except OSError:
            return False
        return not local and (old.st_uid, old.st_gid) == (status.st_uid, status.st_gid)

    def _link(self, leader: Item, new: Node) -> None:
        assert isinstance(new.file, bytes)
        folder, name = self._output.at(leader.path) if leader.kept else (new.folder, leader.part)
        os.link(name, new.file, src_dir_fd=folder, dst_dir_fd=new.folder, follow_symlinks=False)

    def _stamp_part(self, item: Item, node: Node, status: os.stat_result) -> None:
        if item.traits:
            present = Attributes(None, None, xattrs=inheritable(node.xattrs()))
            wanted = item.attributes(present, self._plan.policy.trusted)
        else:
            if item.old or self._groups:
                status = self._inherit(item, node, status)
            wanted = Attributes(None if item.target else item.mode, item.mtime_ns)
        attributes.apply(node, status, wanted, self._refused)

    def _inherit(self, item: Item, node: Node, status: os.stat_result) -> os.stat_result:
        """Owners and extended attributes did not travel, so the local ones hold."""
        folder, old = parent_of(item.path), item.old
        owner, xattrs = (status.st_uid, self._groups.get(folder, status.st_gid)), None
        # Where anyone may write, anyone may have put the old file there in order to own the new.
        if old and stat.S_IFMT(old.st_mode) == item.type:
            above = self._plan.folders.get(folder)
            if above and not above.st_mode & stat.S_IWOTH:
                owner = status.st_uid if os.geteuid() else old.st_uid, old.st_gid
                with suppress(FileNotFoundError):
                    xattrs = inheritable(self._output.named(item.path).xattrs()) or None
        if not xattrs and owner == (status.st_uid, status.st_gid):
            return status
        attributes.apply(node, status, Attributes(None, None, owner, xattrs), attributes.ignore)
        return node.status()
