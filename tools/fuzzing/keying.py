"""The forger's side of a shared key. Half of the inputs run with one."""

from fuzzing.checks import require
from fuzzing.choices import Choices
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Buffer, Burst
from idnc_net.protocol.wire.sealing import Sealer

_SECRET = b"known to the forger"


class Keying:
    def __init__(self, choices: Choices) -> None:
        self._choices = choices
        self.keyed = choices.flag()
        self._own = self.sealer()

    def sealer(self) -> Sealer | None:
        return Sealer(_SECRET) if self.keyed else None

    def seal(self, datagrams: list[bytes]) -> list[bytes]:
        """Rarely, one is damaged: before it is sealed as only an insider can, or after."""
        self._damage_one(datagrams)
        if self._own:
            least = headers.HEADER_SIZE + headers.RECEIVER_ID_SIZE
            datagrams = [
                bytes(self._own.seal(Burst(each, len(each))).data) if len(each) >= least else each
                for each in datagrams
            ]
            self._damage_one(datagrams)
        return datagrams

    def _damage_one(self, datagrams: list[bytes]) -> None:
        if datagrams and self._choices.rarely():
            at = self._choices.below(len(datagrams))
            datagrams[at] = self._choices.damaged(datagrams[at])

    def open(self, datagram: Buffer) -> headers.Packet:
        if self._own:
            (datagram,) = self._own.open([datagram])
            require(datagram, "a keyed machine sent something that its key does not open")
        packet = headers.parse(datagram)
        return packet._replace(kind=packet.kind & ~headers.SEALED)
