import os
import tempfile
from pathlib import Path

import pytest

from idnc_net.storage import filesystems


@pytest.fixture(params=["/var/tmp", "/dev/shm"], ids=["disk", "tmpfs"])
def native(request):
    """A folder on each kind of file system where a receiver remembers what it has read."""
    with tempfile.TemporaryDirectory(dir=request.param) as folder:
        descriptor = os.open(folder, os.O_PATH)
        known = filesystems.is_native(descriptor)
        os.close(descriptor)
        if not known:
            pytest.skip(f"{request.param} is on no native file system")
        yield Path(folder)
