"""Reads signing keys as OpenSSH and OpenSSL save them."""

import base64
import os
import re
from collections.abc import Iterator

from idnc_net.errors import UsageError
from idnc_net.keys.signing import PUBLIC_SIZE, SSH_PREFIX, Signer
from idnc_net.text import read_text

# What precedes the key itself in a PEM public key (RFC 8410).
_PEM_PREFIX = bytes.fromhex("302a300506032b6570032100")
_OPENSSH_MAGIC = b"openssh-key-v1\0"
_NO_CIPHER = b"\0\0\0\x04none"
_BEGIN = re.compile(r"-+ ?BEGIN ([A-Z0-9 ]+?) ?-+")
_SSH_TYPE = re.compile(r"(?:ssh|ecdsa|sk)-[\w@.-]+")
# The one thing that may precede a key, as in OpenSSH's allowed_signers. Options there restrict
# a key, so to skip them would be to trust it further than the file says.
_PRINCIPAL = re.compile(r"[\w.+-]+@[\w.-]+")
_MAKE_ONE = "make one with `idnc-key new --signing FILE`"


def _lines(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip().lstrip("\ufeff")  # files joined with cat keep their byte-order marks
        if line and not line.startswith("#"):
            yield number, line


def _items(path: str | os.PathLike[str]) -> Iterator[tuple[str, str | None, list[str]]]:
    """Each armoured block with its label, and each other line with None, after where it is."""
    lines = _lines(read_text(path))
    for number, line in lines:
        where = f"{os.fspath(path)}, line {number}"
        begin = _BEGIN.fullmatch(line)
        if not begin:
            yield where, None, [line]
            continue
        block = []
        for _, line in lines:
            if line.strip("- ") == f"END {begin[1]}":
                break
            block.append(line)
        else:
            raise UsageError(f"{where}: the key is cut short: it has no END line")
        yield where, begin[1], block


def _decoded(where: str, lines: list[str]) -> bytes:
    try:
        return base64.b64decode("".join(lines), validate=True)
    except ValueError:
        raise UsageError(f"{where}: the key is damaged: it is not valid base64") from None


def _other_type(where: str) -> UsageError:
    return UsageError(f"{where}: this is not an Ed25519 key; {_MAKE_ONE}")


def _public(where: str, encoded: bytes, prefix: bytes) -> bytes:
    if not encoded.startswith(prefix):
        raise _other_type(where)
    if len(encoded) != len(prefix) + PUBLIC_SIZE:
        raise UsageError(f"{where}: the key is damaged: it has the wrong length")
    return encoded[len(prefix) :]


def _public_from_line(where: str, line: str) -> bytes:
    words = line.split()
    at = next((at for at, word in enumerate(words[:-1]) if _SSH_TYPE.fullmatch(word)), None)
    if at is None:
        raise UsageError(f"{where}: this is not a public key, such as `ssh-ed25519 AAAA...`")
    if at > 1 or (at == 1 and not _PRINCIPAL.fullmatch(words[0])):
        raise UsageError(f"{where}: options before a key have no effect here: remove them")
    return _public(where, _decoded(where, [words[at + 1]]), SSH_PREFIX)


def read_public_keys(path: str | os.PathLike[str]) -> list[bytes]:
    """Every key of a file, which has at least one and nothing else but comments."""
    keys = []
    for where, label, lines in _items(path):
        if label is None:
            keys.append(_public_from_line(where, lines[0]))
        elif "PRIVATE" in label:
            raise UsageError(f"{where}: this is a private key; receivers need only its .pub file")
        elif label == "PUBLIC KEY":
            keys.append(_public(where, _decoded(where, lines), _PEM_PREFIX))
        elif label == "SSH2 PUBLIC KEY":  # RFC 4716, whose header lines may be continued
            unfolded = "\n".join(lines).replace("\\\n", "").split("\n")
            encoded = _decoded(where, [line for line in unfolded if ":" not in line])
            keys.append(_public(where, encoded, SSH_PREFIX))
        else:
            raise _other_type(where)
    if not keys:
        raise UsageError(f"{os.fspath(path)} holds no public key")
    return keys


def read_signer(path: str | os.PathLike[str]) -> Signer:
    public = False
    for where, label, lines in _items(path):
        if label and "PRIVATE" in label:
            return _signer(where, label, lines)
        public |= "PUBLIC" in label if label else bool(_SSH_TYPE.match(lines[0]))
    if public:
        raise UsageError(f"{os.fspath(path)} is a public key; signing takes the private one")
    raise UsageError(f"{os.fspath(path)} holds no private key of OpenSSH or PEM; {_MAKE_ONE}")


def _signer(where: str, label: str, lines: list[str]) -> Signer:
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives import serialization
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

    def locked(command: str) -> UsageError:
        problem = "the key has a passphrase, which cannot be asked for here"
        return UsageError(f"{where}: {problem}; remove it from a copy with `{command}`")

    if label == "ENCRYPTED PRIVATE KEY":
        raise locked("openssl pkey -in FILE -out COPY")
    if label not in ("PRIVATE KEY", "OPENSSH PRIVATE KEY"):
        raise _other_type(where)
    encoded = _decoded(where, lines)
    key: object
    try:
        if label == "PRIVATE KEY":
            key = serialization.load_der_private_key(encoded, None)
        elif SSH_PREFIX not in encoded:
            raise _other_type(where)
        elif not encoded.startswith(_OPENSSH_MAGIC + _NO_CIPHER):
            raise locked("ssh-keygen -p -N '' -f COPY")
        else:
            armoured = "\n".join([f"-----BEGIN {label}-----", *lines, f"-----END {label}-----\n"])
            key = serialization.load_ssh_private_key(armoured.encode(), None)
    except UsageError:
        raise
    except UnsupportedAlgorithm:
        raise _other_type(where) from None
    except (ValueError, TypeError):
        raise UsageError(f"{where}: the key is damaged") from None
    if not isinstance(key, Ed25519PrivateKey):
        raise _other_type(where)
    return Signer(key)
