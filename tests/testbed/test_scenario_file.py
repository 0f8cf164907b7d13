import tomllib
from pathlib import Path

import pytest

from idnc_net.cli.testbed import main
from idnc_net.errors import UsageError
from idnc_net.testbed.scenario import Fault, Progress, Receiver
from idnc_net.testbed.scenario_file import SECTIONS, TOP, parse

ROOT = Path(__file__).parents[2]
EXAMPLES = sorted((ROOT / "examples" / "scenarios").glob("*.toml"))
ONE = "[[receivers]]\n"
FAULT = ONE + "[[faults]]\n"


def load(text, **overrides):
    return parse(tomllib.loads("format = 1\n" + text), overrides)


def test_values_are_read_in_their_units():
    (point,) = load("""
        data.size = "1.5MiB"
        sender = { rate = "100M", args = "--name 'a b'" }
        receivers = [{ count = 2, loss = "10%", delay = "50ms" }, { rate = 6e6, only = "*.bin" }]
        faults = [{ action = "kill", host = "r3", at = "60%", duration = "2 s" }]
    """).points
    scenario = point.scenario
    assert scenario.data.size == 1_572_864
    assert (scenario.sender.rate, scenario.sender.args) == (100e6, ("--name", "a b"))
    lossy = Receiver(loss=0.1, delay=0.05)
    assert scenario.receivers == (lossy, lossy, Receiver(rate=6e6, only=("*.bin",)))
    assert scenario.faults == (Fault(action="kill", host="r3", at=Progress(0.6), duration=2),)


def test_a_sweep_makes_every_combination_for_all_groups_or_one():
    points = load(
        ONE * 2 + '[sweep]\nreceivers.loss = [0, 0.5]\n"receivers.2.count" = [1, 2]'
    ).points
    assert [[r.loss for r in point.scenario.receivers] for point in points] == [
        [0, 0], [0, 0, 0], [0.5, 0.5], [0.5, 0.5, 0.5]
    ]  # fmt: skip
    assert points[1].settings == {"receivers.loss": 0, "receivers.2.count": 2}


def test_a_flag_replaces_a_swept_value():
    (point,) = load(ONE + "[sweep]\ndata.size = [1, 2]", **{"data.size": 7}).points
    assert point.scenario.data.size == 7


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "receivers: missing"),
        ("receivers = 16", "receivers: must be a table"),
        ("[[recievers]]", "recievers: unknown key; did you mean receivers?"),
        (ONE * 2 + "los = 0.1", "receivers.2.los: unknown key; did you mean loss?"),
        (ONE + "loss = 7", "receivers.1.loss: 7 is not a share"),
        (ONE + "loss = nan", "receivers.1.loss: nan is not a share"),
        (ONE + "count = true", "receivers.1.count: True is not a whole number"),
        (ONE + "count = 1.5", "receivers.1.count: 1.5 is not a whole number"),
        (ONE + "rate = 100", "receivers.1.rate: 100 is not a rate"),
        (ONE + "jitter = 1", "receivers.1.jitter: cannot be larger"),
        (ONE + "loss = 0.9\nloss_burst = 2", "receivers.1.loss_burst: bursts this short"),
        (ONE + 'args = "\'"', 'receivers.1.args: "\'" cannot be split'),
        ((ONE + "count = 600\n") * 2, "receivers: more than 1000"),
        (ONE + '[data]\nsize = "big"', "data.size: 'big' is not a size"),
        (ONE + '[network]\ntcp = "cubic"', "network.tcp: needs network.rate"),
        (ONE + '[network]\nipv6 = "no"', "network.ipv6: 'no' is not true or false"),
        (FAULT + 'action = "kill"\nhost = "r1"', "faults.1.at: missing"),
        (FAULT + 'action = "kill"\nhost = "r2"\nat = 1', "faults.1.host: 'r2' is not"),
        (FAULT + 'action = "pause"\nhost = "r1"\nat = 1\nevery = 1', "faults.1.every: needs"),
        (FAULT + 'action = "start"\nhost = "r1"\nat = 1', "faults: every receiver starts late"),
        (ONE + "[sweep]\ndata.size = 5", "sweep.data.size: must be a list"),
        (ONE + "[sweep]\ndata.sise = [5]", "sweep.data.sise: unknown key"),
        (ONE + "[sweep]\nreceivers.loss = [0, 2]", "sweep.receivers.loss: 2 is not a share"),
        (ONE + "[sweep]\nreceivers.2.loss = [0]", "sweep.receivers.2.loss: there is no such"),
    ],
)
def test_a_mistake_names_its_key(text, message):
    with pytest.raises(UsageError) as caught:
        load(text)
    assert str(caught.value).startswith(message)


@pytest.mark.parametrize("document", [{}, {"format": 2}, {"format": True}])
def test_the_format_must_be_stated_and_known(document):
    with pytest.raises(UsageError, match=r"^format: "):
        parse({**document, "receivers": {}})


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_every_example_is_valid_and_documented(path):
    assert main(["run", str(path), "--dry-run"]) == 0
    assert f"`{path.stem}`" in (ROOT / "docs" / "testbed.md").read_text()


def test_every_key_is_documented():
    page = (ROOT / "docs" / "testbed.md").read_text()
    assert [
        key for keys in (TOP, *SECTIONS.values()) for key in keys if f"`{key}`" not in page
    ] == []


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--loss", "7"], "--loss"),
        (["--size", "x"], "--size"),
        (["absent\x1b.toml"], r"absent\x1b"),
    ],
)
def test_bad_usage_gets_one_line(arguments, cause, capsys):
    assert main(["run", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
