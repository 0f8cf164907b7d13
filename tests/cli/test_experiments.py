"""The paper's protocol, traces and recorded losses, with the real commands."""

from random import Random

import pytest

from idnc_net.errors import UsageError
from idnc_net.options import SendOptions
from idnc_net.protocol.receiver.loss_model import RecordedLoss
from idnc_net.sim.memory import Inline
from idnc_net.sim.network import Link
from idnc_net.storage.source.content import FileContent
from idnc_net.storage.source.scan import scan
from tests.experiments import Recorder, read_events, repairs, simulated_repairs
from tests.promises.conftest import release, wrappers  # noqa: F401 (fixtures)
from tests.virtual import World

SIZE = 10
NAMES = ("r1", "r2", "r3")


def transfer(lo, label, flags_of, *flags, size=60_000):
    """Each host's events."""
    (lo.folder / "file").write_bytes(data := Random(0).randbytes(size))
    receivers = [
        lo.recv("--once", "--name", name, "-o", label + name, "--trace", name, *flags_of(name))
        for name in NAMES
    ]
    # In step, because a busy machine may keep a receiver silent for a second.
    sender = lo.send("file", "--receivers", 3, "--in-step", "--trace", "sender", *flags)
    assert [each.wait() for each in (sender, *receivers)] == [0] * 4
    assert all((lo.folder / (label + name) / "file").read_bytes() == data for name in NAMES)
    return {host: read_events((lo.folder / host).read_bytes()) for host in ("sender", *NAMES)}


def of(events, kind):
    return [event for event in events if event["event"] == kind]


@pytest.mark.parametrize("policy", ["mwvs", "rnc"])
def test_sockets_send_the_simulators_repairs_and_the_traces_tell_each_packets_fate(lo, policy):
    randoms = {name: Random(name) for name in NAMES}
    losses = {n: "".join("01"[r.random() < 0.25] for _ in range(499)) for n, r in randoms.items()}
    for name, digits in losses.items():
        (lo.folder / f"{name}.loss").write_text(digits)
    flags = "--generation", SIZE, "--scheduler", policy
    traces = transfer(
        lo, "a", lambda name: ["--loss-trace", f"{name}.loss", "--ack-loss", 0.2], *flags
    )
    expected = simulated_repairs(
        traces["sender"], list(map(RecordedLoss, losses.values())), policy, SIZE
    )
    assert [each for each in repairs(traces["sender"]) if each[0] < 4] == expected
    assert {"xor", "linear"} & {kind for _, kind, _, _ in expected}

    sent = of(traces["sender"], "sent")
    for name in NAMES:
        events = traces[name]
        fates = {e["seq"]: e for e in events if e["event"] in ("heard", "lost")}
        decoded = {event["block"]: event["seq"] for event in of(events, "decoded")}
        assert len(decoded) == len(of(events, "decoded")) == sum(not e["repair"] for e in sent)
        for packet, digit in zip(sent, losses[name], strict=False):
            if packet["seq"] <= max(decoded.values()):
                fate = fates[packet["seq"]]
                assert fate["event"] == ("lost" if digit == "1" else "heard")
                assert fate.get("blocks", packet["blocks"]) == packet["blocks"]
                if packet["kind"] != "linear" and name in packet["targets"] and digit == "0":
                    assert packet["seq"] in decoded.values()
        told = {
            (e["seq"], e["wants"]) for e in of(traces["sender"], "report") if e["receiver"] == name
        }
        assert {seq for seq, _ in told} <= {event["seq"] for event in of(events, "report")}
        assert max(wants for _, wants in told) > 0
    assert all(each.events("completed")[0]["repair_wait"] > 0 for each in lo.commands[:3])


def test_a_seed_gives_the_same_packets_again_with_a_catalog_of_several_records(lo):
    def run(label):
        flags = "--generation", 200, "--report-every", 8, "--scheduler", "rnd"
        traces = transfer(
            lo, label, lambda name: ["--loss", 0.03, "--seed", name[1]], *flags, size=1_500_000
        )
        return [(event["blocks"], event["repair"]) for event in of(traces["sender"], "sent")]

    assert run("a") == run("b")


@pytest.mark.parametrize("flags", [[], ["--generation", 5]])
def test_a_policys_exception_ends_the_sender_with_its_file_and_line(lo, flags):
    (lo.folder / "file").write_bytes(Random(0).randbytes(30_000))
    (lo.folder / "mine.py").write_text("def pick(state):\n    return state.nope\n")
    for number, digits in enumerate(["00001", "0001000"]):
        (lo.folder / f"{number}.loss").write_text(digits)
        lo.recv("--once", "--loss-trace", f"{number}.loss", "-o", number)
    sender = lo.send("file", "--receivers", 2, "--scheduler", "./mine.py:pick", *flags)
    assert sender.wait() == 1
    assert "(./mine.py, line 2)" in sender.said.splitlines()[-1]


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"generation": 0}, "generation must be between 1 and 1024"),
        ({"generation": 9, "report_every": 0}, "report-every must be"),
        ({"report_every": 2}, "only with --generation"),
        ({"trace": "t", "one_way": True, "rate": "1M"}, "--trace does not go with --one-way"),
    ],
)
def test_what_does_not_go_together_is_refused_by_name(keywords, cause):
    with pytest.raises(UsageError, match=cause):
        SendOptions(**keywords)


@pytest.mark.parametrize("policy", ["mwvs", "rnc"])
def test_older_releases_and_subsets_get_their_copies(lo, wrappers, policy):  # noqa: F811
    (lo.folder / "data").mkdir()
    sent = {f"data/{name}": Random(name).randbytes(25_000) for name in "abc"}
    for name, data in sent.items():
        (lo.folder / name).write_bytes(data)
    wanted = {"first": "abc", "second": "abc", "new": "ac"}
    receivers = []
    for seed, (age, names) in enumerate(wanted.items()):
        only = [f"--only=data/{name}" for name in names] * (age == "new")
        flags = "--once", "--output", age, "--loss", 0.15, "--seed", seed
        receivers.append(lo.recv(*flags, *only, wrapper=wrappers[age]))
    sender = lo.send("data", "--receivers", 3, "--generation", SIZE, "--scheduler", policy)
    assert [each.wait() for each in (sender, *receivers)] == [0] * 4
    for age, names in wanted.items():
        copies = {f"data/{p.name}": p.read_bytes() for p in (lo.folder / age / "data").iterdir()}
        assert copies == {f"data/{name}": sent[f"data/{name}"] for name in names}


def test_subsets_repeat_too_because_their_frames_wait_for_everyones_needs(tmp_path):
    (tmp_path / "data").mkdir()
    for number in range(40):
        (tmp_path / f"data/{number:02}").write_bytes(Random(number).randbytes(4000))

    def run(label, delays):
        world, content = World(), FileContent(scan([tmp_path / "data"]), Inline())
        for name, glob, delay in zip(NAMES, ("*[0-4]", "*[13579]", "[01]*"), delays, strict=True):
            world.on_disk(tmp_path / (label + name), only=[f"data/{glob}"], up=Link(delay=delay))
        endpoint = world.sender(receivers=3, generation=SIZE)
        recorder = endpoint.tracer = Recorder()
        world.machine = endpoint.begin(content.open(2, 1400), world.now)
        assert world.finish().ok
        return [(event["blocks"], event["targets"]) for event in of(recorder.events, "sent")]

    assert run("a", (0.001, 0.01, 0.02)) == run("b", (0.02, 0.01, 0.001))
