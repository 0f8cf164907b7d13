"""Ed25519 signatures. `cryptography` is slow to import, so only signing and verifying load it."""

import base64
import hashlib
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

PUBLIC_SIZE = 32
SIGNATURE_SIZE = 64
# What precedes the key itself in SSH's encoding of it (RFC 8709).
SSH_PREFIX = b"\0\0\0\x0bssh-ed25519\0\0\0\x20"


class Signer:
    def __init__(self, key: "Ed25519PrivateKey") -> None:
        self._key = key
        self.public = key.public_key().public_bytes_raw()

    def sign(self, message: bytes) -> bytes:
        """The key may also be someone's SSH key, so a message must begin with a label of ours."""
        return self._key.sign(message)


class Trust:
    """The public keys whose signatures a receiver accepts."""

    def __init__(self, keys: Iterable[bytes]) -> None:
        self._keys = frozenset(keys)
        verify(bytes(PUBLIC_SIZE), b"", b"")  # loads the library now, and not during a transfer

    def __contains__(self, public: object) -> bool:
        return isinstance(public, bytes) and public in self._keys

    def __len__(self) -> int:
        return len(self._keys)


def verify(public: bytes, message: bytes, signature: bytes) -> bool:
    """False for anything but a valid signature, whatever the arguments' lengths."""
    from cryptography.exceptions import InvalidSignature
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

    try:
        Ed25519PublicKey.from_public_bytes(public).verify(signature, message)
    except (InvalidSignature, ValueError):
        return False
    return True


def fingerprint(public: bytes) -> str:
    """As `ssh-keygen -l` prints it."""
    return sha256_label(SSH_PREFIX + public)


def sha256_label(data: bytes) -> str:
    return "SHA256:" + base64.b64encode(hashlib.sha256(data).digest()).decode().rstrip("=")
