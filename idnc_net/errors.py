"""The exceptions that callers see. Each message is one line that names the cause."""

import errno

from idnc_net.events import Summary


class IdncError(Exception):
    """Base of every error that idnc-net raises on purpose."""


class UsageError(IdncError, ValueError):
    """An argument, a setting or an input file is wrong. Nothing was transferred."""


class TransferError(IdncError):
    """A transfer cannot go on."""


class SourceChanged(TransferError):
    """What a sender reads is no longer what it offered. A newer version can still be sent."""


class IncompleteError(TransferError):
    """A sender has ended, and someone expected has no verified copy. `summary` says who."""

    def __init__(self, summary: Summary) -> None:
        super().__init__(summary.reason)
        self.summary = summary


def describe(error: BaseException) -> str:
    """The cause of an error, without Python's decoration."""
    if isinstance(error, OSError) and error.errno == errno.ENAMETOOLONG:
        return f"{error.strerror} (at most 255 bytes a name, and 4,095 a path)"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return str(error) or type(error).__name__
