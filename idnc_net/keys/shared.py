"""Reads the shared secret."""

import os

from idnc_net import text
from idnc_net.errors import UsageError

# Anyone who records a packet can test guesses at full speed, so a password is not enough.
MIN_SECRET_BYTES = 32


def read_secret(path: str | os.PathLike[str]) -> bytes:
    """Text counts without its byte-order mark and white space. Anything else counts as it is."""
    secret = text.read_bytes(path)
    try:
        words = text.decode(secret).split()
        if all(word.isprintable() for word in words):
            secret = "".join(words).encode()
    except UnicodeError:
        pass
    if len(secret) < MIN_SECRET_BYTES:
        raise UsageError(
            f"the key in {os.fspath(path)} is too short: it needs {MIN_SECRET_BYTES} characters "
            "or more; make one with `idnc-key new FILE`"
        )
    return secret
