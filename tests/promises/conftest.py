"""What was written against a release, or stored with it, must keep working."""

import os
import subprocess
import sys

import first_release
import pytest

from idnc_net.errors import UsageError
from tests.cli.conftest import lo  # noqa: F401

SIM = ("-c", "import sys; from idnc_net.cli.sim import main; sys.exit(main())")
RELEASES = tuple(first_release.COMMITS)
AGES = (*RELEASES, "new")


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """The folder that holds each release, by its age."""
    folders = {age: tmp_path_factory.mktemp(f"{age}-release") for age in RELEASES}
    try:
        for age, folder in folders.items():
            first_release.extract(folder, age)
    except UsageError as error:  # an sdist or a shallow clone
        (pytest.fail if os.environ.get("IDNC_REQUIRE_NETNS") else pytest.skip)(str(error))
    return folders


@pytest.fixture(scope="session")
def wrappers(release):
    """What to put before a Python command, for it to run the code of that age."""
    prefixes = {age: first_release.prefix(folder) for age, folder in release.items()}
    return {**prefixes, "old": prefixes["first"], "new": []}


@pytest.fixture
def python(wrappers, tmp_path):
    """Run Python with the code of that age, and return what it printed."""

    def run(age, *arguments):
        command = [*wrappers[age], sys.executable, *map(str, arguments)]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run
