"""The hosts that must get a transfer: reading their list, and finding receivers on it."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from ipaddress import ip_address

from idnc_net.errors import UsageError
from idnc_net.text import printable

# Compiled on first use, which most runs never come to.
_NAME = r"\w[\w.-]{0,252}"
_NUMBERS = r"[0-9]+(\.[0-9]+){3}"
_ZONED = r"(?a)[^%]+(%[\w.-]{1,15}\]?)?"
_SHOWN_CHARACTERS = 60


def _address(text: str) -> str | None:
    try:
        return str(ip_address(text.removeprefix("[").removesuffix("]").partition("%")[0]))
    except ValueError:
        return None


def _canonical(host: str) -> str:
    return _address(host) or host.casefold().removesuffix(".")


def parse_hosts(text: str, label: str) -> tuple[str, ...]:
    """One name or address a line, each once, spelt as in the file. `#` starts a comment."""
    hosts: dict[str, str] = {}
    for number, line in enumerate(text.split("\n"), 1):
        # Joining files leaves their byte-order marks inside, and an old editor ends with Ctrl-Z.
        host = line.partition("#")[0].replace("\ufeff", "").replace("\x1a", "").strip()
        if not host:
            continue
        name = re.fullmatch(_NAME, host) and not re.fullmatch(_NUMBERS, host)
        if not (name or (_address(host) and re.fullmatch(_ZONED, host))):
            shown = printable(host[:_SHOWN_CHARACTERS])
            raise UsageError(f"{label}, line {number}: '{shown}' is not one host name or address")
        hosts.setdefault(_canonical(host), host)
    if not hosts:
        raise UsageError(f"{label} lists no host")
    return tuple(hosts.values())


class HostList:
    def __init__(self, hosts: Sequence[str]) -> None:
        self._spelling = {_canonical(host): host for host in hosts}
        # The first part of each full name. Its dot keeps it apart from a listed short name.
        self._short = {
            host: host.partition(".")[0] + "."
            for host in self._spelling
            if "." in host and not _address(host)
        }
        self._shortened = set(self._short.values())

    def __len__(self) -> int:
        return len(self._spelling)

    def claims(self, name: str, address: str) -> frozenset[str]:
        """The ways in which a receiver is on the list. A name cannot stand in for an address."""
        found = {_canonical(address)} & self._spelling.keys()
        if not _address(name):
            name = _canonical(name)
            found |= {name, name.partition(".")[0]} & self._spelling.keys()
            found |= {name + "."} & self._shortened
        return frozenset(found)

    def missing(self, claims: Iterable[frozenset[str]]) -> tuple[str, ...]:
        """Given each machine's claims. A short name answers for one of its full names only."""
        counts = Counter(claim for each in claims for claim in each)
        absent = [host for host in self._spelling if host not in counts]
        sought = Counter(self._short[host] for host in absent if host in self._short)
        return tuple(
            self._spelling[host]
            for host in absent
            if host not in self._short or counts[self._short[host]] < sought[self._short[host]]
        )
