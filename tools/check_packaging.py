"""Installs the wheel, the sdist and a git URL outside the checkout, and sends a file with each."""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from random import Random
from typing import NamedTuple

from loopback import TransferFailed, transfer

from idnc_net.cli.common import EXIT_FAILED, EXIT_OK, Parser, run_command
from idnc_net.testbed.system import interrupt_on_stop_signals

ROOT = Path(__file__).resolve().parent.parent
# Ten times what the slowest step, a build, takes on two cores.
STEP_LIMIT = 600
# Enough blocks, receivers and loss that some repairs are certain to be XORs.
FILE_SIZE, RECEIVERS, LOSS = 1_000_000, 3, 0.2
# These builds are thrown away, so their speed does not matter.
WITH_COMPILER = {"CFLAGS": "-O0 -g0"}
NO_COMPILER = dict.fromkeys(("CC", "CXX", "LDSHARED"), "/nonexistent/cc")
_PIP = ("-m", "pip", "--quiet", "--disable-pip-version-check")


class CheckFailed(Exception):
    pass


class Case(NamedTuple):
    title: str
    package: str | Path
    tools: Mapping[str, str]
    compiled: bool


def run(*command: str | Path, cwd: Path, env: Mapping[str, str] | None = None) -> str:
    shown = " ".join(map(str, command))
    try:
        done = subprocess.run(
            command,
            cwd=cwd,
            env={**os.environ, **(env or {})},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=STEP_LIMIT,
        )
    except subprocess.TimeoutExpired:
        raise CheckFailed(f"{shown} still ran after {STEP_LIMIT} s") from None
    if done.returncode:
        raise CheckFailed(f"{shown} exited with {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stdout


def snapshot(repository: Path) -> None:
    """Commit the work tree to a new repository, so that changes are checked before a commit."""
    listing = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in listing.split("\0"):
        if (ROOT / name).is_file():
            (repository / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, repository / name)
    nobody = ("-c", "user.name=check", "-c", "user.email=", "-c", "commit.gpgsign=false")
    for step in (("init",), ("add", "."), (*nobody, "commit", "--no-verify", "-m", "Snapshot")):
        run("git", *step, cwd=repository)


def build(repository: Path) -> tuple[Path, Path]:
    """The sdist, and the wheel that is built from it."""
    run(sys.executable, "-m", "build", cwd=repository, env=WITH_COMPILER)
    (sdist,), (wheel,) = (list(repository.glob(f"dist/*.{kind}")) for kind in ("tar.gz", "whl"))
    sources = run("git", "ls-files", "idnc_net", cwd=repository).splitlines()
    with zipfile.ZipFile(wheel) as archive:
        if missing := set(sources) - set(archive.namelist()):
            raise CheckFailed(f"the wheel lacks {', '.join(sorted(missing))}")
    return sdist, wheel


def check_installed(case: Case, commands: Path, scratch: Path) -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for name in project["scripts"]:
        run(commands / name, "--help", cwd=scratch)
    file, key = scratch / "file", scratch / "key"
    file.write_bytes(Random(0).randbytes(FILE_SIZE))
    key.write_text(os.urandom(32).hex())
    keyed = ["--key-file", str(key)]
    events = transfer(commands, file, scratch / "run", receivers=RECEIVERS, loss=LOSS, both=keyed)
    if not events[-1]["coded_packets"]:
        raise CheckFailed("no repair was coded, so the scheduler is untested")
    said = sum(event.get("code") == "not_compiled" for event in events)
    if said != (0 if case.compiled else 1):
        raise CheckFailed(f"the sender gave the notice not_compiled {said} times")


def check_in_one_environment(cases: list[Case], folder: Path) -> None:
    """The cases take turns, so that the dependencies are installed only once."""
    run(sys.executable, "-m", "venv", folder, cwd=folder.parent)
    pip = (folder / "bin" / "python", *_PIP)
    for number, case in enumerate(cases):
        scratch = folder / f"case-{number}"
        scratch.mkdir()
        try:
            # From pip's cache, a build with a compiler could stand in for one without.
            run(*pip, "install", "--no-cache-dir", case.package, cwd=scratch, env=case.tools)
            check_installed(case, folder / "bin", scratch)
            run(*pip, "uninstall", "--yes", "idnc-net", cwd=scratch)
        except (CheckFailed, TransferFailed) as error:
            raise CheckFailed(f"{case.title}: {error}") from None
        print(f"ok: {case.title}", flush=True)


def source_cases(sdist: Path, repository: Path, compiler: bool) -> Iterator[Case]:
    how, tools = ("with a compiler", WITH_COMPILER) if compiler else ("no compiler", NO_COMPILER)
    yield Case(f"sdist, {how}", sdist, tools, compiler)
    yield Case(f"git URL, {how}", f"git+{repository.as_uri()}", tools, compiler)


def check(scratch: Path) -> None:
    repository = scratch / "repository"
    snapshot(repository)
    sdist, wheel = build(repository)
    prebuilt = Case("wheel, no compiler", wheel, NO_COMPILER, compiled=True)
    environments = {
        scratch / "with-compiler": [*source_cases(sdist, repository, True)],
        scratch / "no-compiler": [prebuilt, *source_cases(sdist, repository, False)],
    }
    with ThreadPoolExecutor() as pool:
        list(pool.map(check_in_one_environment, environments.values(), environments))


def main() -> int:
    Parser(prog="check_packaging.py", description=__doc__).parse_args()
    os.environ.pop("PYTHONPATH", None)  # it could lead an installed command back to the checkout
    with tempfile.TemporaryDirectory(prefix="idnc-packaging-") as scratch:
        try:
            check(Path(scratch))
        except CheckFailed as error:
            print(f"check_packaging.py: {error}", file=sys.stderr)
            return EXIT_FAILED
    return EXIT_OK


if __name__ == "__main__":
    interrupt_on_stop_signals()
    sys.exit(run_command("check_packaging.py", main))
