"""Keeps a receiver's memberships in step with the host's interfaces."""

import socket
from collections.abc import Callable, Sequence
from contextlib import suppress
from math import inf

from idnc_net.errors import UsageError, describe
from idnc_net.events import Event, Listening, Notice
from idnc_net.net.direct import Direct
from idnc_net.net.interfaces import IPAddress, listening_interfaces, named_interface
from idnc_net.net.sockets import Membership

_RESCAN_PERIOD = 2.0
# A switch may have forgotten us. Joining again is cheap, but not free for the switch.
_RENEW_AFTER_TRAFFIC, _RENEW_PERIOD = 2.0, 10.0
_NO_SENDER_AFTER = 8.0


class Listeners:
    def __init__(
        self,
        group: IPAddress,
        port: int,
        interface: str | Sequence[str] | None,
        source: IPAddress | None,
        buffer_size: int,
        emit: Callable[[Event], None],
    ) -> None:
        self._group, self._port, self._source = group, port, source
        # By name from here on, so that a change of address does not lose it.
        wanted = [interface] if isinstance(interface, str) else interface or ()
        self._interfaces = [named_interface(group, each).name for each in wanted]
        self.direct: Direct | None = None
        self._buffer_size = buffer_size
        self._emit = emit
        self._memberships: dict[tuple[str, int], Membership] = {}
        self._began: float | None = None
        self._scanned_at = self._renewed_at = -inf
        self._told_silence = False

    def sockets(self) -> list[socket.socket]:
        direct = self.direct.sockets() if self.direct else []
        return [membership.socket for membership in self._memberships.values()] + direct

    @property
    def deadline(self) -> float:
        return -inf if self.direct and self.direct.news else self._scanned_at + _RESCAN_PERIOD

    def tend(self, heard_at: float | None, now: float) -> None:
        """Call at the deadline, while the event loop watches none of the sockets."""
        first, self._scanned_at = self._began is None, now
        if self._began is None:
            self._began = self._renewed_at = now
        before = list(self._memberships)
        self._rescan(first)
        if self.direct:
            self.direct.tend(now)
        names = tuple(name for name, _ in self._memberships)
        if first or list(self._memberships) != before:
            self._emit(Listening(str(self._group), self._port, names))
        silence = now - (heard_at or self._began)
        if silence > _RENEW_AFTER_TRAFFIC and (
            (heard_at or -inf) > self._renewed_at or now - self._renewed_at > _RENEW_PERIOD
        ):
            self._renewed_at = now
            for membership in self._memberships.values():
                with suppress(OSError):
                    membership.renew()
        if heard_at is None and silence >= _NO_SENDER_AFTER - 0.1 and not self._told_silence:
            self._told_silence = True
            message = (
                f"no sender heard yet on {', '.join(names) or 'any interface (none is up)'} "
                f"(group {self._group}, UDP port {self._port}). If one is running, check its "
                "--group, --interface and --ttl, this host's firewall, and IGMP snooping"
            )
            if self.direct:
                message = (
                    f"{self.direct.host} has not answered yet, on UDP port {self.direct.ports[0]}. "
                    "If a sender is running there, check that it has --unicast and the same "
                    "--key-file, and that its firewall lets that port in"
                )
            self._emit(Notice("no_sender", message))

    def _rescan(self, first: bool) -> None:
        try:
            found = listening_interfaces(self._group, self._interfaces)
        except OSError:
            return  # out of descriptors or memory; the next scan will tell
        current = {(interface.name, interface.index): interface for interface in found}
        for key in self._memberships.keys() - current.keys():
            self._memberships.pop(key).socket.close()
        problem = None
        for key, interface in current.items():
            try:
                if key not in self._memberships:
                    self._memberships[key] = Membership(
                        self._group, self._port, interface, self._source, self._buffer_size
                    )
            except OSError as error:
                problem = f"cannot listen on {interface.name}, port {self._port}: {describe(error)}"
        if first and problem and not (self._memberships or self.direct):
            raise UsageError(problem)

    def close(self) -> None:
        if self.direct:
            self.direct.close()
        while self._memberships:
            self._memberships.popitem()[1].socket.close()
