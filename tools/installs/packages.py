"""Install the wheel, the sdist and a git URL with pip, and a clone with pipx."""

import shutil
import sys
import zipfile
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from loopback import TransferFailed

from installs.steps import PIP, QUICK_BUILD, CheckFailed, check_commands, passed, require, run

NO_COMPILER = dict.fromkeys(("CC", "CXX", "LDSHARED"), "/nonexistent/cc")


class Case(NamedTuple):
    title: str
    package: str | Path
    tools: Mapping[str, str]
    compiled: bool


def build(repository: Path) -> tuple[Path, Path]:
    """The sdist, and the wheel that is built from it."""
    run(sys.executable, "-m", "build", cwd=repository, env=QUICK_BUILD)
    (sdist,), (wheel,) = (list(repository.glob(f"dist/*.{kind}")) for kind in ("tar.gz", "whl"))
    sources = run("git", "ls-files", "idnc_net", cwd=repository).splitlines()
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    modules = {f"{name.partition('.')[0]}.pyx" for name in names if name.endswith(".so")}
    if missing := set(sources) - set(names):
        raise CheckFailed(f"the wheel lacks {', '.join(sorted(missing))}")
    if missing := {name for name in sources if name.endswith(".pyx")} - modules:
        raise CheckFailed(f"{', '.join(sorted(missing))} did not compile")
    return sdist, wheel


def check_in_one_environment(cases: list[Case], folder: Path) -> None:
    """The cases take turns, so that the dependencies are installed only once."""
    run(sys.executable, "-m", "venv", folder, cwd=folder.parent)
    pip = (folder / "bin" / "python", *PIP)
    for number, case in enumerate(cases):
        try:
            # From pip's cache, a build with a compiler could stand in for one without.
            run(*pip, "install", "--no-cache-dir", case.package, cwd=folder, env=case.tools)
            check_commands(folder / "bin", folder / f"case-{number}", compiled=case.compiled)
            run(*pip, "uninstall", "--yes", "idnc-net", cwd=folder)
        except (CheckFailed, TransferFailed) as error:
            raise CheckFailed(f"{case.title}: {error}") from None
        passed(case.title)


def check_pipx(repository: Path, folder: Path) -> None:
    """The README's line, with the system's own Python, which refuses a plain `pip install`."""
    clone = shutil.copytree(repository, folder / "clone")
    homes = {"PIPX_HOME": str(folder / "home"), "PIPX_BIN_DIR": str(folder / "bin")}
    run("pipx", "install", ".", cwd=clone, env={**QUICK_BUILD, **homes})
    check_commands(folder / "bin", folder / "case")
    passed("pipx install .")


def cases_without_compiler(sdist: Path, wheel: Path, repository: Path) -> Iterator[Case]:
    yield Case("wheel, no compiler", wheel, NO_COMPILER, compiled=True)
    yield Case("sdist, no compiler", sdist, NO_COMPILER, compiled=False)
    yield Case("git URL, no compiler", f"git+{repository.as_uri()}", NO_COMPILER, compiled=False)


def check(repository: Path, scratch: Path) -> None:
    require(pipx="pipx")
    # Compiling is covered twice: the wheel is made from the sdist, and pipx builds a clone.
    with ThreadPoolExecutor() as pool:
        copy = shutil.copytree(repository, scratch / "built")
        pipx = pool.submit(check_pipx, repository, scratch / "pipx")
        cases = cases_without_compiler(*build(copy), repository)
        check_in_one_environment(list(cases), scratch / "pip")
        pipx.result()
