from collections.abc import Sequence

from idnc_net.protocol.decoding.absorbing import Runs, Tables
from idnc_net.protocol.wire.headers import Buffer

def absorb(
    datagrams: Sequence[Buffer], start: int, tables: Tables, clock: int, history: int
) -> tuple[int, int, Runs, list[int], list[tuple[int, list[int]]]]: ...
def pin_wanted(
    new: bytearray, pins: bytearray, cells: slice, states: bytearray, start: int
) -> tuple[int, bool]: ...
