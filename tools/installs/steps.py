"""What the checks of installs share."""

import os
import shutil
import subprocess
import tomllib
from collections.abc import Mapping
from pathlib import Path
from random import Random

from loopback import transfer

ROOT = Path(__file__).resolve().parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
DIST = ROOT / "dist"
# Many times what the slowest step, a run of all the tests, takes on two cores.
STEP_LIMIT = 3600
# Enough blocks, receivers and loss that some repairs are certain to be XORs.
FILE_SIZE, RECEIVERS, LOSS = 1_000_000, 3, 0.2
# For builds that are thrown away, so that their speed does not matter.
QUICK_BUILD = {"CFLAGS": "-O0 -g0"}
PIP = ("-m", "pip", "--quiet", "--disable-pip-version-check")
# The Debian of the Dockerfile's base image.
DEBIAN = "bookworm"


class CheckFailed(Exception):
    pass


def require(**packages: str) -> None:
    """Each keyword is a Debian package, with `_` for `-`, and its value a program in it."""
    if absent := [name for name, program in packages.items() if not shutil.which(program)]:
        raise CheckFailed(f"install {' '.join(absent).replace('_', '-')}")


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
            errors="replace",
            timeout=STEP_LIMIT,
        )
    except subprocess.TimeoutExpired:
        raise CheckFailed(f"{shown} still ran after {STEP_LIMIT} s") from None
    if done.returncode:
        raise CheckFailed(f"{shown} exited with {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stdout


def snapshot(repository: Path) -> Path:
    """Commit the work tree to a new clone, so that changes are checked before a commit."""
    run("git", "clone", "--quiet", "--no-checkout", ROOT, repository, cwd=ROOT)
    listing = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in listing.split("\0"):
        if (ROOT / name).is_file():
            (repository / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, repository / name)
    nobody = ("-c", "user.name=check", "-c", "user.email=", "-c", "commit.gpgsign=false")
    run("git", "add", ".", cwd=repository)
    run("git", *nobody, "commit", "--no-verify", "--allow-empty", "-m", "Snapshot", cwd=repository)
    return repository


def check_commands(commands: Path, scratch: Path, *, compiled: bool = True) -> None:
    """Every installed command starts, and a lossy transfer with a key ends in whole copies."""
    scratch.mkdir()
    for name in PROJECT["scripts"]:
        run(commands / name, "--help", cwd=scratch)
    file, key = scratch / "file", scratch / "key"
    # Hexadecimal digits shrink by half, so that they pass through compression.
    file.write_text(Random(0).randbytes(FILE_SIZE).hex())
    run(commands / "idnc-key", "new", key, cwd=scratch)
    keyed = ["--key-file", str(key)]
    events = transfer(commands, file, scratch / "run", receivers=RECEIVERS, loss=LOSS, both=keyed)
    if not events[-1]["coded_packets"]:
        raise CheckFailed("no repair was coded, so the scheduler is untested")
    said = sum(event.get("code") == "not_compiled" for event in events)
    if said != (0 if compiled else 1):
        raise CheckFailed(f"the sender gave the notice not_compiled {said} times")


def passed(title: str) -> None:
    print(f"ok: {title}", flush=True)
