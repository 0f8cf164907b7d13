"""Installs the work tree in one of the ways that users do, elsewhere, and tries the result."""

import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from installs import aarch64, boot, container, packages, platforms, pythons, standalone
from installs.steps import CheckFailed, snapshot
from loopback import TransferFailed

from idnc_net.cli.common import EXIT_FAILED, EXIT_OK, Parser, run_command
from idnc_net.testbed.system import interrupt_on_stop_signals

# Each is given a clone of the work tree, and a scratch folder.
JOBS: dict[str, Callable[[Path, Path], object]] = {
    "packages": packages.check,
    "python-tests": pythons.check_tests,
    "python-transfers": pythons.check_transfers,
    "bundle": standalone.build,
    "standalone": standalone.check,
    "boot": boot.check,
    "aarch64": aarch64.check,
    "platforms": platforms.check,
    "container": container.check,
}


def main() -> int:
    parser = Parser(prog="check_install.py", description=__doc__)
    parser.add_argument("job", choices=JOBS)
    job = JOBS[parser.parse_args().job]
    os.environ.pop("PYTHONPATH", None)  # it could lead an installed command back to the checkout
    # A short name, since the path of a socket in it may have 107 bytes.
    with tempfile.TemporaryDirectory(prefix="idnc-") as scratch:
        try:
            job(snapshot(Path(scratch, "repository")), Path(scratch))
        except (CheckFailed, TransferFailed) as error:
            print(f"check_install.py: {error}", file=sys.stderr)
            return EXIT_FAILED
    return EXIT_OK


if __name__ == "__main__":
    interrupt_on_stop_signals()
    sys.exit(run_command("check_install.py", main))
