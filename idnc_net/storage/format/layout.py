"""Format 1's layout under its former name."""

from idnc_net.storage.legacy.layout import Layout, digests_per_block

__all__ = ["Layout", "digests_per_block"]
