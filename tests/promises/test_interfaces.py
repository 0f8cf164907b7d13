"""A program that was written against a release keeps working."""

import json
import re
import tomllib
from pathlib import Path
from random import Random

import pytest

from tests.promises.conftest import AGES, RELEASES, SIM

HERE = Path(__file__).parent


def examples(release, page):
    """The page's program in each release's manual, if they differ."""
    manuals = "".join((folder / "docs" / page).read_text() for folder in release.values())
    found = re.findall(r"```python\n(.*?)```", manuals, re.DOTALL)
    assert len(found) == len(release)
    return list(dict.fromkeys(found))


def test_every_name_flag_and_parameter_is_still_there(python):
    first, second, new = (json.loads(python(age, HERE / "describe.py")) for age in AGES)
    assert "--key-file" in first["names"]["flags of send"]
    assert "--signing" in second["names"]["flags of key new"]
    for old in (first, second):
        assert_still_there(old, new)


def assert_still_there(old, new):
    for title, names in old["names"].items():
        assert set(names) - set(new["names"][title]) == set(), title
    for title, before in old["calls"].items():
        after = new["calls"][title]
        assert [parameter for parameter in before if parameter not in after] == [], title
        in_order = [parameter for parameter in before if parameter[1].startswith("POSITIONAL")]
        assert after[: len(in_order)] == in_order, title
        required = [p for p in after if p[2] is None and not p[1].startswith("VAR_")]
        assert [parameter for parameter in required if parameter not in before] == [], title


@pytest.mark.parametrize("age", RELEASES)
def test_every_command_and_extra_is_still_there(release, age):
    old, new = (
        tomllib.loads((root / "pyproject.toml").read_text())["project"]
        for root in (release[age], HERE.parents[1])
    )
    assert old["scripts"].items() <= new["scripts"].items()
    assert old["optional-dependencies"].keys() <= new["optional-dependencies"].keys()


def shapes(value, path=""):
    """The place and the type of every value in an event."""
    if isinstance(value, dict):
        return {shape for key in value for shape in shapes(value[key], f"{path}.{key}")}
    if isinstance(value, list):
        return {(path, list)}.union(*(shapes(item, f"{path}[]") for item in value))
    return {(path, float if type(value) is int else type(value))}


def test_json_events_keep_their_fields_and_a_hook_its_variables(lo, wrappers):
    (lo.folder / "file").write_bytes(Random(0).randbytes(1_000_000))
    (lo.folder / "hook").write_text('#!/bin/sh\nenv | grep ^IDNC_ > "$1.variables"\n')
    (lo.folder / "hook").chmod(0o755)
    seen, variables = {}, {}
    for age in AGES:
        wrapper = wrappers[age]
        receiver = lo.recv("--once", "--output", age, "--on-complete", "./hook", wrapper=wrapper)
        sender = lo.send("file", "--receivers", 1, "--rate", "10M", wrapper=wrapper)
        assert sender.wait() == receiver.wait() == 0
        seen[age] = set()
        for side, command in (("send", sender), ("recv", receiver)):
            assert command.events()[-1]["event"] == "summary"
            for event in command.events():
                # Notices, and which of a progress event's fields are null, depend on the moment.
                found = shapes(event, f"{side} {event['event']}")
                if event["event"] == "progress":
                    found = {path for path, _ in found}
                if event["event"] != "notice":
                    seen[age] |= found
        lines = (lo.folder / age / "file.variables").read_text().splitlines()
        variables[age] = dict(line.split("=", 1) for line in lines)
    for age in RELEASES:
        assert ("send summary.receivers[].verified", bool) in seen[age]
        assert seen[age] - seen["new"] == set()
        assert variables[age].keys() <= variables["new"].keys()
        assert variables["new"]["IDNC_SIZE"] == variables[age]["IDNC_SIZE"] == "1000000"


def test_a_dry_run_and_a_one_way_summary_keep_their_fields(lo, wrappers):
    (lo.folder / "file").write_bytes(Random(0).randbytes(100_000))
    lo.recv()
    kept = ("ok", "dry_run", "confirmed", "size", "missing")
    for flags in (["--dry-run", "--receivers", 1], ["--one-way", "--rate", "100M"]):
        old, new = (
            lo.send("file", *flags, wrapper=wrappers[age]).until("summary")
            for age in ("second", "new")
        )
        assert shapes(old) - shapes(new) == set()
        assert [old[key] for key in kept] == [new[key] for key in kept]
        needs = [[status["needed_bytes"] for status in each["receivers"]] for each in (old, new)]
        assert needs == [[100_000] if old["dry_run"] else []] * 2


def test_every_import_in_the_old_manuals_works(python, release):
    pages = [page for r in release.values() for page in (*r.rglob("*.md"), r / "deploy/Dockerfile")]
    manual = "".join(page.read_text() for page in pages)
    imports = set(re.findall(r"from idnc_net[\w.]* import \w+(?:, \w+)*", manual))
    imports |= {f"import {name}" for name in re.findall(r'[`"](idnc_net\.[\w.]*[a-z])[`"]', manual)}
    assert {"import idnc_net.coding.schedulers", "import idnc_net.cli.recv"} < imports
    python("new", "-c", "\n".join(imports))


def test_the_old_manuals_program_runs(lo, python, release):
    (lo.folder / "file.bin").write_bytes(data := Random(0).randbytes(100_000))
    for code in examples(release, "api.md"):
        code = code.replace('interface="lo"', f'interface="lo", port={lo.port}')
        assert "verified" in python("new", "-c", code)
        assert (lo.folder / "inbox/file.bin").read_bytes() == data
        (lo.folder / "inbox/file.bin").unlink()


def test_the_old_manuals_scheduler_plans_in_the_simulator_and_on_the_wire(lo, python, release):
    (lo.folder / "file").write_bytes(data := Random(0).randbytes(300_000))
    for number, code in enumerate(examples(release, "schedulers.md")):
        (lo.folder / f"mine{number}.py").write_text(code)
        policy = f"mine{number}:pick"
        assert json.loads(python("new", *SIM, "run", "--policy", policy, "--frames", 2, "--json"))
        receiver = lo.recv("--once", "--output", number, "--loss", 0.2, "--seed", 1)
        assert lo.send("file", "--scheduler", policy).wait() == receiver.wait() == 0
        assert (lo.folder / f"{number}/file").read_bytes() == data


@pytest.mark.netns
def test_the_old_manuals_testbed_program_runs(python, release):
    for code in examples(release, "testbed.md"):
        assert python("new", "-c", code + "print('done')") == "done\n"


@pytest.mark.parametrize(
    ("arguments", "code"), [(["absent"], 2), (["file", "--wait", 0.2], 1), (["file", "-x"], 2)]
)
def test_exit_codes_are_the_same(lo, wrappers, arguments, code):
    (lo.folder / "file").write_text("for nobody")
    senders = [lo.send(*arguments, wrapper=wrappers[age]) for age in AGES]
    assert [sender.wait() for sender in senders] == [code] * len(AGES)
