"""Where a one-way receiver keeps the packets that its store cannot take yet."""

from abc import ABC, abstractmethod


class PacketSpool(ABC):
    """Records of one size, listed under packed stripe names. It is bounded, and never raises."""

    problem = ""  # why something could not be kept

    @abstractmethod
    def stripes(self, session: bytes) -> dict[bytes, int]:
        """The stripes that this session last added to, and how many bytes each has."""

    @abstractmethod
    def load(self, stripe: bytes, session: bytes, record_size: int) -> bytes:
        """A stripe's whole records, whichever session brought them."""

    @abstractmethod
    def append(self, stripe: bytes, session: bytes, records: bytes) -> bool:
        """False if the records could not be kept."""

    @abstractmethod
    def remove(self, stripe: bytes) -> None: ...

    @abstractmethod
    def close(self, keep: bool) -> None: ...
