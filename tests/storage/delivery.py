"""Takes scanned files to a destination the way an assembler does, without a network."""

import os
from contextlib import contextmanager

from idnc_net.storage.disk import closing, write_at
from idnc_net.storage.format import footprint
from idnc_net.storage.format.journal import Journal
from idnc_net.storage.format.manifest import with_content
from idnc_net.storage.sink.destination import Destination
from idnc_net.storage.sink.staging import Keep
from idnc_net.storage.sink.versions import Version
from idnc_net.storage.source.scan import Tree, scan

NOBODY = 65534
MIRROR = {"archive": True, "delete": True, "trusted": True}


@contextmanager
def as_nobody():
    os.setegid(NOBODY)
    os.seteuid(NOBODY)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)


def lay(root, entries):
    """Makes files from a map of paths to text. A path that ends in / is a folder."""
    for name, text in entries.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).mkdir(exist_ok=True) if name.endswith("/") else (root / name).write_text(text)
    return root


def listing(root):
    return sorted(str(path.relative_to(root)) for path in root.rglob("*"))


class Parcel:
    """What a sender offers. It is read at once, so that a receiver may run as another user."""

    def __init__(self, source, key=b"key", **options):
        tree = source if isinstance(source, Tree) else scan([source], **options)
        self.entries, self.annex, self.key = tree.entries, tree.annex(), key
        self.footprint = footprint.pack(tree.roots, tree.entries, tree.extras.excludes)
        self.contents = []
        for entry in with_content(tree.entries):
            with open(tree.origins[entry.path][0], "rb") as file:
                self.contents.append(file.read())


class Delivery:
    def __init__(self, parcel, output, version=None, dry_run=False, **options):
        self.parcel = parcel = parcel if isinstance(parcel, Parcel) else Parcel(parcel)
        destination = output if isinstance(output, Destination) else Destination(output, **options)
        identity = Journal(b"id", "name", 1400)
        offer = parcel.entries, parcel.key, lambda: identity, parcel.annex
        version = (version or Version())._replace(footprint=parcel.footprint)
        self.target = destination.open(*offer, dry_run=dry_run, version=version)
        self.written = 0
        self._keep = Keep.EVERYTHING

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.target.close(self._keep)

    def _holds(self, descriptor, file):
        content = self.parcel.contents[file]
        with closing(descriptor):
            return os.pread(descriptor, len(content) + 1, 0) == content

    def _compare(self):
        target, missing = self.target, []
        for file in target.files:
            old = target.open_old(file)
            if old is not None and self._holds(old, file) and target.may_keep(file):
                target.keep(file)
            elif not (target.has_part(file) and self._holds(target.open_current(file), file)):
                missing.append(file)
        target.check_space()
        return missing

    def preview(self):
        self.target.preview(set(self._compare()))
        return self.target.would_delete, self.target.would_change

    def fill(self):
        target = self.target
        for file in self._compare():
            write_at(target.descriptor(file), self.parcel.contents[file], 0)
            os.ftruncate(target.descriptor(file), len(self.parcel.contents[file]))
            self.written += 1
        return self

    def commit(self):
        self.target.commit()
        self._keep = Keep.NOTHING
        return self

    @property
    def notices(self):
        return {notice.code: notice.message for notice in self.target.notices}


def deliver(parcel, output, **options):
    with Delivery(parcel, output, **options) as delivery:
        return delivery.fill().commit()
