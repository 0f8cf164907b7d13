"""Artificial packet loss, for experiments."""

from random import Random


class LossModel:
    """Independent loss, or with `burst` a Gilbert-Elliott channel whose bad state drops all."""

    def __init__(self, random: Random, loss: float = 0.0, burst: float | None = None) -> None:
        self.loss = loss
        self._random = random.random
        self._dropping = False
        self._start = self._stay = loss
        if burst is not None and loss < 1:
            self._stay = 1 - 1 / burst
            self._start = loss / (burst * (1 - loss))

    def drops(self) -> bool:
        self._dropping = self._random() < (self._stay if self._dropping else self._start)
        return self._dropping
