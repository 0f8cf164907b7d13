"""The releases, taken from git, for the tests and the benchmark to run beside this one."""

import compileall
import subprocess
import sys
import tarfile
from io import BytesIO
from pathlib import Path

from idnc_net.errors import UsageError

COMMITS = {
    "first": "1b56b507710be124fc932c4e764d96a55330e055",
    "second": "7421f975b583243431f0bd58ad80873ba710cac7",
}
_ROOT = Path(__file__).resolve().parent.parent
# Ten times what compiling takes on two cores.
_TIME_LIMIT = 600


def prefix(folder: Path) -> list[str]:
    """Words that make the Python command after them import the release in `folder`."""
    return ["env", "PYTHONSAFEPATH=1", f"PYTHONPATH={folder}"]


def _run(*command: str, cwd: Path) -> bytes:
    try:
        done = subprocess.run(command, cwd=cwd, capture_output=True, timeout=_TIME_LIMIT)
    except FileNotFoundError:
        raise UsageError(f"{command[0]} is missing; install it") from None
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise UsageError(f"cannot get an earlier release: {said}")
    return done.stdout


def extract(folder: Path, release: str = "first") -> None:
    """Needs a clone with its history. The release then runs on its portable modules."""
    packed = _run("git", "archive", COMMITS[release], cwd=_ROOT)
    with tarfile.open(fileobj=BytesIO(packed)) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # since Python 3.11.4
        archive.extractall(folder)
    compileall.compile_dir(folder / "idnc_net", quiet=1)


def build(folder: Path) -> None:
    """The first, with its compiled modules, as a fair race needs. Once for each `folder`."""
    if not (folder / "built").exists():
        extract(folder)
        _run(sys.executable, "setup.py", "--quiet", "build_ext", "--inplace", cwd=folder)
        check = "from idnc_net.coding import native; assert native.AVAILABLE, 'it does not compile'"
        _run(*prefix(folder), sys.executable, "-c", check, cwd=folder)
        (folder / "built").touch()
