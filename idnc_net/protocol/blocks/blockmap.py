"""A receiver's state for every block, in memory that follows its losses and not the file's size."""

from collections.abc import Callable
from typing import TypeVar

from idnc_net.protocol.blocks.runs import find_runs

HAS, WANTS, LACKS, CLOSED = 0, 1, 2, 3  # LACKS: not held, not wanted. CLOSED: cannot say yet.
T = TypeVar("T")

# A page with one state costs a byte, any other 16 KiB. A transfer has only a few of the others.
_SHIFT = 14
_PAGE = 1 << _SHIFT
_MIXED = 4
_UNIFORM = [bytes((state,)) * _PAGE for state in range(4)]


class BlockMap:
    """Every block starts as CLOSED."""

    def __init__(self) -> None:
        self._summary = bytearray()
        self._mixed: dict[int, bytearray] = {}

    def _page(self, number: int) -> bytes | bytearray:
        page = self._mixed.get(number)
        if page is not None:
            return page
        return _UNIFORM[self._summary[number] if number < len(self._summary) else CLOSED]

    def get(self, block: int) -> int:
        return self._page(block >> _SHIFT)[block & (_PAGE - 1)]

    def states(self, start: int, count: int) -> bytes | bytearray:
        """The states of up to a page of blocks, a byte each."""
        number, offset = start >> _SHIFT, start & (_PAGE - 1)
        states = self._page(number)[offset : offset + count]
        if len(states) < count:
            return states + self._page(number + 1)[: count - len(states)]
        return states

    def fill(self, start: int, end: int, state: int) -> None:
        uniform = _UNIFORM[state]
        while start < end:
            number, offset = start >> _SHIFT, start & (_PAGE - 1)
            count = min(end - start, _PAGE - offset)
            start += count
            if number >= len(self._summary):
                self._summary += bytes((CLOSED,)) * (number + 1 - len(self._summary))
            if count < _PAGE:
                page = self._unfold(number)
                page[offset : offset + count] = uniform[:count]
                if page[-1] != state or page != uniform:
                    continue
            self._fold(number, state)

    def change(self, start: int, edit: Callable[[bytearray, int], T]) -> T:
        """Let `edit` turn wanted blocks to HAS. It gets the page of `start`, and its offset."""
        if start >> _SHIFT >= len(self._summary):
            return edit(bytearray(_UNIFORM[CLOSED]), start & (_PAGE - 1))
        page = self._unfold(start >> _SHIFT)
        result = edit(page, start & (_PAGE - 1))
        if page[0] == page[-1] and page == _UNIFORM[page[0]]:
            self._fold(start >> _SHIFT, page[0])
        return result

    def _unfold(self, number: int) -> bytearray:
        page = self._mixed.get(number)
        if page is None:
            page = self._mixed[number] = bytearray(self._page(number))
            self._summary[number] = _MIXED
        return page

    def _fold(self, number: int, state: int) -> None:
        self._mixed.pop(number, None)
        self._summary[number] = state

    def find(self, state: int, start: int, end: int) -> int:
        """The first block from `start` in that state, or `end` if there is none before it."""
        summary = self._summary
        while start < end:
            number = start >> _SHIFT
            base = number << _SHIFT
            found = self._page(number).find(state, start - base, end - base)
            if found >= 0:
                return base + found
            last = ((end - 1) >> _SHIFT) + 1
            if last == number + 1:
                break
            candidates = [summary.find(kind, number + 1, last) for kind in (state, _MIXED)]
            if state == CLOSED:
                candidates.append(len(summary))
            start = min((page for page in candidates if page >= 0), default=last) << _SHIFT
        return end

    def runs(self, start: int, end: int, limit: int) -> tuple[list[int], bytes]:
        """Up to `limit` runs of one state from `start`: where each ends, and its state."""
        ends: list[int] = []
        states = bytearray()
        while start < end and len(ends) <= limit:
            more_ends, more_states = self._runs_from(start, end)
            if states and states[-1] == more_states[0]:
                del ends[-1], states[-1]
            ends += more_ends
            states += more_states
            start = ends[-1]
        return ends[:limit], bytes(states[:limit])

    def _runs_from(self, start: int, end: int) -> tuple[list[int], bytes]:
        """Those of one mixed page, or the one of several uniform pages."""
        number = start >> _SHIFT
        base, page = number << _SHIFT, self._page(number)
        state = page[start - base]
        if number not in self._mixed:
            after = self._summary[number:].lstrip(bytes((state,)))
            stop = min(end, (len(self._summary) - len(after)) << _SHIFT)
            return [end if state == CLOSED and not after else stop], bytes((state,))
        return find_runs(self._mixed[number], start - base, end - base, base)
