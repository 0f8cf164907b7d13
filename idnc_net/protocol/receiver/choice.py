"""Which transfer a `--once` or `--to` receiver takes: the first that holds something it wants."""

from idnc_net.protocol.receiver.reception import Reception
from idnc_net.protocol.wire.messages import Offer, Phase


class Choice:
    """For a receiver that stays up, nothing is ever chosen, and so everything is allowed."""

    def __init__(self, once: bool) -> None:
        self._once = once
        self._chosen: Reception | None = None

    @property
    def finished(self) -> bool:
        """The chosen transfer has ended, and its sender knows or is gone."""
        return self._chosen is not None and self._chosen.closed

    @property
    def undecided(self) -> bool:
        """Others must wait: the chosen transfer may turn out to hold nothing that is wanted."""
        return self._chosen is not None and self._chosen.running and not self._chosen.accepted

    def allows_joining(self, offer: Offer) -> bool:
        """After the choice, only an offer of the same names is joined: a restarted sender's."""
        chosen = self._chosen
        return not (chosen and chosen.accepted) or (
            chosen.running and chosen.offer.key == offer.key
        )

    def take(self, reception: Reception) -> bool:
        """Whether a welcomed transfer may open its store."""
        if self._chosen:
            return False
        self._choose(reception)
        return True

    def withdraw(self, reception: Reception) -> None:
        """Another session takes this one's place."""
        if reception is self._chosen:
            self._chosen = None

    def review(self, reception: Reception) -> None:
        if reception.phase == Phase.DONE and not reception.accepted:
            self.withdraw(reception)
        elif reception.phase == Phase.FAILED and reception.closed and not self._chosen:
            self._choose(reception)  # refused before it had a store

    def _choose(self, reception: Reception) -> None:
        if self._once and not reception.dry_run:
            self._chosen = reception
