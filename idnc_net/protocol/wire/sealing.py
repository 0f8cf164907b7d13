"""Encryption and authentication of whole datagrams, with a key per session and party."""

from collections.abc import Callable, Sequence

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import HEADER_SIZE, Buffer, Burst

# Above a sender's receivers and a receiver's sessions. A forgotten key is derived again.
_MAX_KEYS = 8192
_NONCE = slice(6, HEADER_SIZE)  # ends with the transmission number, which no party repeats
_ACK_CLEAR = HEADER_SIZE + headers.RECEIVER_ID_SIZE
_FROM_RECEIVERS = (headers.ACK, headers.REQUEST, headers.FEED_REPORT)
# A party's first datagram is one of these.
_OPENERS = (
    *_FROM_RECEIVERS,
    headers.BEACON,
    headers.LATER_BEACON,
    headers.ONE_WAY_BEACON,
    headers.FEED_BEACON,
    headers.REPLY,
)


Cipher = Callable[[bytes, Buffer, bytes], bytes]


def portable_seal_all(encrypt: Cipher, data: memoryview, size: int, clear: int) -> bytes:
    parts = []
    for at in range(0, len(data), size):
        head = bytearray(data[at : at + clear])
        head[3] |= headers.SEALED
        parts += [
            bytes(head),
            encrypt(bytes(head[_NONCE]), data[at + clear : at + size], bytes(head)),
        ]
    return b"".join(parts)


def portable_open_alike(
    decrypt: Cipher, datagrams: Sequence[Buffer], prefix: bytes, opened: list[Buffer]
) -> None:
    """Go on opening datagrams while their headers start with `prefix`."""
    for datagram in datagrams[len(opened) :]:
        head = bytes(datagram[:HEADER_SIZE])
        if len(head) < HEADER_SIZE or not head.startswith(prefix):
            return
        opened.append(head + decrypt(head[_NONCE], datagram[HEADER_SIZE:], head))


try:
    from idnc_net.protocol.wire._sealing import open_alike, seal_all
except ImportError:
    open_alike, seal_all = portable_open_alike, portable_seal_all


class Sealer:
    """A party is named by the session, plus the receiver's id for what a receiver sends."""

    def __init__(self, secret: bytes) -> None:
        self._secret = secret
        self._keys: dict[bytes, AESGCM] = {}

    def _key(self, party: bytes) -> AESGCM:
        if party in self._keys:
            return self._keys[party]
        session, receiver = party[: headers.SESSION_SIZE], party[headers.SESSION_SIZE :]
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
        clear = _ACK_CLEAR if data[3] in _FROM_RECEIVERS else HEADER_SIZE
        party = bytes(data[4:12]) + bytes(data[HEADER_SIZE:clear])
        key = self._key(party)
        self._remember(party, key)
        return Burst(seal_all(key.encrypt, data, size, clear), size + headers.TAG_SIZE)

    def open(self, datagrams: Sequence[Buffer]) -> list[Buffer]:
        """The clear form of each datagram, or an empty one where it is not authentic."""
        opened: list[Buffer] = []
        while len(opened) < len(datagrams):
            try:
                self._open_next(datagrams, opened)
            except InvalidTag:
                opened.append(b"")
        return opened

    def _open_next(self, datagrams: Sequence[Buffer], opened: list[Buffer]) -> None:
        datagram = datagrams[len(opened)]
        if headers.version_of(datagram) != headers.VERSION or not datagram[3] & headers.SEALED:
            raise InvalidTag
        kind = datagram[3] ^ headers.SEALED
        head = bytes(datagram[: _ACK_CLEAR if kind in _FROM_RECEIVERS else HEADER_SIZE])
        party = head[4:12] + head[HEADER_SIZE:]
        if party not in self._keys and kind not in _OPENERS:
            raise InvalidTag  # a stranger's data is not worth deriving a key for
        key = self._key(party)
        opened.append(head + key.decrypt(head[_NONCE], datagram[len(head) :], head))
        self._remember(party, key)
        if kind not in _FROM_RECEIVERS:
            open_alike(key.decrypt, datagrams, head[:12], opened)
