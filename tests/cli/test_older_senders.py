"""Senders of both releases are told what today's receiver knows."""

import pytest

from tests.promises.conftest import RELEASES, release, wrappers  # noqa: F401
from tests.virtual import random_bytes


@pytest.mark.parametrize("age", RELEASES)
def test_an_old_sender_is_told_that_it_was_superseded(lo, wrappers, age):  # noqa: F811
    (lo.folder / "v1").write_bytes(random_bytes(10_000_000))
    (lo.folder / "v2").write_text("newer")
    daemon = lo.recv()
    earlier = lo.send("v1", "--name", "app", "--rate", "1M", wrapper=wrappers[age])
    daemon.until("started")
    assert lo.send("v2", "--name", "app", wrapper=wrappers[age]).wait() == 0
    assert earlier.wait() == 1 and "superseded" in earlier.said
    assert (lo.folder / "received/app").read_text() == "newer" and not daemon.events("failed")


def test_a_sender_that_never_confirms_still_hears_of_a_hooks_failure(lo, wrappers):  # noqa: F811
    (lo.folder / "app").write_text("abc")
    lo.recv("--on-complete", "false")
    sender = lo.send("app", wrapper=wrappers[RELEASES[1]])
    assert sender.wait() == 0 and "the hook failed" in sender.said
