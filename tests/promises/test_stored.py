"""What users stored with the first release opens, whole."""

import json
import re
import signal
from random import Random

import pytest

from tests.promises.conftest import SIM

SIZE = 6_000_000
# What the first release may have to fetch again after a stop: an unfinished chunk at each end.
SLACK = 1 << 20


def interrupt(lo, old, path, *flags):
    """Stop a transfer of the first release past its middle. Returns the bytes that had arrived."""
    receiver = lo.recv("--once", *flags, wrapper=old)
    sender = lo.send(path, "--receivers", 1, "--rate", "20M", wrapper=old)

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
    assert (sender.wait(), receiver.wait()) == (0, 0), sender.said + receiver.said
    assert receiver.until("completed")["received_bytes"] <= SIZE - done + SLACK
    assert sender.until("summary")["wire_bytes"] <= 1.1 * (SIZE - done) + SLACK
    assert not [path for path in lo.folder.rglob(".idnc-partial/**/*") if path.is_file()]


@pytest.mark.parametrize("sender", ["old", "new"])
def test_partial_data_of_a_folder_still_counts(lo, wrappers, sender):
    sizes = {"a": 700_001, "b/c": 3000, "b/d": SIZE - 1_203_001, "e": 500_000}
    files = {name: Random(name).randbytes(size) for name, size in sizes.items()}
    (lo.folder / "tree/b").mkdir(parents=True)
    for name, data in files.items():
        (lo.folder / "tree" / name).write_bytes(data)
    resume(lo, wrappers[sender], "tree", interrupt(lo, wrappers["old"], "tree"))
    for name, data in files.items():
        assert (lo.folder / "received/tree" / name).read_bytes() == data


@pytest.mark.parametrize("sender", ["old", "new"])
def test_a_target_stays_bound_to_its_transfer_and_resumes(lo, wrappers, sender):
    (lo.folder / "image").write_bytes(data := Random(0).randbytes(SIZE))
    (lo.folder / "other").write_text("another transfer")
    done = interrupt(lo, wrappers["old"], "image", "--to", "target")
    receiver = lo.recv("--to", "target")
    assert lo.send("other", "--receivers", 1, wrapper=wrappers[sender]).wait() == 1
    receiver.stop(signal.SIGTERM)
    assert not receiver.events("completed")
    resume(lo, wrappers[sender], "image", done, "--to", "target")
    assert (lo.folder / "target").read_bytes() == data


def test_a_config_file_with_every_key_drives_a_transfer(lo, python):
    shared = {"group": "239.1.2.3", "port": lo.port, "interface": "lo", "key-file": "key"}
    shared |= {"timeout": 20, "dscp": 8, "json": True, "verbose": True, "quiet": False}
    send = {"name": "renamed", "receivers": 1, "wait": 50.5, "rate": "12.5MB/s", "in-step": True}
    send |= {"ttl": 0, "block-size": "1k", "scheduler": "greedy", "norm": 2, "secondary": False}
    recv = {"output": "inbox", "once": True, "only": ["ren*"], "side-store": "1Mi", "name": "pc1"}
    recv |= {"on-complete": "true", "hook-timeout": 5, "source": "127.0.0.1", "seed": 1}
    recv |= {"socket-buffer": "1M", "loss": 0.05, "loss-burst": 2, "ack-loss": 0.05}
    elsewhere = {"help", "version", "config", "metrics", "watch", "to"}
    for program, keys in (("send", send), ("recv", recv)):
        usage = python("old", "-m", f"idnc_net.cli.{program}", "--help")
        assert set(re.findall(r"--(?!no-)([a-z-]+)", usage)) - elsewhere == {*shared, *keys}
    lines = []
    for heading, table in (("", shared), ("[send]", send), ("[recv]", recv)):
        lines += [heading, *(f"{key} = {json.dumps(value)}" for key, value in table.items())]
    (lo.folder / "config.toml").write_bytes("\r\n".join(lines).encode("utf-16"))
    (lo.folder / "key").write_text("k" * 32)
    (lo.folder / "file").write_bytes(data := Random(0).randbytes(100_000))
    receiver = lo.recv("--config", "config.toml")
    sender = lo.send("--config", "config.toml", "file")
    assert (sender.wait(), receiver.wait()) == (0, 0), sender.said + receiver.said
    assert (lo.folder / "inbox/renamed").read_bytes() == data
    assert sender.until("offered")["group"] == "239.1.2.3"
    assert sender.until("joined")["name"] == "pc1"


def test_the_shipped_config_file_opens(lo, release):
    config = release / "deploy/systemd/config.toml"
    (lo.folder / "file").write_text("hello")
    receiver = lo.recv("--config", config, "--output", "inbox", "--once")
    assert lo.send("--config", config, "file").wait() == receiver.wait() == 0
    assert (lo.folder / "inbox/file").read_text() == "hello"


def test_a_matrix_file_gives_the_same_search(python, release):
    command = [*SIM, "explain", release / "docs/figures/example.csv"]
    old, new = (python(age, *command, "--loss", "0.1,0.2,0.3,0.2") for age in ("old", "new"))
    assert re.findall(r"[\d.]*\d", new) == re.findall(r"[\d.]*\d", old) != []


def test_scenario_files_mean_the_same(python, release):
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

    folder = release / "examples/scenarios"
    old, new = (json.loads(python(age, "-c", script, folder)) for age in ("old", "new"))
    assert len(old) > 20
    assert_kept(old, new)
