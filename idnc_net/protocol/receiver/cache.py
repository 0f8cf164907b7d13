"""The cache under its former name."""

from idnc_net.protocol import cache


class Cache(cache.Cache):
    def __init__(self, block_size: int, slots: int) -> None:
        super().__init__(block_size, cache.PAGES if slots else 0)
