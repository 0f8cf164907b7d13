"""What the benchmark needs of a tool, beyond what the testbed does."""

import shutil
from pathlib import Path

from idnc_net.testbed.scenario import Scenario
from idnc_net.testbed.tool import Tool


class Entrant(Tool):
    def prepare(self, cache: Path) -> str | None:
        """Get ready to run, using `cache` for anything built. Returns why it cannot."""
        return None

    def adapt(self, scenario: Scenario) -> Scenario:
        return scenario


def missing(package: str, *programs: str) -> str | None:
    return None if all(map(shutil.which, programs)) else f"install {package}"
