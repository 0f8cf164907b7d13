"""Which of two transfers of the same names began later. That one's content is to stay."""

from typing import NamedTuple

from idnc_net.errors import TransferError


class Start(NamedTuple):
    """When a transfer began, as its receiver reckons it. No two hosts' clocks are compared."""

    at: float  # seconds on this host's CLOCK_BOOTTIME; negative if that was before it booted
    serial: tuple[bytes, int] | None = None  # the sender's id, and its count of transfers

    def precedes(self, other: "Start") -> bool:
        if self.serial and other.serial and self.serial[0] == other.serial[0]:
            return self.serial[1] < other.serial[1]
        return self.at < other.at


class Superseded(TransferError):
    """A store will not commit, because the output holds a transfer that began later."""
