"""A table that forgets what has not been used for the longest."""

from collections import OrderedDict
from typing import TypeVar

T = TypeVar("T")
# Far more transfers, or names, than a network has at a time.
_LIMIT = 1024


class Recent(OrderedDict[bytes, T]):
    def remember(self, key: bytes, value: T) -> T:
        self[key] = value
        self.move_to_end(key)
        if len(self) > _LIMIT:
            self.popitem(last=False)
        return value
