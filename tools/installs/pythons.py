"""Run the tests, or only a transfer, on each other Python that this machine has."""

import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from installs.steps import PIP, PROJECT, QUICK_BUILD, CheckFailed, check_commands, passed, run


def _others() -> dict[str, Path]:
    """One interpreter for each version that the project allows, from PATH and from pyenv."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    folders = [*map(Path, os.get_exec_path()), *sorted(pyenv.glob("versions/*/bin"))]
    oldest = int(PROJECT["requires-python"].rpartition(".")[2])
    found: dict[str, Path] = {}
    for path in (path for folder in folders for path in sorted(folder.glob("python3.*"))):
        named = re.fullmatch(r"python3\.(\d+)", path.name)
        if named and oldest <= int(named[1]) != sys.version_info.minor and path.name not in found:
            # pyenv's shims exist for versions that they refuse to start.
            trial = subprocess.run([path, "-c", "import ensurepip"], capture_output=True)
            if trial.returncode == 0:
                found[path.name] = path
    return found


def check_tests(repository: Path, scratch: Path) -> None:
    if not (others := _others()):
        raise CheckFailed("no other Python with venv is on PATH or in pyenv")
    for name, python in others.items():
        clone = shutil.copytree(repository, scratch / name)
        said = run("make", "--no-print-directory", "test", f"PYTHON={python}", "ARGS=", cwd=clone)
        passed(f"{name}: {said.splitlines()[-1].strip('= ')}")


def check_transfers(repository: Path, scratch: Path) -> None:
    def one(name: str, python: Path) -> None:
        clone = shutil.copytree(repository, scratch / name)
        run(python, "-m", "venv", ".venv", cwd=clone)
        run(clone / ".venv/bin/python", *PIP, "install", ".", cwd=clone, env=QUICK_BUILD)
        check_commands(clone / ".venv/bin", scratch / f"{name}-case")
        passed(f"a transfer on {name}")

    if not (others := _others()):
        print("no other Python is on PATH or in pyenv")
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(one, others, others.values()))
