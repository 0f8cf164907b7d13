"""`--exclude` patterns, read as rsync reads them. Receivers apply the sender's to `--delete`."""

import re
import string
from collections.abc import Iterator, Sequence
from typing import Self

# Matching takes time in proportion to this, and receivers get their patterns from the network.
MAX_PATTERN_BYTES = 64 << 10
_SLASH = ord("/")
_ANY = frozenset(range(256))
_IN_A_NAME = _ANY - {_SLASH}
# Compiled on first use, which most runs never come to.
_TOKEN = rb"(?s)\*+|\[[!^]?+\]?+(?:\[:[a-z]+:\]|\\.|[^\]])*+\]?|\\.|."
_MEMBER = rb"(?s)\[:([a-z]+):\]|\\?(.)(?:-\\?(.))?"
_WILD = rb"[*?[]"
_GRAPHIC = string.ascii_letters + string.digits + string.punctuation
_CLASSES = {
    b"alnum": string.ascii_letters + string.digits,
    b"alpha": string.ascii_letters,
    b"blank": " \t",
    b"cntrl": "".join(map(chr, [*range(32), 127])),
    b"digit": string.digits,
    b"graph": _GRAPHIC,
    b"lower": string.ascii_lowercase,
    b"print": _GRAPHIC + " ",
    b"punct": string.punctuation,
    b"space": string.whitespace,
    b"upper": string.ascii_uppercase,
    b"xdigit": string.hexdigits,
}


def _bracket(token: bytes) -> frozenset[int]:
    negated = token[1:2] in (b"!", b"^")
    inside = token[1 + negated : -1]
    if not inside or not token.endswith(b"]"):
        raise ValueError("has a [ without its ]")
    members: set[int] = set()
    for name, low, high in re.findall(_MEMBER, inside):
        if name and name not in _CLASSES:
            raise ValueError(f"has the unknown class [:{name.decode()}:]")
        members.update(_CLASSES[name].encode() if name else range(low[0], (high or low)[0] + 1))
    return _IN_A_NAME - members if negated else _IN_A_NAME & members


def _tokens(pattern: bytes) -> Iterator[tuple[frozenset[int], bool]]:
    """The bytes that each part matches, and whether it repeats."""
    if not re.search(_WILD, pattern):  # only then is a backslash an ordinary character
        pattern = pattern.replace(b"\\", b"\\\\")
    for token in re.findall(_TOKEN, pattern):
        if token.startswith(b"*"):
            yield _IN_A_NAME if token == b"*" else _ANY, True
        elif token.startswith(b"["):
            yield _bracket(token), False
        else:
            yield _IN_A_NAME if token == b"?" else frozenset(token[-1:]), False


def _unlike_rsync(pattern: bytes) -> str:
    if pattern.startswith((b"- ", b"+ ")) or pattern == b"!":
        escaped = f"[{chr(pattern[0])}]".replace("[!]", "[\\!]")
        return f"is a filter rule to rsync: leave out the sign, or write it as {escaped}"
    if b"//" in pattern:
        return "has two slashes in a row"
    if re.search(rb"\A/?\*{3,}/|\A/\*{3}\Z|\*{3}/\Z", pattern):
        return "has *** other than after a folder's name, at the end"
    tokens = re.findall(_TOKEN, pattern.rstrip(b"/")) if re.search(_WILD, pattern) else []
    if tokens[-1:] == [b"\\"]:
        return "ends in a backslash that escapes nothing"
    for token in (token for token in tokens if token.startswith(b"[")):
        if b"/" in token:
            return "has a / inside [ ]"
        members = re.findall(_MEMBER, token[1 + (token[1:2] in b"!^") : -1])
        if any(high and high < low for _, low, high in members):
            return "has a range that runs backwards"
        if re.search(rb"\[:(?![a-z]+:\])[^\]]*:\]|-\[:", token[1:]):
            return "has a class that is unknown, or ends a range"
    return ""


def _refusal(pattern: bytes, problem: str) -> ValueError:
    return ValueError(f"the exclude pattern {repr(pattern[:80])[1:]} {problem}")


class Excludes:
    """One automaton with a bit for each position in each pattern, so nothing backtracks."""

    def __init__(self, patterns: Sequence[bytes] = ()) -> None:
        """Raises ValueError, with the words for a message."""
        if sum(len(pattern) + 1 for pattern in patterns) > MAX_PATTERN_BYTES:
            raise ValueError(f"the exclude patterns are longer than {MAX_PATTERN_BYTES >> 10} KiB")
        self.patterns = tuple(patterns)
        self._advance, self._repeat = [0] * 256, [0] * 256
        self._anchored = self._floating = self._ends = self._folder_ends = 0
        self._next_bit = 1
        for pattern in patterns:
            try:
                self._add(pattern)
            except ValueError as error:
                raise _refusal(pattern, str(error)) from None

    @classmethod
    def from_user(cls, patterns: Sequence[bytes]) -> Self:
        """It also refuses what rsync would read otherwise. Older senders may still send such."""
        excludes = cls(patterns)
        for pattern in patterns:
            if problem := _unlike_rsync(pattern):
                raise _refusal(pattern, problem)
        return excludes

    def _add(self, pattern: bytes) -> None:
        if pattern.endswith(b"/***"):
            pattern = pattern[:-3]  # leaving out a folder leaves out its contents
        bit = self._next_bit
        if pattern.startswith(b"/"):
            self._anchored |= bit
        else:
            self._floating |= bit
        for members, repeats in _tokens(pattern.strip(b"/").removeprefix(b"**/")):
            table = self._repeat if repeats else self._advance
            for byte in members:
                table[byte] |= bit
            bit <<= not repeats
        if pattern.lstrip(b"/").startswith(b"**/"):
            self._floating |= self._next_bit
        self._folder_ends |= bit
        if not pattern.endswith(b"/"):
            self._ends |= bit
        self._next_bit = bit << 1

    def matches(self, path: bytes, folder: bool) -> bool:
        """A leading / stands for the output folder, and also for the folder that is sent."""
        if not self.patterns:
            return False
        advance, repeat = self._advance, self._repeat
        state = starts = self._floating | self._anchored
        for byte in path:
            state = (state & advance[byte]) << 1 | state & repeat[byte]
            if byte == _SLASH:
                state, starts = state | starts, self._floating
        return bool(state & (self._folder_ends if folder else self._ends))
