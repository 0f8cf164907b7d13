"""Reads a scenario file into the runs that it describes. Every complaint names its key."""

import copy
import difflib
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from idnc_net.errors import UsageError
from idnc_net.testbed import values
from idnc_net.testbed.scenario import (
    FORMAT,
    SENDER,
    Data,
    Fault,
    Link,
    Network,
    Receiver,
    Scenario,
    Sender,
    receiver_names,
)

# A Linux bridge has 1,023 ports, and the testbed needs a few for itself.
MAX_RECEIVERS = 1000
# A run takes a second or more, so a larger sweep is a mistake.
MAX_POINTS = 10_000

Table = dict[str, Any]
Checks = Mapping[str, Callable[[object], Any]]

# From IPv4's smallest datagram that every host must take, to the usual jumbo frame.
_mtu = values.whole(576, 9000)
_LINK: Checks = {
    "loss": values.share,
    "loss_burst": values.burst,
    "rate": values.rate,
    "queue": values.period,
    "delay": values.seconds,
    "jitter": values.seconds,
}
TOP: Checks = {
    "repeats": values.whole(1, 1000),
    "seed": values.whole(0, 2**32),
    "time_limit": values.period,
}
SECTIONS: Mapping[str, Checks] = {
    "data": {
        "size": values.size,
        "files": values.whole(1, 1_000_000),
        "path": values.text,
        "previous": values.text,
        "versions": values.whole(0, 100_000),
        "every": values.period,
    },
    "network": {
        **_LINK,
        "mtu": _mtu,
        "ipv6": values.switch,
        "full_size_only": values.switch,
        "tcp": values.choice("", "cubic", "reno", "bbr"),
    },
    "sender": {
        "rate": values.rate,
        "key": values.text,
        "scheduler": values.text,
        "generation": values.whole(1, 2**32),  # the sender knows its own limit
        "args": values.words,
    },
    "receivers": {
        **_LINK,
        "count": values.whole(1, MAX_RECEIVERS),
        "feedback_loss": values.share,
        "loss_trace": values.text,
        "path_mtu": _mtu,
        "holds": values.share,
        "only": values.texts,
        "key": values.text,
        "unprivileged": values.switch,
        "args": values.words,
    },
    "faults": {
        "action": values.choice("kill", "pause", "link_down", "start"),
        "host": values.text,
        "at": values.moment,
        "duration": values.seconds,
        "every": values.period,
    },
}
_REPEATED = ("receivers", "faults")


@dataclass(frozen=True)
class Point:
    """One combination of the swept values."""

    settings: Table
    scenario: Scenario


@dataclass(frozen=True)
class Experiment:
    points: list[Point]
    repeats: int


def parse(document: Table, overrides: Mapping[str, object] | None = None) -> Experiment:
    """`overrides` maps dotted keys to values that replace the file's, swept ones included."""
    document = copy.deepcopy(document)
    version = document.pop("format", None)
    if version is None:
        raise UsageError(f"format: missing; begin the file with `format = {FORMAT}`")
    if str(version) != str(FORMAT):
        raise UsageError(f"format: this release reads format {FORMAT}, not {version!r}")
    sweep = dict(_sweeps(_table(document.pop("sweep", {}), "sweep"), ""))
    _normalise(document)
    for key, value in (overrides or {}).items():
        sweep.pop(key, None)
        _assign(document, key, value)
    repeats = _checked({"repeats": document.pop("repeats", 1)}, TOP, "")["repeats"]
    if math.prod(map(len, sweep.values())) > MAX_POINTS:
        raise UsageError(f"sweep: more than {MAX_POINTS} combinations")
    points = []
    for combination in itertools.product(*sweep.values()):
        settings = dict(zip(sweep, combination, strict=True))
        variant = copy.deepcopy(document)
        for key, value in settings.items():
            try:
                _assign(variant, key, value)
            except UsageError as error:
                raise UsageError(f"sweep.{error}") from None
        points.append(Point(settings, _scenario(variant)))
    return Experiment(points, repeats)


def _table(value: object, name: str) -> Table:
    if not isinstance(value, dict):
        raise UsageError(f"{name}: must be a table, as in [{name}]")
    return value


def _normalise(document: Table) -> None:
    """Make every section present, and the repeated ones lists."""
    for name in SECTIONS:
        if name in _REPEATED:
            found = document.get(name, [])
            tables = found if isinstance(found, list) else [found]
            document[name] = [_table(table, name) for table in tables]
        else:
            document[name] = _table(document.get(name, {}), name)


def _sweeps(table: Table, prefix: str) -> Iterator[tuple[str, list[object]]]:
    """TOML nests a dotted key unless it is quoted; both spellings mean the same here."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _sweeps(value, f"{prefix}{key}.")
        elif prefix + key == "repeats":
            raise UsageError("sweep.repeats: cannot be swept")
        elif isinstance(value, list) and value:
            yield prefix + key, value
        else:
            raise UsageError(f"sweep.{prefix}{key}: must be a list of one or more values")


def _assign(document: Table, dotted: str, value: object) -> None:
    section, _, key = dotted.partition(".")
    if section not in SECTIONS:
        _checked({dotted: value}, TOP, "")
        document[dotted] = value
        return
    tables = document[section] if section in _REPEATED else [document[section]]
    number, dot, rest = key.partition(".")
    if dot and section in _REPEATED:
        tables = [table for index, table in enumerate(tables, 1) if str(index) == number]
        key = rest
    if not tables:
        raise UsageError(f"{dotted}: there is no such [[{section}]] table")
    _checked({key: value}, SECTIONS[section], dotted.removesuffix(key))
    for table in tables:
        table[key] = value


def _checked(table: Table, checks: Checks, prefix: str) -> Table:
    result = {}
    for key, value in table.items():
        if key not in checks:
            known = [*checks] if prefix else [*checks, *SECTIONS, "sweep"]
            close = difflib.get_close_matches(key.lower(), known, 1)
            hint = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}"
            raise UsageError(f"{prefix}{key}: unknown key; {hint}")
        try:
            result[key] = checks[key](value)
        except UsageError as error:
            raise UsageError(f"{prefix}{key}: {error}") from None
    return result


def _scenario(document: Table) -> Scenario:
    top = _checked({k: v for k, v in document.items() if k not in SECTIONS}, TOP, "")
    data, network, sender = (
        _checked(document[name], SECTIONS[name], f"{name}.")
        for name in ("data", "network", "sender")
    )
    if data.get("path") and (clash := data.keys() & {"size", "files"}):
        raise UsageError(f"data.{min(clash)}: does not go with data.path, which is sent as it is")
    if data.get("versions") and data.get("files", 1) < 2:
        raise UsageError("data.versions: needs a folder of noise, so set data.files to 2 or more")
    receivers = _receivers(document["receivers"])
    return Scenario(
        data=Data(**data),
        network=_network(network),
        sender=Sender(**sender),
        receivers=receivers,
        faults=_faults(document["faults"], receiver_names(len(receivers))),
        **top,
    )


def _check_link(link: Link, prefix: str) -> None:
    if link.jitter > link.delay:
        raise UsageError(f"{prefix}jitter: cannot be larger than the delay")
    # Bursts are at least one packet apart, which bounds the loss that they can add up to.
    most = link.loss_burst / (link.loss_burst + 1)
    if link.loss_burst > 1 and most < link.loss < 1:
        raise UsageError(f"{prefix}loss_burst: bursts this short lose at most {most:.0%}")


def _network(table: Table) -> Network:
    network = Network(**table)
    _check_link(network, "network.")
    if network.tcp and network.rate is None:
        raise UsageError("network.tcp: needs network.rate, the bottleneck to compete for")
    if network.ipv6 and network.mtu < 1280:
        raise UsageError("network.mtu: IPv6 needs at least 1280")
    return network


def _receivers(tables: list[Table]) -> tuple[Receiver, ...]:
    receivers: list[Receiver] = []
    for number, table in enumerate(tables, 1):
        prefix = f"receivers.{number}."
        fields = _checked(table, SECTIONS["receivers"], prefix)
        count = fields.pop("count", 1)
        receiver = Receiver(**fields)
        _check_link(receiver, prefix)
        receivers += [receiver] * count
    if not receivers:
        raise UsageError("receivers: missing; add a [[receivers]] table")
    if len(receivers) > MAX_RECEIVERS:
        raise UsageError(f"receivers: more than {MAX_RECEIVERS} in all")
    return tuple(receivers)


def _faults(tables: list[Table], receivers: list[str]) -> tuple[Fault, ...]:
    faults: list[Fault] = []
    for number, table in enumerate(tables, 1):
        prefix = f"faults.{number}."
        fields = _checked(table, SECTIONS["faults"], prefix)
        for key in ("action", "host", "at"):
            if key not in fields:
                raise UsageError(f"{prefix}{key}: missing")
        fault = Fault(**fields)
        if fault.host not in (SENDER, *receivers):
            raise UsageError(
                f"{prefix}host: {fault.host!r} is not sender or one of r1 to {receivers[-1]}"
            )
        if fault.action == "start":
            if fault.host == SENDER:
                raise UsageError(f"{prefix}host: the clock starts with the sender; name a receiver")
            if fault.duration is not None:
                raise UsageError(f"{prefix}duration: a late start has none")
        if fault.every is not None and (fault.duration is None or fault.duration >= fault.every):
            raise UsageError(f"{prefix}every: needs a duration that is shorter")
        faults.append(fault)
    if {fault.host for fault in faults if fault.action == "start"} == set(receivers):
        raise UsageError("faults: every receiver starts late; one must be there from the start")
    return tuple(faults)
