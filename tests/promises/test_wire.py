"""Each release sends to and receives from the others, in mixed groups, with no flag."""

import os
import signal
from pathlib import Path
from random import Random

import pytest

from tests.promises.conftest import AGES, RELEASES

SINCE_SECOND = AGES[1:]
PAIRS = [("first", "new"), ("second", "new"), ("new", "first"), ("new", "second")]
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


def copies_of(data, lo, name):
    return sum(path.read_bytes() == data for path in lo.folder.glob(f"[0-9]/{name}"))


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


@pytest.mark.parametrize(
    ("age", "module"), [("first", "protocol/doctor.py"), ("second", "protocol/sender/census.py")]
)
def test_a_release_runs_only_its_own_code(python, release, age, module):
    script = """
import sys, idnc_net.cli.send, idnc_net.cli.recv, idnc_net.sending, idnc_net.receiving
print(*(m.__file__ for name, m in sys.modules.items() if name.startswith("idnc_net")), sep="\\n")
"""
    files = python(age, "-c", script).splitlines()
    assert f"{release[age]}/idnc_net/{module}" in files
    assert all(file.startswith(f"{release[age]}/") for file in files)
    assert str(release[age]) not in python("new", "-c", script)


@pytest.mark.parametrize(
    ("sender", "receivers", "flags"),
    [
        ("first", ["new"], []),
        ("new", ["first"], []),
        ("new", ["second"], []),
        ("second", AGES, ["--scheduler", "rnc"]),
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
    for number in "012":
        assert snapshot(lo.folder / number / "tree") == snapshot(lo.folder / "tree")


@pytest.mark.parametrize(("sender", "age"), PAIRS)
def test_a_subset(lo, wrappers, sender, age):
    make_folder(lo.folder / "tree")
    receiver = lo.recv("--once", "--only", "1?.txt", wrapper=wrappers[age])
    assert lo.send("tree", wrapper=wrappers[sender]).wait() == receiver.wait() == 0
    copies = {path.name: path.read_text() for path in (lo.folder / "received").rglob("*.*")}
    assert copies == {f"{number}.txt": f"file {number}\n" * number for number in range(10, 20)}


@pytest.mark.parametrize("sender", AGES)
def test_a_stream(lo, deliver, sender):
    (lo.folder / "input").write_bytes(data := mixed_data(2_000_000))
    with open(lo.folder / "input", "rb") as stdin:
        deliver(sender, "-", "--name", "stream", stdin=stdin)
    assert copies_of(data, lo, "stream") == len(AGES)


@pytest.mark.parametrize(("sender", "key"), [("first", "text"), ("new", "binary")])
def test_with_a_key_file_of_the_first_release(lo, deliver, sender, key):
    (lo.folder / "key").touch(mode=0o600)
    (lo.folder / "key").write_bytes(KEYS[key])
    (lo.folder / "file").write_bytes(data := mixed_data(600_000))
    deliver(sender, "file", both=["--key-file", "key"])
    assert copies_of(data, lo, "file") == len(AGES)


@pytest.mark.parametrize("sender", AGES)
def test_an_update_takes_only_what_changed_and_deletes_nothing(lo, deliver, sender):
    data = Random(1).randbytes(4_000_000)
    olds = {"0/tree": b"x" + data[1:], "1/tree": b"y" + data[1:], "2/tree": data[:-1]}
    for folder, content in {"tree": data, **olds}.items():
        (lo.folder / folder).mkdir(parents=True)
        (lo.folder / folder / "file").write_bytes(content)
        if folder != "tree":
            (lo.folder / folder / "local").write_text("mine")
    for number, completed in enumerate(deliver(sender, "tree")):
        assert (lo.folder / f"{number}/tree/file").read_bytes() == data
        assert (lo.folder / f"{number}/tree/local").read_text() == "mine"
        assert 0 < completed["received_bytes"] < len(data) / 4


def test_old_receivers_take_a_signed_transfer_into_a_pipe(lo, python, wrappers):
    python("new", "-m", "idnc_net.cli.key", "new", "--signing", "signer")
    (lo.folder / "file").write_bytes(data := mixed_data(1_500_000))
    receivers = []
    for age, flags in (("first", []), ("second", ["--trust", "signer.pub"])):
        with open(lo.folder / age, "wb") as stdout:
            receivers.append(lo.recv("--to", "-", *flags, wrapper=wrappers[age], stdout=stdout))
    sender = lo.send("file", "--sign", "signer", "--receivers", 2)
    assert [command.wait() for command in (sender, *receivers)] == [0, 0, 0]
    assert [(lo.folder / age).read_bytes() == data for age in RELEASES] == [True] * 2


def test_old_receivers_join_a_transfer_that_is_under_way(lo, wrappers):
    (lo.folder / "file").write_bytes(data := Random(0).randbytes(2_000_000))
    early = lo.recv("--once", "--output", "0")
    sender = lo.send("file", "--receivers", 1, "--rate", "20M")
    early.until("started")
    early.process.send_signal(signal.SIGSTOP)  # keeps the sender there, however slow the start
    late = [
        lo.recv("--once", "--output", n, wrapper=wrappers[a]) for n, a in enumerate(RELEASES, 1)
    ]
    for receiver in late:
        receiver.until("started")
    early.process.send_signal(signal.SIGCONT)
    assert [command.wait() for command in (sender, early, *late)] == [0] * 4
    assert copies_of(data, lo, "file") == 3


@pytest.mark.parametrize("age", AGES)
def test_receivers_that_come_late_follow_a_watched_folder(lo, wrappers, age):
    make_folder(lo.folder / "tree")
    receivers = [lo.recv("--output", "new")]
    sender = lo.send("--watch", "tree", wrapper=wrappers[age])
    receivers[0].until("completed")
    late = RELEASES if age == "new" else ()
    receivers += [lo.recv("--output", old, wrapper=wrappers[old]) for old in late]
    for receiver in receivers:
        receiver.until("completed")
    (lo.folder / "tree/added").write_text("later")
    for output in ("new", *late):
        lo.eventually((lo.folder / output / "tree/added").exists)
        assert (lo.folder / output / "tree/added").read_text() == "later"
    assert {command.stop(signal.SIGTERM) for command in (sender, *receivers)} == {0}


@pytest.mark.parametrize("sender", SINCE_SECOND)
def test_a_signed_mirror_with_a_key(lo, python, wrappers, sender):
    """The second release made the keys. The annex says what to keep, and what to delete."""
    for arguments in (["key"], ["--signing", "signer"]):
        python("second", "-m", "idnc_net.cli.key", "new", *arguments)
    make_folder(lo.folder / "tree")
    os.link(lo.folder / "tree/large.bin", lo.folder / "tree/twin")
    (lo.folder / "tree/outside").symlink_to("/nowhere")
    flags = "--once", "--key-file", "key", "--trust", "signer.pub", "--archive", "--delete"
    receivers = []
    for age in SINCE_SECOND:
        (lo.folder / age / "tree").mkdir(parents=True)
        for name in ("surplus", "kept.log"):
            (lo.folder / age / "tree" / name).write_text("mine")
        receivers.append(lo.recv(*flags, "--output", age, wrapper=wrappers[age]))
    flags = "--key-file", "key", "--sign", "signer", "--exclude", "*.log", "--receivers", 2
    send = lo.send("tree", *flags, wrapper=wrappers[sender])
    assert [command.wait() for command in (send, *receivers)] == [0, 0, 0]
    (signer,) = {receiver.until("completed")["signer"] for receiver in receivers}
    assert signer in python("second", "-m", "idnc_net.cli.key", "show", "signer.pub")
    for age in SINCE_SECOND:
        copy = snapshot(lo.folder / age / "tree")
        assert copy.pop(Path("kept.log"))[2] == b"mine"
        assert copy == snapshot(lo.folder / "tree")
        assert (lo.folder / age / "tree/twin").samefile(lo.folder / age / "tree/large.bin")


@pytest.mark.parametrize(("sender", "path"), [("second", "file"), ("new", "file"), ("new", "-")])
def test_one_way(lo, wrappers, sender, path):
    (lo.folder / "file").write_bytes(data := mixed_data(1_000_000))
    flags = "--one-way", "--once", "--loss", 0.05, "--output"
    receivers = [lo.recv(*flags, n, wrapper=wrappers[age]) for n, age in enumerate(SINCE_SECOND)]
    flags = "--one-way", "--rate", "40M", "--expect-loss", 0.1, "--name", "file"
    with open(lo.folder / "file", "rb") as stdin:
        send = lo.send(path, *flags, wrapper=wrappers[sender], stdin=stdin)
    assert [command.wait() for command in (send, *receivers)] == [0, 0, 0]
    assert copies_of(data, lo, "file") == 2


@pytest.mark.parametrize("sender", SINCE_SECOND)
def test_unicast_to_the_hosts_of_a_list(lo, wrappers, sender):
    (lo.folder / "file").write_bytes(data := mixed_data(600_000))
    (lo.folder / "hosts").write_bytes("# room 4\r\nPC0.example.\r\n\r\npc1 # end".encode("utf-16"))
    flags = "--once", "--loss", 0.05, "--group", "239.1.1.2", "--sender", "127.0.0.1"
    receivers = [
        lo.recv(*flags, "--name", f"pc{number}", "--output", number, wrapper=wrappers[age])
        for number, age in enumerate(SINCE_SECOND)
    ]
    send = lo.send("file", "--unicast", "--hosts", "hosts", wrapper=wrappers[sender])
    assert [command.wait() for command in (send, *receivers)] == [0, 0, 0]
    assert [status["unicast"] for status in send.until("summary")["receivers"]] == [True] * 2
    assert copies_of(data, lo, "file") == 2


def test_a_mostly_empty_image_with_small_chunks_updates_an_old_receiver(lo, deliver):
    """The second release would have chosen larger chunks for this size."""
    data = bytearray(Random(5).randbytes(3_000_000))
    for _ in range(2):
        with open(lo.folder / "padded", "wb") as file:
            file.write(data)
            file.truncate(3 << 30)
        (event,) = deliver("new", "padded", receivers=["second"])
        with open(lo.folder / "0/padded", "rb") as copy:
            assert (copy.read(len(data)), copy.seek(0, os.SEEK_END)) == (data, 3 << 30)
        data[1_500_000] ^= 1
    assert event["received_bytes"] < 200_000
