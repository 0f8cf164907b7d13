"""--sign and --trust between real commands."""

import os
import subprocess
import time
from types import SimpleNamespace

import pytest

from idnc_net.cli import key
from idnc_net.errors import TransferError
from idnc_net.keys.files import read_signer
from idnc_net.keys.signing import fingerprint
from idnc_net.storage.sink.versions import Versions
from tests.cli.test_commands import script
from tests.cli.test_disks import disk  # noqa: F401
from tests.promises.conftest import release, wrappers  # noqa: F401
from tests.trees import make_tree, snapshot
from tests.virtual import random_bytes

DATA = random_bytes(700_000) + bytes(100_000) + b"text " * 40_000
BLANK = b"\xaa" * (1 << 20)
KEYED = ["--key-file", "shared"]


@pytest.fixture(autouse=True)
def signer(lo):
    (lo.folder / "image").write_bytes(DATA)
    assert key.main(["new", str(lo.folder / "shared")]) == 0
    for name in ("ours", "theirs", "spare"):
        assert key.main(["new", "--signing", str(lo.folder / name)]) == 0
    return fingerprint(read_signer(lo.folder / "ours").public)


def trusting(lo, *arguments, **options):
    trust = ["--trust", "spare.pub", "--trust", "ours.pub"]
    return lo.recv("--once", *trust, *arguments, **options)


def every_target(lo, *arguments):
    """A trusting receiver with a hook for a folder, for a file that exists, and for a pipe."""
    hook = script(lo.folder / "hook", 'echo "$IDNC_SIGNER" >> runs')
    arguments = (*arguments, "--on-complete", hook)
    (lo.folder / "file").write_bytes(BLANK)
    with (lo.folder / "piped").open("wb") as pipe:
        piped = trusting(lo, "--to", "-", *arguments, stdout=pipe)
    receivers = [trusting(lo, *arguments), trusting(lo, "--to", "file", *arguments), piped]
    paths = [lo.folder / name for name in ("received/image", "file", "piped")]
    return SimpleNamespace(
        receivers=receivers,
        contents=lambda: [path.read_bytes() if path.exists() else None for path in paths],
        runs=lo.folder / "runs",
    )


def send(lo, stream, *arguments, **options):
    with (lo.folder / "image").open("rb") as image:
        what = ["-", "--name", "image"] if stream else ["image"]
        return lo.send(*what, *arguments, stdin=image, **options)


@pytest.mark.parametrize(("stream", "shared"), [(False, []), (True, KEYED)])
def test_what_a_trusted_key_signed_reaches_every_target(lo, signer, stream, shared):
    group = every_target(lo, "--loss", 0.1, *shared)
    sender = send(lo, stream, "--sign", "ours", "--receivers", 3, *shared)
    assert [each.wait() for each in (sender, *group.receivers)] == [0] * 4
    assert group.contents() == [DATA] * 3
    assert group.runs.read_text().split() == [signer] * 3
    assert group.receivers[0].until("completed")["signer"] == signer
    assert sender.said.splitlines()[0].endswith("signed")


@pytest.mark.parametrize(
    ("stream", "shared", "signing", "cause"),
    [(False, KEYED, [], "not signed"), (True, [], ["--sign", "theirs"], "SHA256:")],
)
def test_nothing_else_reaches_any_and_both_sides_are_told(lo, stream, shared, signing, cause):
    group = every_target(lo, *shared)
    sender = send(lo, stream, *signing, "--receivers", 3, "--timeout", "1h", *shared)
    for each in (sender, *group.receivers):
        assert each.wait() == 1
        assert cause in each.said
    assert group.contents() == [None, BLANK, b""]
    assert not group.runs.exists()


def test_only_a_receiver_that_trusts_the_key_names_the_signer(lo):
    make_tree(lo.folder / "tree")
    careful, careless = trusting(lo, "-o", "careful"), lo.recv("--once")
    assert lo.send("tree", "--sign", "theirs", "--receivers", 2).wait() == 1
    assert (careful.wait(), careless.wait()) == (1, 0)
    assert careless.until("completed")["signer"] is None
    assert snapshot(lo.folder / "received/tree") == snapshot(lo.folder / "tree")
    assert os.listdir(lo.folder / "careful") == []


@pytest.mark.netns
def test_a_disk_is_not_touched_for_a_stranger(lo, disk):  # noqa: F811
    device = disk("target", BLANK)
    for name, code, content in (("theirs", 1, BLANK), ("ours", 0, DATA + BLANK[len(DATA) :])):
        receiver = trusting(lo, "--to", device)
        assert (lo.send("image", "--sign", name).wait(), receiver.wait()) == (code, code)
        assert subprocess.check_output(["cat", device]) == content


def test_the_first_release_cannot_send_to_a_receiver_that_trusts(lo, wrappers):  # noqa: F811
    receiver = trusting(lo)
    sender = lo.send("image", wrapper=wrappers["old"])
    assert (sender.wait(), receiver.wait()) == (1, 1)
    assert "not signed" in sender.said
    assert not (lo.folder / "received/image").exists()


def test_an_older_version_needs_permission(lo):
    output = lo.folder / "received"
    output.mkdir()
    Versions(bytes(output)).record([b"image"], time.time_ns() + 10**12)
    receiver, sender = trusting(lo), lo.send("image", "--sign", "ours")
    assert (sender.wait(), receiver.wait()) == (1, 1)
    assert "--allow-older" in sender.said and not (output / "image").exists()
    before, receiver = time.time_ns(), trusting(lo, "--allow-older")
    assert (lo.send("image", "--sign", "ours").wait(), receiver.wait()) == (0, 0)
    Versions(bytes(output)).check([b"image"], time.time_ns())
    with pytest.raises(TransferError, match="older"):
        Versions(bytes(output)).check([b"image"], before)
