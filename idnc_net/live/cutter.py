"""Cuts the bytes of a pipe into messages.

A lost message should cost a player whole MPEG-TS packets, and never leave it out of step. So in a
transport stream, messages end where packets do, and a part of a packet waits for its rest. Any
other bytes leave as soon as they come.
"""

_PACKET, _HEADER, _SYNC = 188, 4, 0x47
# The usual datagram of 1,316 bytes, which is what a player behind udp:// expects.
_MOST_PACKETS = 7
# In other data, this many sync bytes a packet apart come by chance once in 4 GB.
_SYNCS_FOR_PROOF = 4
_TEXT = bytes(range(0x20, 0x7F)) + b"\t\r\n"


class PipeCutter:
    def __init__(self) -> None:
        self._rest = b""
        self._in_step: bool | None = None  # the next byte starts a packet; None at the start

    def cut(self, chunk: bytes, block_size: int) -> list[bytes]:
        """An empty chunk is the end."""
        data, self._rest = self._rest + chunk, b""
        if not chunk:
            return [data] if data else []
        if self._in_step is None:  # the sync byte is also a G
            cut_header = len(data) < _HEADER and b"\n" not in data
            self._in_step = cut_header or bool(data[:_PACKET].translate(None, _TEXT))
        messages: list[bytes] = []
        while data:
            if self._in_step:
                marks = data[::_PACKET]
                synced = len(marks) - len(marks.lstrip(bytes([_SYNC])))
                end = min(synced, len(data) // _PACKET) * _PACKET
                size = min(_MOST_PACKETS, block_size // _PACKET) * _PACKET
                self._in_step = synced == len(marks)
            else:
                end, size = _first_packet(data), block_size
                self._in_step = end < len(data)
            messages += (data[at : min(at + size, end)] for at in range(0, end, size))
            data = data[end:]
            if self._in_step and len(data) < _PACKET:
                self._rest = data
                break
        return messages


def _first_packet(data: bytes) -> int:
    """Where a transport stream begins, or else the length."""
    proof, at = bytes([_SYNC]) * _SYNCS_FOR_PROOF, data.find(_SYNC)
    while at >= 0:
        marks = data[at : at + _PACKET * _SYNCS_FOR_PROOF : _PACKET]
        if marks == proof and data[at : at + _PACKET].translate(None, _TEXT):
            return at
        at = data.find(_SYNC, at + 1)
    return len(data)
