"""Encryption and authentication of whole datagrams, with a key per session and party."""

from collections.abc import Sequence

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from idnc_net.protocol import wire
from idnc_net.protocol.wire import HEADER_SIZE, Buffer, Burst

# Above a sender's receivers and a receiver's sessions. A forgotten key is derived again.
_MAX_KEYS = 8192
_NONCE = slice(6, HEADER_SIZE)  # ends with the transmission number, which no party repeats
_ACK_CLEAR = HEADER_SIZE + wire.RECEIVER_ID_SIZE
_SEALED_ACK = wire.ACK | wire.SEALED
_SEALED_BEACON = wire.BEACON | wire.SEALED


class Sealer:
    """A party is named by the session, plus the receiver's id for an ACK."""

    def __init__(self, secret: bytes) -> None:
        self._secret = secret
        self._keys: dict[bytes, AESGCM] = {}

    def _key(self, party: bytes) -> AESGCM:
        if party in self._keys:
            return self._keys[party]
        session, receiver = party[: wire.SESSION_SIZE], party[wire.SESSION_SIZE :]
        info = b"idnc-net 1 receiver " + receiver if receiver else b"idnc-net 1 sender"
        return AESGCM(HKDF(SHA256(), 32, session, info).derive(self._secret))

    def _remember(self, party: bytes, key: AESGCM) -> None:
        if party not in self._keys and len(self._keys) >= _MAX_KEYS:
            del self._keys[next(iter(self._keys))]
        self._keys[party] = key

    def forget(self, session: bytes, receiver: bytes) -> None:
        self._keys.pop(session, None)
        self._keys.pop(session + receiver, None)

    def seal(self, burst: Burst) -> Burst:
        """All datagrams of the burst must be of one type and from one party."""
        data, size = memoryview(burst.data), burst.size
        clear = _ACK_CLEAR if data[3] == wire.ACK else HEADER_SIZE
        party = bytes(data[4:12]) + bytes(data[HEADER_SIZE:clear])
        key = self._key(party)
        self._remember(party, key)
        prefix = bytes(data[:3]) + bytes((data[3] | wire.SEALED,))
        encrypt = key.encrypt
        parts = []
        for at in range(0, len(data), size):
            head = prefix + data[at + 4 : at + clear]
            parts.append(head)
            parts.append(encrypt(head[_NONCE], data[at + clear : at + size], head))
        return Burst(b"".join(parts), size + wire.TAG_SIZE)

    def open(self, datagrams: Sequence[Buffer]) -> list[Buffer]:
        """The clear form of each datagram, or an empty one where it is not authentic."""
        opened: list[Buffer] = []
        prefix, key = b"", None
        for datagram in datagrams:
            head = bytes(datagram[:HEADER_SIZE])
            try:
                if key is not None and head.startswith(prefix):  # more of the same: the usual case
                    opened.append(head + key.decrypt(head[_NONCE], datagram[HEADER_SIZE:], head))
                    continue
                key = None
                if wire.version_of(head) != wire.VERSION or not head[3] & wire.SEALED:
                    raise InvalidTag
                if head[3] == _SEALED_ACK:
                    head = bytes(datagram[:_ACK_CLEAR])
                    if len(head) < _ACK_CLEAR:
                        raise InvalidTag
                party = head[4:12] + head[HEADER_SIZE:]
                if party not in self._keys and head[3] not in (_SEALED_ACK, _SEALED_BEACON):
                    raise InvalidTag  # a stranger's data is not worth deriving a key for
                candidate = self._key(party)
                opened.append(head + candidate.decrypt(head[_NONCE], datagram[len(head) :], head))
                self._remember(party, candidate)
                if head[3] != _SEALED_ACK:
                    prefix, key = head[:12], candidate
            except (InvalidTag, ValueError):
                opened.append(b"")
        return opened
