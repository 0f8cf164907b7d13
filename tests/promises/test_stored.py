"""What users stored with a release opens, whole."""

import base64
import json
import re
import signal
import time
from random import Random

import pytest

from tests.cli.test_disks import disk  # noqa: F401
from tests.promises.conftest import RELEASES, SIM

SIZE = 6_000_000
# What may have to be fetched again after a stop: an unfinished chunk at each end, or a frame.
SLACK = 1 << 20
# Who stored the partial data, and who sends the rest.
RESUMES = [("first", "first"), ("first", "new"), ("second", "second"), ("second", "new")]


def interrupt(lo, old, path, *flags):
    """Stop a transfer of a release past its middle. Returns the bytes that had arrived."""
    receiver = lo.recv("--once", *flags, wrapper=old)
    sender = lo.send(path, "--receivers", 1, "--rate", "40M", wrapper=old)

    def done():
        return max((event["done_bytes"] for event in receiver.events("progress")), default=0)

    lo.eventually(lambda: done() > SIZE / 2)
    receiver.stop(signal.SIGTERM)
    sender.stop(signal.SIGKILL)
    assert not receiver.events("completed")
    return done()


def resume(lo, sender_wrapper, path, done, *flags):
    receiver = lo.recv("--once", *flags)
    sender = lo.send(path, "--receivers", 1, "--rate", "100M", wrapper=sender_wrapper)
    for command in (sender, receiver):
        assert command.wait() == 0, command.said
    assert receiver.until("completed")["received_bytes"] <= SIZE - done + SLACK
    assert sender.until("summary")["wire_bytes"] <= 1.1 * (SIZE - done) + SLACK
    assert not [path for path in lo.folder.rglob(".idnc-partial/**/*") if path.is_file()]


@pytest.mark.parametrize(("age", "sender"), RESUMES)
def test_partial_data_of_a_folder_still_counts(lo, wrappers, age, sender):
    sizes = {"a": 700_001, "b/c": 3000, "b/d": SIZE - 1_203_001, "e": 500_000}
    files = {name: Random(name).randbytes(size) for name, size in sizes.items()}
    (lo.folder / "tree/b").mkdir(parents=True)
    for name, data in files.items():
        (lo.folder / "tree" / name).write_bytes(data)
    resume(lo, wrappers[sender], "tree", interrupt(lo, wrappers[age], "tree"))
    for name, data in files.items():
        assert (lo.folder / "received/tree" / name).read_bytes() == data


@pytest.mark.parametrize(("age", "sender"), RESUMES[:3])
def test_a_target_stays_bound_to_its_transfer_and_resumes(lo, wrappers, age, sender):
    (lo.folder / "image").write_bytes(data := Random(0).randbytes(SIZE))
    (lo.folder / "other").write_text("another transfer")
    done = interrupt(lo, wrappers[age], "image", "--to", "target")
    receiver = lo.recv("--to", "target")
    assert lo.send("other", "--receivers", 1, wrapper=wrappers[sender]).wait() == 1
    receiver.stop(signal.SIGTERM)
    assert not receiver.events("completed")
    resume(lo, wrappers[sender], "image", done, "--to", "target")
    assert (lo.folder / "target").read_bytes() == data


@pytest.mark.netns
def test_a_half_written_disk_stays_bound_and_resumes(lo, wrappers, disk):  # noqa: F811
    (lo.folder / "image").write_bytes(data := Random(0).randbytes(SIZE))
    (lo.folder / "other").write_bytes(data[::-1])
    device = disk("target", bytes(8 << 20))
    done = interrupt(lo, wrappers["second"], "image", "--to", device)
    receiver = lo.recv("--to", device)
    assert (lo.send("other", "--receivers", 1).wait(), receiver.wait()) == (1, 1)
    assert "awaits the rest" in receiver.said
    resume(lo, wrappers["new"], "image", done, "--to", device)
    assert (lo.folder / "target").read_bytes()[:SIZE] == data


def test_spooled_blocks_serve_a_receiver_that_is_upgraded_while_its_sender_runs(lo, wrappers):
    (lo.folder / "file").write_bytes(data := Random(0).randbytes(4_000_000))
    old = lo.recv("--once", "--loss", 0.01, "--seed", 1, wrapper=wrappers["second"])
    other = lo.recv("--once", "--output", "other")
    sender = lo.send("file", "--receivers", 2, "--rate", "16M")
    lo.eventually(lambda: any(e["done_bytes"] > 1_200_000 for e in other.events("progress")))
    sender.process.send_signal(signal.SIGSTOP)
    old.stop(signal.SIGTERM)
    (spool,) = lo.folder.glob("received/.idnc-partial/*/blocks")
    spooled = len(spool.read_bytes().replace(b"\0", b""))
    assert spooled > 500_000
    new = lo.recv("--once")
    other.process.send_signal(signal.SIGSTOP)  # keeps the sender there
    sender.process.send_signal(signal.SIGCONT)
    assert new.until("completed")["received_bytes"] < len(data) - 0.9 * spooled
    assert (lo.folder / "received/file").read_bytes() == data


@pytest.mark.parametrize("sender", ["second", "new"])
def test_spooled_stripes_add_to_the_next_run(lo, wrappers, sender):
    (lo.folder / "file").write_bytes(data := Random(0).randbytes(1_500_000))
    runs = ("second", "second", 1), ("new", sender, 0)
    for seed, (receiving, sending, code) in enumerate(runs):
        flags = "--one-way", "--once", "--loss", 0.42, "--seed", seed
        receiver = lo.recv(*flags, wrapper=wrappers[receiving])
        flags = "--one-way", "--rate", "40M", "--expect-loss", 0.1
        assert lo.send("file", *flags, wrapper=wrappers[sending]).wait() == 0
        assert receiver.wait() == code, receiver.said
    assert (lo.folder / "received/file").read_bytes() == data


@pytest.mark.parametrize("target", [[], ["--to", "received/file"]])
def test_the_ledger_still_refuses_an_older_version(lo, python, wrappers, target):
    python("second", "-m", "idnc_net.cli.key", "new", "--signing", "signer")
    (lo.folder / "file").write_text("older")
    (lo.folder / "received").mkdir()
    record = f"Versions(b'received').record([b'file'], {time.time_ns() + 10**12})"
    python("second", "-c", f"from idnc_net.storage.sink.versions import Versions; {record}")
    receiver = lo.recv("--once", "--trust", "signer.pub", *target)
    assert (lo.send("file", "--sign", "signer").wait(), receiver.wait()) == (1, 1)
    assert "--allow-older" in receiver.said and not (lo.folder / "received/file").exists()


def test_a_trust_file_of_several_forms_holds_the_same_keys(lo, python):
    for name in "ab":
        python("second", "-m", "idnc_net.cli.key", "new", "--signing", name)
    first, second = ((lo.folder / f"{name}.pub").read_text() for name in "ab")
    pem = "MCowBQYDK2VwAyEA" + base64.b64encode(bytes(range(32))).decode()
    pem = f"-----BEGIN PUBLIC KEY-----\n{pem}\n-----END PUBLIC KEY-----\n"
    text = f"# ours\n{first}\nme@example.org {second}{pem}"
    (lo.folder / "trust").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    old, new = (python(age, "-m", "idnc_net.cli.key", "show", "trust") for age in ("second", "new"))
    assert old == new and old.count("SHA256:") == 3


@pytest.mark.parametrize("age", RELEASES)
def test_a_config_file_with_every_key_drives_a_transfer(lo, python, age):
    shared = {"group": "239.1.2.3", "port": lo.port, "interface": "lo", "key-file": "key"}
    shared |= {"timeout": 20, "dscp": 8, "json": True, "verbose": True, "quiet": False}
    send = {"name": "renamed", "receivers": 1, "wait": 50.5, "rate": "12.5MB/s", "in-step": True}
    send |= {"ttl": 0, "block-size": "1k", "scheduler": "greedy", "norm": 2, "secondary": False}
    recv = {"output": "inbox", "once": True, "only": ["ren*"], "side-store": "1Mi", "name": "pc1"}
    recv |= {"on-complete": "true", "hook-timeout": 5, "source": "127.0.0.1", "seed": 1}
    recv |= {"socket-buffer": "1M", "loss": 0.05, "loss-burst": 2, "ack-loss": 0.05}
    if age == "second":
        shared |= {"one-way": False}
        send |= {"exclude": ["*.log"], "dry-run": False, "hosts": "hosts", "unicast": True}
        send |= {"sign": "signer", "compress": False}
        recv |= {"reuse": ["key"], "archive": True, "delete": True, "trust": "signer.pub"}
        recv |= {"allow-older": True, "sender": "127.0.0.1"}
        python(age, "-m", "idnc_net.cli.key", "new", "--signing", "signer")
        (lo.folder / "hosts").write_text("pc1\n")
    elsewhere = {"help", "version", "config", "metrics", "watch", "to", "completion"}
    elsewhere |= {"expect-loss", "rounds"}  # only with --one-way
    for program, keys in (("send", send), ("recv", recv)):
        usage = python(age, "-m", f"idnc_net.cli.{program}", "--help")
        flags = re.findall(r"(?m)^  (?:-\w(?: DIR)?, )?--([a-z-]+)", usage)
        assert set(flags) - elsewhere == {*shared, *keys}
    lines = []
    for heading, table in (("", shared), ("[send]", send), ("[recv]", recv)):
        lines += [heading, *(f"{key} = {json.dumps(value)}" for key, value in table.items())]
    (lo.folder / "config.toml").write_bytes("\r\n".join(lines).encode("utf-16"))
    (lo.folder / "key").write_text("k" * 32)
    (lo.folder / "file").write_bytes(data := Random(0).randbytes(100_000))
    receiver = lo.recv("--config", "config.toml")
    sender = lo.send("--config", "config.toml", "file")
    for command in (sender, receiver):
        assert command.wait() == 0, command.said
    assert (lo.folder / "inbox/renamed").read_bytes() == data
    assert sender.until("offered")["group"] == "239.1.2.3"
    assert sender.until("joined")["name"] == "pc1"


@pytest.mark.parametrize("age", RELEASES)
def test_the_shipped_config_file_opens(lo, release, age):
    config = release[age] / "deploy/systemd/config.toml"
    (lo.folder / "file").write_text("hello")
    receiver = lo.recv("--config", config, "--output", "inbox", "--once")
    assert lo.send("--config", config, "file").wait() == receiver.wait() == 0
    assert (lo.folder / "inbox/file").read_text() == "hello"


def test_a_matrix_file_gives_the_same_search(python, release):
    command = [*SIM, "explain", release["first"] / "docs/figures/example.csv"]
    old, new = (python(age, *command, "--loss", "0.1,0.2,0.3,0.2") for age in ("first", "new"))
    assert re.findall(r"[\d.]*\d", new) == re.findall(r"[\d.]*\d", old) != []


@pytest.mark.parametrize("age", RELEASES)
def test_scenario_files_mean_the_same(python, release, age):
    script = """
import dataclasses, json, pathlib, sys, tomllib
from idnc_net.testbed.scenario_file import parse
files = pathlib.Path(sys.argv[1]).glob("*.toml")
print(json.dumps({f.name: dataclasses.asdict(parse(tomllib.loads(f.read_text()))) for f in files}))
"""

    def assert_kept(old, new):
        if isinstance(old, dict):
            for key in old:
                assert_kept(old[key], new[key])
        elif isinstance(old, list):
            for pair in zip(old, new, strict=True):
                assert_kept(*pair)
        else:
            assert old == new

    folder = release[age] / "examples/scenarios"
    old, new = (json.loads(python(each, "-c", script, folder)) for each in (age, "new"))
    assert len(old) > 20
    assert_kept(old, new)
