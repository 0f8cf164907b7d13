"""What was written against the first release, or stored with it, must keep working."""

import os
import subprocess
import sys

import first_release
import pytest

from idnc_net.errors import UsageError
from tests.cli.conftest import lo  # noqa: F401

SIM = ("-c", "import sys; from idnc_net.cli.sim import main; sys.exit(main())")


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """The folder that holds the first release."""
    folder = tmp_path_factory.mktemp("first-release")
    try:
        first_release.extract(folder)
    except UsageError as error:  # an sdist or a shallow clone
        (pytest.fail if os.environ.get("IDNC_REQUIRE_NETNS") else pytest.skip)(str(error))
    return folder


@pytest.fixture(scope="session")
def wrappers(release):
    return {"old": first_release.prefix(release), "new": []}


@pytest.fixture
def python(wrappers, tmp_path):
    """Run Python with the old or the new release, and return what it printed."""

    def run(age, *arguments):
        command = [*wrappers[age], sys.executable, *map(str, arguments)]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run
