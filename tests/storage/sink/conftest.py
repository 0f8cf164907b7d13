import os
import tempfile
from pathlib import Path

import pytest

from idnc_net.storage import filesystems


@pytest.fixture
def on_disk():
    """A folder on a real disk, which pytest's own may not be. Only there is anything remembered."""
    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
        descriptor = os.open(folder, os.O_PATH)
        native = filesystems.is_native_disk(descriptor)
        os.close(descriptor)
        if not native:
            pytest.skip("/var/tmp is on no native file system")
        yield Path(folder)
