"""The argument parser of every command: one-line mistakes, suggestions and shell completion."""

import argparse
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NoReturn

from idnc_net import __version__
from idnc_net.errors import UsageError
from idnc_net.kernels import kernels

# The placeholders in --help say what a shell should offer.
_FILES = ("FILE", "DISK", "PATH", "PROGRAM", "MATRIX.csv")
_FOLDERS = ("DIR",)
_ANY_WIDTH = 80  # for text that is never shown


def nearest(word: str, known: Iterable[str]) -> str | None:
    """What a mistyped or abbreviated word was probably meant to be."""
    import difflib

    names = {name.lstrip("-"): name for name in known}
    word = word.lstrip("-").lower().replace("_", "-")
    longer = [name for name in names if name.startswith(word)] if word[1:] else []
    near = difflib.get_close_matches(word, longer or names, 1, 0 if longer else 0.75)
    return names[near[0]] if near else None


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, and keeps the layout of the examples in --help."""

    def __init__(self, **options: Any) -> None:
        # argparse makes a formatter for each option, and is slow to find the terminal's width.
        options["formatter_class"] = partial(argparse.HelpFormatter, width=_ANY_WIDTH)
        # An abbreviation that works today would break when a later flag shares its prefix.
        super().__init__(allow_abbrev=False, **options)
        self.register("action", "version", _Version)
        if " " not in self.prog:  # not a subcommand
            self.add_argument(
                "--completion",
                action=_Completion,
                choices=("bash", "zsh", "fish"),
                default=argparse.SUPPRESS,
                help="print this shell's completion script",
            )

    def format_help(self) -> str:
        self.formatter_class = argparse.RawDescriptionHelpFormatter
        return super().format_help()

    def error(self, message: str) -> NoReturn:
        raise UsageError(message)

    def family(self, words: Sequence[str] | None = None) -> Iterator["Parser"]:
        """This parser and its subcommands: all of them, or those that `words` name."""
        yield self
        for action in self._actions:
            if isinstance(action, argparse._SubParsersAction):
                for name, parser in action.choices.items():
                    if words is None or name in words:
                        yield from parser.family(words)

    def parse_args(self, args: Sequence[str] | None = None) -> argparse.Namespace:  # type: ignore[override]
        words, literal = self._split(args)
        return super().parse_args([*words, "--", *literal] if literal else words)

    def parse_mixed(self, args: Sequence[str] | None) -> argparse.Namespace:
        """Options may stand between the `paths`. argparse's own way to allow that loses `--`."""
        words, literal = self._split(args)
        arguments = self.parse_intermixed_args(words)
        if hasattr(arguments, "paths"):
            arguments.paths += literal
        elif literal:
            self.error(f"unrecognized arguments: {' '.join(literal)}")
        return arguments

    def _split(self, args: Sequence[str] | None) -> tuple[list[str], list[str]]:
        """What precedes `--`, with each dashed value tied to its option, and what follows it."""
        given = list(sys.argv[1:] if args is None else args)
        end = given.index("--") if "--" in given else len(given)
        known = {
            flag: action
            for parser in self.family(given[:end])
            for flag, action in parser._option_string_actions.items()
        }
        words: list[str] = []
        for word in given[:end]:
            if word[:1] == "-" and word[1:] and word.partition("=")[0] not in known:
                if words and words[-1] in known and known[words[-1]].nargs is None:
                    word = f"{known[words.pop()].option_strings[-1]}={word}"
                elif not self._is_short_options(word, known):
                    self._refuse(word, known)
            words.append(word)
        return words, given[end + 1 :]

    @staticmethod
    def _is_short_options(word: str, known: dict[str, argparse.Action]) -> bool:
        """Such as `-vq` or `-oDIR`, but not `-once`. Numbers and phrases pass as paths."""
        if f"-{word}" in known:
            return False
        for letter in word[1:]:
            if f"-{letter}" not in known:
                return " " in word or word[1:].replace(".", "", 1).isdigit()
            if known[f"-{letter}"].nargs is None:
                break
        return True

    def _refuse(self, word: str, known: Iterable[str]) -> NoReturn:
        flag = word.partition("=")[0]
        if os.path.lexists(word):
            hint = "to name that file, put -- before it"
        elif near := nearest(flag, known):
            hint = f"did you mean {near}?"
        else:
            hint = "--help lists them"
        self.error(f"unrecognized option {flag}; {hint}")


class _Version(argparse._VersionAction):
    """The release, and on a second line which kernels are compiled."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        found, lists = kernels(), []
        for label, wanted in (("compiled kernels", True), ("not compiled", False)):
            if names := [name for name, compiled in found.items() if compiled == wanted]:
                lists.append(f"{label}: {', '.join(sorted(names))}")
        print(f"{parser.prog} {__version__}", "; ".join(lists), sep="\n")
        parser.exit()


class _Completion(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, shell: Any, option_string: Any = None) -> None:
        import shtab

        for action in (action for each in parser.family() for action in each._actions):
            if action.metavar in _FILES or action.dest == "scenario":
                action.complete = shtab.FILE
            elif action.metavar in _FOLDERS:
                action.complete = shtab.DIRECTORY
            elif shell == "zsh" and action.metavar:  # it would run what follows a colon
                action.metavar = action.metavar.replace(":", r"\:")
        print(shtab.complete(parser, shell))
        parser.exit()
