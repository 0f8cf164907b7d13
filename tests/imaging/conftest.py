import os
import shutil
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest

from idnc_net.imaging import layout
from idnc_net.imaging.source import Image
from tests.cli.conftest import lo  # noqa: F401
from tests.imaging.disks import make_disk, make_file_system, run
from tests.promises.conftest import release, wrappers  # noqa: F401


@pytest.fixture(scope="session", autouse=True)
def tools():
    if os.geteuid() or not os.path.exists("/dev/loop-control") or not shutil.which("partclone.xfs"):
        reason = "needs root, loop devices, and the packages for disks that .ci/run lists"
        (pytest.fail if os.environ.get("IDNC_REQUIRE_NETNS") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def made(tmp_path_factory):
    """A file system of a kind, made once. Copy it to change it."""
    folder = tmp_path_factory.mktemp("file-systems")
    return lambda kind: path if (path := folder / kind).exists() else make_file_system(path, kind)


@pytest.fixture(scope="session")
def classroom(made, tmp_path_factory):
    path, kinds = tmp_path_factory.mktemp("classroom") / "classroom.img", ("fat16", "ntfs", "ext4")
    places = make_disk(path, "gpt", list(map(made, kinds)))
    return SimpleNamespace(path=path, size=path.stat().st_size, kinds=kinds, places=places)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def attach(stack):
    def attach(path, *options):
        device = run("losetup", "--find", "--show", "--partscan", *options, path).decode().strip()
        stack.callback(run, "losetup", "--detach", device)
        return device

    return attach


@pytest.fixture
def prepare(stack, tmp_path, monkeypatch):
    """What a sender makes of an image."""
    monkeypatch.setenv("TMPDIR", str(tmp_path))

    def prepare(path):
        notices = []
        tree = stack.enter_context(closing(Image(str(path), None, notices.append))).prepare()
        (entry,) = tree.entries
        return SimpleNamespace(
            name=entry.path,
            raw=tree.origins[entry.path].path,
            layout=layout.unpack(entry.image, entry.size),
            unused=[(start, end) for start, end in tree.unused[entry.path] if start < end],
            said="\n".join(notice.message for notice in notices),
        )

    return prepare
