"""The commands of docs/experiments.md, as they stand there, at a small size."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.experiments import read_events
from tests.testbed.test_dissector import dissect, needs_tshark

PAGE = Path(__file__).parents[2] / "docs/experiments.md"
SMALLER = {"--frames 200": "--frames 4", "840k": "126k", "[2, 4, 8, 16]": "[3]", "sudo ": ""}


@pytest.mark.netns
@needs_tshark
def test_the_tutorial_goes_from_a_policy_to_the_figure(tmp_path):
    text = PAGE.read_text()
    for large, small in SMALLER.items():
        assert large in text
        text = text.replace(large, small)
    for name, content in re.findall(r"```(?:python|toml)\n# (\S+)\n(.*?)```", text, re.S):
        (tmp_path / name).write_text(content)
    script = "".join(re.findall(r"```sh\n(.*?)```", text, re.S))
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-ec", script], cwd=tmp_path, env=os.environ | {"PATH": path}, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    for name in re.findall(r"`(\w+/\w+\.png)`", text):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "figures/generations.pdf").read_bytes().startswith(b"%PDF")

    runs = json.loads((tmp_path / "sockets/results.json").read_text())["runs"]
    events = read_events((tmp_path / "run.jsonl").read_bytes())
    assert {event["host"] for event in events} == {"sender", "r1", "r2", "r3"}
    sent = [event for event in events if event["event"] == "sent"]
    for number, run in enumerate(runs, 1):
        repairs = [e["generation"] for e in sent if e["run"] == number and e["repair"]]
        assert run["trace"]["generation_repairs"] == [repairs.count(each) for each in range(3)]
        assert run["simulated"]["repairs"] == pytest.approx(7.5, abs=1)
        assert (run["seed"], run["scenario"]["sender"]["generation"]) == (1, 30)
        lost = {
            (e["host"], e["seq"]) for e in events if e["run"] == number and e["event"] == "lost"
        }
        first_tries = [
            e["seq"] for e in sent if e["run"] == number and not (e["repair"] or e["catalog"])
        ]
        assert run["trace"]["lost_blocks"] == sum(seq in first_tries for _, seq in lost) > 0
    captured = [row["block"] for row in dissect(tmp_path / "run.pcap") if row["block"]]
    assert captured == [",".join(map(str, event["blocks"])) for event in sent]
