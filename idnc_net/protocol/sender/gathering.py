"""The wait for receivers before a transfer starts."""

from math import inf

from idnc_net.events import Notice, Waiting
from idnc_net.protocol.sender.context import TransferContext
from idnc_net.protocol.sender.sessions import Sessions

_LONELY_AFTER = 5.0
# The wait is told this often, sooner after a join, and not at all if it is shorter than the last.
_WAITING_PERIOD, _AFTER_JOIN, _WAITING_AFTER = 1.0, 0.1, 0.5


class Gathering:
    def __init__(self, context: TransferContext, sessions: Sessions) -> None:
        self._context = context
        self._sessions = sessions
        self._warned = False
        self._told_at, self._told_peers = -inf, 0

    @property
    def _counts_heads(self) -> bool:
        """A daemon's list of hosts says who may come, and one of them is always switched off."""
        policy = self._context.policy
        return bool(policy.receivers or (policy.hosts and not policy.standing))

    def all_here(self, now: float) -> bool:
        """Someone must have joined."""
        context, sessions = self._context, self._sessions
        census, patience = context.census, context.policy.patience
        if census.expected and census.complete():
            return True
        if self._counts_heads:  # those who wait for a place can join only after the start
            return sessions.crowded(now)
        if now - next(iter(census.peers)).joined_at >= patience.all_joins:
            return True
        if context.policy.unicast and now - context.began < patience.unicast_joins:
            return False
        quiet = patience.next_join + max((each.table.gap for each in sessions), default=0.0)
        return now - max(census.last_join, sessions.opened_at) >= quiet and not sessions.opening

    def report(self, now: float, *, endless: bool) -> None:
        """`endless` if it stays up until someone joins."""
        context = self._context
        census, policy, waited = context.census, context.policy, now - context.began
        period = _WAITING_PERIOD if self._told_peers == len(census.peers) else _AFTER_JOIN
        left = max(0.0, policy.wait - waited) if census.peers or not endless else None
        due = waited >= _WAITING_AFTER and now - self._told_at >= period
        due &= self._counts_heads or not census.peers  # else the start is a moment away
        if due and (left is not None or self._told_at == -inf):
            self._told_at, self._told_peers = now, len(census.peers)
            context.emit(Waiting(census.headcount(), census.expected, left, census.missing()))
        if not census.peers and waited >= _LONELY_AFTER and not self._warned:
            self._warned = True
            message = (
                f"no receiver has joined{policy.where} yet. If they are on another network, "
                "name it with --interface; otherwise idnc-recv's own messages will say why"
            )
            context.emit(Notice("no_receivers", message))
