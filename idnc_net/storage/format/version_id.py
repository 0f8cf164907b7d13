"""The id of a version: a digest of names, modes, link targets and content.

Both sides work it out from the manifest and the catalog. Times, owners, extended attributes, block
size, compression and signature do not count, and nor does the name of a single top entry.
"""

import msgpack
import numpy as np
from blake3 import blake3

from idnc_net.storage.format.catalog import Catalog
from idnc_net.storage.format.outline import Outline, top_names

# 128 bits: short enough for a folder's name, and too many for two versions to share by chance.
_SIZE = 16


def version_id(outline: Outline, catalog: Catalog) -> str:
    """The catalog must be complete. A million entries take a second, so call it in a job."""
    tops = top_names(outline.entries)
    skip = len(tops[0]) if len(tops) == 1 else 0
    rows = sorted((e.path[skip:], e.kind, e.mode, e.size, e.target) for e in outline.entries)
    hasher = blake3(msgpack.packb((rows, outline.specials_digest)))
    # Zeros are what lies between the other chunks, however a file system has cut them into holes.
    data = np.flatnonzero(catalog.has_data(slice(catalog.count)))
    ranks = np.argsort(sorted(range(len(outline.files)), key=lambda n: outline.files[n].path))
    files = ranks[catalog.files[data]]
    order = np.argsort(files, kind="stable")
    for column in (files[order], catalog.offsets[data[order]]):
        hasher.update(column.astype("<u8").tobytes())
    hasher.update(catalog.digests[data[order]].tobytes())
    return hasher.hexdigest(_SIZE)
