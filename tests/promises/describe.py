"""Prints the public interface of whichever release Python imports, as JSON."""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re
from importlib.util import find_spec

import idnc_net
from idnc_net.coding import schedulers, state
from idnc_net.options import ReceiveOptions, SendOptions
from idnc_net.testbed import lan, process, results, scenario

COMMANDS = ("send", "recv", "sim run", "sim figures", "sim explain", "testbed run", "testbed clean")
if find_spec("idnc_net.cli.key"):
    COMMANDS += ("key new", "key show")


def parameters(function):
    """Each parameter's name, kind and default."""
    with contextlib.suppress(ValueError, TypeError):  # built in, or not callable
        return [
            [p.name, p.kind.name, None if p.default is p.empty else simple(p.default)]
            for p in inspect.signature(function).parameters.values()
        ]
    return []


def simple(value):
    return repr(value) if isinstance(value, int | float | str | tuple | None) else "an object"


def flags(command):
    program, *words = command.split()
    with contextlib.redirect_stdout(io.StringIO()) as usage, contextlib.suppress(SystemExit):
        importlib.import_module(f"idnc_net.cli.{program}").main([*words, "--help"])
    return re.findall(r"(?<![\w-])--?[a-z][a-z-]*", usage.getvalue())


public = [getattr(idnc_net, name) for name in idnc_net.__all__]
public += [SendOptions, ReceiveOptions]  # the keywords of send, watch and receive
public += [state.State, schedulers.make_scheduler, lan.Lan, process.Process]
public += [scenario.Receiver, scenario.Network]
calls, names = {}, {"__all__": idnc_net.__all__, "schedulers": schedulers.NAMES}
for thing in public:
    title = f"testbed's {thing.__name__}" if "testbed" in thing.__module__ else thing.__name__
    calls[title] = parameters(thing)
    if inspect.isclass(thing):
        members = [name for name in dir(thing) if not name.startswith("_")]
        names[f"bases of {title}"] = [base.__name__ for base in thing.__mro__]
        if thing not in (SendOptions, ReceiveOptions):
            for name, method in inspect.getmembers(thing, inspect.isfunction):
                if name in members:
                    calls[f"{title}.{name}"] = parameters(method)
            names[f"members of {title}"] = members
    if kind := getattr(thing, "kind", None):
        names[f"kind of {title}"] = [kind]
for thing in (results.Result, results.ReceiverResult, results.Notice, results.AppliedFault):
    names[f"result keys of {thing.__name__}"] = [field.name for field in dataclasses.fields(thing)]
names["cells"] = [f"{n}={getattr(state, n)}" for n in ("HAS", "WANTS", "LACKS", "IN_FLIGHT")]
names |= {f"flags of {command}": flags(command) for command in COMMANDS}
print(json.dumps({"calls": calls, "names": names}))
