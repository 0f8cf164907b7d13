"""A token bucket, to bound how often strangers can make a daemon act."""


class TokenBucket:
    def __init__(self, per_second: float, burst: float) -> None:
        self._per_second = per_second
        self._burst = self._tokens = burst
        self._filled: float | None = None

    def available(self, now: float) -> bool:
        if self._filled is not None:
            self._tokens = min(self._burst, self._tokens + (now - self._filled) * self._per_second)
        self._filled = now
        return self._tokens >= 1

    def take(self, now: float) -> bool:
        if not self.available(now):
            return False
        self._tokens -= 1
        return True
