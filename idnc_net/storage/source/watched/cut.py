"""Makes a version out of a scan, by leaving out what has not settled."""

from dataclasses import replace

from idnc_net.storage.format.manifest import Kind
from idnc_net.storage.source.scan import Tree

# By path. Folders' times are left out, and so are the numbers of hard links, which shift.
States = dict[bytes, object]


def states_of(tree: Tree) -> States:
    """Each entry's value differs once a scan can see that it has changed."""
    states: States = {special.path: special for special in tree.extras.specials}
    for entry in tree.entries:
        uid, gid, bits, _, xattrs = tree.extras.traits[entry.path]
        content: object = None if entry.kind == Kind.FOLDER else entry
        if origin := tree.origins.get(entry.path):
            content = origin.path, origin.signature, origin.inode
        states[entry.path] = content, entry.mode, uid, gid, bits, xattrs
    return states


def _at_or_below(path: bytes, others: set[bytes]) -> bool:
    while path and path not in others:
        path = path.rpartition(b"/")[0]
    return bool(path)


def without(tree: Tree, unsettled: set[bytes]) -> Tree:
    """Receivers keep what they have of these paths, and of all below them."""
    if not unsettled:
        return tree
    extras = tree.extras
    entries = [entry for entry in tree.entries if not _at_or_below(entry.path, unsettled)]
    kept = {entry.path for entry in entries}
    extras = replace(
        extras,
        traits={path: each for path, each in extras.traits.items() if path in kept},
        specials=[each for each in extras.specials if not _at_or_below(each.path, unsettled)],
        withheld=extras.withheld | unsettled,
        holes={path: each for path, each in extras.holes.items() if path in kept},
    )
    origins = {path: each for path, each in tree.origins.items() if path in kept}
    return replace(tree, entries=entries, origins=origins, extras=extras)


def keep_folders(tree: Tree, before: Tree, paths: set[bytes]) -> set[bytes]:
    """Those of these paths that were and are folders get their attributes from `before`."""
    old = {e.path: e for e in before.entries if e.path in paths and e.kind == Kind.FOLDER}
    kept = set()
    for index, entry in enumerate(tree.entries) if old else ():
        if entry.kind == Kind.FOLDER and entry.path in old:
            tree.entries[index] = old[entry.path]
            tree.extras.traits[entry.path] = before.extras.traits[entry.path]
            kept.add(entry.path)
    return kept
