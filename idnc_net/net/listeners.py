"""Keeps a receiver's memberships in step with the host's interfaces."""

import logging
import socket
from collections.abc import Callable, Sequence
from contextlib import suppress
from math import inf

from idnc_net.errors import UsageError
from idnc_net.events import Event, Listening, Notice
from idnc_net.net import netlink
from idnc_net.net.direct import Direct
from idnc_net.net.interfaces import (
    IPAddress,
    family_of,
    listening_interfaces,
    named_interface,
    unusable_interfaces,
)
from idnc_net.net.memberships import Memberships

# Ticks lie on multiples of this, on a clock that all of a host's receivers share. So they leave
# the group at the same moment, and only then does the kernel report their return.
_TICK = 2.0
_STAY_OUT = 0.05
# A switch may have forgotten us. Joining again is cheap, but not free for the switch: so after a
# tick of silence it is done twice, and then at every fifth tick.
_EARLY_RENEWALS, _TICKS_A_RENEWAL = 2, 5
_NO_SENDER_AFTER = 8.0
_NAMES_SHOWN = 10

_log = logging.getLogger(__name__)


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMES_SHOWN:,} more" if names[_NAMES_SHOWN:] else ""
    return ", ".join(names[:_NAMES_SHOWN]) + more


class Listeners:
    def __init__(
        self,
        group: IPAddress,
        port: int,
        interface: str | Sequence[str] | None,
        source: IPAddress | None,
        buffer_size: int,
        emit: Callable[[Event], None],
        *,
        one_way: bool = False,
    ) -> None:
        self.direct: Direct | None = None
        self._group, self._port, self._emit, self._one_way = group, port, emit, one_way
        # By name from here on, so that a change of address does not lose it.
        wanted = [interface] if isinstance(interface, str) else interface or ()
        self._wanted = [named_interface(group, each).name for each in wanted]
        self._memberships = Memberships(group, port, source, buffer_size, bool(wanted))
        self._changes = netlink.LinkChanges(family_of(group))
        self._problems: dict[str, str] = {}
        self._stale = True
        self._began: float | None = None
        self._tick = -inf
        self._rejoin_at = self._complain_at = inf

    def sockets(self) -> list[socket.socket]:
        return self._memberships.sockets() + (self.direct.sockets() if self.direct else [])

    @property
    def deadline(self) -> float:
        if self.direct and self.direct.news:
            return -inf
        return min((self._tick + 1) * _TICK, self._rejoin_at, self._complain_at)

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(each.name for _, each in sorted(self._memberships.joined.items()))

    def tend(self, heard_at: float | None, now: float) -> None:
        """Call at the deadline, while the event loop watches none of the sockets."""
        first = self._began is None
        if self._began is None:
            self._began, self._complain_at = now, now + _NO_SENDER_AFTER
        if now >= self._rejoin_at:
            self._rejoin_at = inf
            self._memberships.rejoin()
        if now // _TICK > self._tick:
            self._tick = now // _TICK
            self._follow_interfaces(first)
            self._renew(now - (heard_at or self._began), heard_at is not None, now)
        if self.direct:
            self.direct.tend(now)
        if now >= self._complain_at:
            self._complain_at = inf
            if heard_at is None:
                self._emit(Notice("no_sender", self._explain_silence()))

    def _follow_interfaces(self, first: bool) -> None:
        before, problems = self._names, self._problems
        retry = bool(problems) and self._tick % _TICKS_A_RENEWAL == 0
        self._stale = self._changes.happened() or self._stale or retry
        with suppress(OSError):  # out of descriptors or memory; the next tick tries again
            if self._stale:
                found = listening_interfaces(self._group, self._wanted, one_way=self._one_way)
                self._problems, self._stale = self._memberships.follow(found), False
        if first and self._problems and not (self._names or self.direct):
            raise UsageError(self._explain_problems())
        if first or self._names != before:
            self._emit(Listening(str(self._group), self._port, self._names))
        if self._problems and not problems:
            self._emit(Notice("not_listening", self._explain_problems()))

    def _renew(self, silence: float, heard: bool, now: float) -> None:
        early = heard and silence <= (1 + _EARLY_RENEWALS) * _TICK
        if silence > _TICK and (early or self._tick % _TICKS_A_RENEWAL == 0):
            _log.debug("joining the group again, after %.0f s of silence", silence)
            # What a one-way sender sent while we stayed out could not be asked for.
            if self._memberships.renew(may_wait=not self._one_way):
                self._rejoin_at = now + _STAY_OUT

    def _explain_problems(self) -> str:
        cause = next(iter(self._problems.values()))
        return f"cannot listen on {_some(list(self._problems))}, port {self._port}: {cause}"

    def _explain_silence(self) -> str:
        if self.direct:
            return (
                f"{self.direct.host} has not answered yet, on UDP port {self.direct.ports[0]}. "
                "If a sender is running there, check that it has --unicast and the same "
                "--key-file, and that its firewall lets that port in"
            )
        unused = []
        with suppress(OSError):
            found = unusable_interfaces(self._group, self._wanted)
            unused = [f"{name} {why}" for name, why in found.items() if name not in self._names]
        return (
            f"no sender heard yet on {_some(self._names) or 'any interface'} "
            f"(group {self._group}, UDP port {self._port}{'; ' * bool(unused)}{_some(unused)}). "
            "If one is running, check its --group, --interface and --ttl, this host's firewall, "
            "and IGMP snooping"
        )

    def close(self) -> None:
        if self.direct:
            self.direct.close()
        self._memberships.close()
        self._changes.close()
