"""Each release sends to and receives from the first, in mixed groups, with no flag."""

import os
import signal
from random import Random

import pytest

AGES = ("old", "new")
KEYS = {
    "text": "  c2hhcmVkIGJ5IGFsbCB0aGUgaG9zdHMg\r\nb2YgdGhpcyB0ZXN0\r\n".encode("utf-16"),
    "binary": bytes(range(8, 72)),
}


def mixed_data(size, seed=0):
    """Noise, text, zeros and a repeat: each takes another way through a newer sender."""
    noise = Random(seed).randbytes(size // 4)
    text = b"".join(b"line %d\n" % number for number in range(size // 16))
    return noise + text[: size // 4] + bytes(size // 4) + noise


def make_folder(root):
    (root / "sub/empty").mkdir(parents=True)
    (root / "large.bin").write_bytes(mixed_data(1_200_000))
    (root / "nothing").touch()
    (root / os.fsdecode(b"caf\xe9")).write_text("a name that is not UTF-8")
    (root / "link").symlink_to("sub/3.txt")
    for number in range(40):
        (root / f"sub/{number}.txt").write_text(f"file {number}\n" * number)
    (root / "sub/3.txt").chmod(0o751)


def snapshot(root):
    def entry(path):
        if path.is_symlink():
            return os.readlink(path)
        status = path.stat()
        return status.st_mode, status.st_mtime_ns, path.is_file() and path.read_bytes()

    return {path.relative_to(root): entry(path) for path in (root, *root.rglob("*"))}


@pytest.fixture
def deliver(lo, wrappers):
    """Receiver N writes to the folder N. Returns each one's `completed` event."""

    def run(sender, *arguments, receivers=AGES, both=(), **options):
        started = [
            lo.recv(
                *("--once", "--output", number, "--loss", 0.05, "--seed", number, *both),
                wrapper=wrappers[age],
            )
            for number, age in enumerate(receivers)
        ]
        arguments = (*arguments, *both, "--receivers", len(started))
        send = lo.send(*arguments, wrapper=wrappers[sender], **options)
        for command in (send, *started):
            assert command.wait() == 0, command.said
        statuses = send.events("summary")[-1]["receivers"]
        assert [status["verified"] for status in statuses] == [True] * len(started)
        return [command.until("completed") for command in started]

    return run


def test_the_old_release_runs_only_its_own_code(python, release):
    script = """
import sys, idnc_net.cli.send, idnc_net.cli.recv, idnc_net.sending, idnc_net.receiving
print(*(m.__file__ for name, m in sys.modules.items() if name.startswith("idnc_net")), sep="\\n")
"""
    files = python("old", "-c", script).splitlines()
    assert f"{release}/idnc_net/protocol/doctor.py" in files
    assert all(file.startswith(f"{release}/") for file in files)
    assert str(release) not in python("new", "-c", script)


@pytest.mark.parametrize(
    ("sender", "receivers", "flags"),
    [
        ("old", ["new"], []),
        ("new", ["old"], []),
        ("new", AGES, []),
        ("new", AGES, ["--scheduler", "uncoded", "--block-size", 700]),
        ("new", AGES, ["--scheduler", "rnc", "--unicast"]),
    ],
)
def test_a_file(lo, deliver, sender, receivers, flags):
    (lo.folder / "file").write_bytes(data := mixed_data(1_500_001))
    deliver(sender, "file", *flags, receivers=receivers)
    for number in range(len(receivers)):
        assert (lo.folder / f"{number}/file").read_bytes() == data


@pytest.mark.parametrize("sender", AGES)
def test_a_folder(lo, deliver, sender):
    make_folder(lo.folder / "tree")
    deliver(sender, "tree")
    for number in "01":
        assert snapshot(lo.folder / number / "tree") == snapshot(lo.folder / "tree")


@pytest.mark.parametrize("sender", AGES)
def test_a_subset(lo, wrappers, sender):
    make_folder(lo.folder / "tree")
    other = wrappers["old" if sender == "new" else "new"]
    receiver = lo.recv("--once", "--only", "1?.txt", wrapper=other)
    assert lo.send("tree", wrapper=wrappers[sender]).wait() == receiver.wait() == 0
    copies = {path.name: path.read_text() for path in (lo.folder / "received").rglob("*.*")}
    assert copies == {f"{number}.txt": f"file {number}\n" * number for number in range(10, 20)}


@pytest.mark.parametrize("sender", AGES)
def test_a_stream(lo, deliver, sender):
    (lo.folder / "input").write_bytes(data := mixed_data(2_000_000))
    with open(lo.folder / "input", "rb") as stdin:
        deliver(sender, "-", "--name", "stream", stdin=stdin)
    assert [(lo.folder / number / "stream").read_bytes() == data for number in "01"] == [True] * 2


@pytest.mark.parametrize(("sender", "key"), [("old", "text"), ("new", "binary")])
def test_with_a_key_file_of_the_first_release(lo, deliver, sender, key):
    (lo.folder / "key").touch(mode=0o600)
    (lo.folder / "key").write_bytes(KEYS[key])
    (lo.folder / "file").write_bytes(data := mixed_data(600_000))
    deliver(sender, "file", both=["--key-file", "key"])
    assert [(lo.folder / number / "file").read_bytes() == data for number in "01"] == [True] * 2


@pytest.mark.parametrize("sender", AGES)
def test_an_update_takes_only_what_changed_and_deletes_nothing(lo, deliver, sender):
    data = Random(1).randbytes(4_000_000)
    for folder, content in (("tree", data), ("0/tree", b"x" + data[1:]), ("1/tree", data[:-1])):
        (lo.folder / folder).mkdir(parents=True)
        (lo.folder / folder / "file").write_bytes(content)
        if folder != "tree":
            (lo.folder / folder / "local").write_text("mine")
    for number, completed in enumerate(deliver(sender, "tree")):
        assert (lo.folder / f"{number}/tree/file").read_bytes() == data
        assert (lo.folder / f"{number}/tree/local").read_text() == "mine"
        assert 0 < completed["received_bytes"] < len(data) / 4


def test_an_old_receiver_takes_a_signed_transfer_into_a_pipe(lo, python, wrappers):
    python("new", "-m", "idnc_net.cli.key", "new", "--signing", "signer")
    (lo.folder / "file").write_bytes(data := mixed_data(1_500_000))
    with open(lo.folder / "piped", "wb") as stdout:
        receiver = lo.recv("--to", "-", wrapper=wrappers["old"], stdout=stdout)
    assert lo.send("file", "--sign", "signer", "--receivers", 1).wait() == receiver.wait() == 0
    assert (lo.folder / "piped").read_bytes() == data


def test_an_old_receiver_joins_a_transfer_that_is_under_way(lo, wrappers):
    (lo.folder / "file").write_bytes(data := Random(0).randbytes(2_000_000))
    first = lo.recv("--once", "--output", "0")
    sender = lo.send("file", "--receivers", 1, "--rate", "10M")
    first.until("started")
    first.process.send_signal(signal.SIGSTOP)  # keeps the sender there, however slow the start
    late = lo.recv("--once", "--output", "1", wrapper=wrappers["old"])
    late.until("started")
    first.process.send_signal(signal.SIGCONT)
    assert [command.wait() for command in (sender, first, late)] == [0, 0, 0]
    assert [(lo.folder / number / "file").read_bytes() == data for number in "01"] == [True] * 2


def test_an_old_receiver_that_comes_late_follows_a_watched_folder(lo, wrappers):
    make_folder(lo.folder / "tree")
    first = lo.recv("--output", "0")
    sender = lo.send("--watch", "tree")
    first.until("completed")
    late = lo.recv("--output", "1", wrapper=wrappers["old"])
    late.until("completed")
    (lo.folder / "tree/added").write_text("later")
    for number in "01":
        lo.eventually((lo.folder / number / "tree/added").exists)
        assert (lo.folder / number / "tree/added").read_text() == "later"
    assert [command.stop(signal.SIGTERM) for command in (sender, first, late)] == [0, 0, 0]
