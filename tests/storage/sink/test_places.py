"""An output that is the sender's source, or that is no longer where it was."""

import os
import subprocess

import pytest

from idnc_net.errors import TransferError
from idnc_net.storage import filesystems
from idnc_net.storage.format import footprint
from idnc_net.storage.sink.destination import Declined, Destination
from idnc_net.storage.source.scan import scan
from tests.storage.delivery import Delivery, Parcel, deliver, lay, listing
from tests.trees import snapshot

pytestmark = pytest.mark.netns


@pytest.fixture
def app(tmp_path):
    return lay(tmp_path / "opt/app", {"f": "1", "sub/g": "2", "in/": ""})


def declined(parcel, output, source, **options):
    destination, before = Destination(output, **options), snapshot(source)
    with pytest.raises(TransferError, match=r"declined: .* what the sender is reading") as caught:
        Delivery(parcel, destination)
    assert snapshot(source) == before
    return caught.value


@pytest.mark.parametrize("output", ["opt", "opt/app", "opt/app/in", "opt/app/made/later"])
@pytest.mark.parametrize("way", ["direct", "symlink", "bind"])
def test_the_source_is_known_by_any_way_there(tmp_path, app, mounts, output, way):
    parcel, path = Parcel(app), lay(tmp_path, {output + "/": ""}) / output
    if way == "symlink":
        (tmp_path / "way").symlink_to(path)
    elif way == "bind":
        mounts.bind(path, tmp_path / "way")
    error = declined(parcel, path if way == "direct" else tmp_path / "way", app, daemon=True)
    assert isinstance(error, Declined) == (output == "opt")


def test_a_source_inside_the_output(tmp_path, app):
    inner = Parcel(lay(app / "in/app", {"f": "inner"}))
    for flag in ("delete", "atomic"):
        declined(inner, app.parent, app, **{flag: True})
    deliver(inner, app.parent)
    declined(Parcel(lay(app / "in/app", {"in/app/f": "over it"})), app.parent, app)
    deliver(Parcel(app, name="copy"), app.parent, delete=True)
    deliver(app, tmp_path, delete=True)


def test_a_link_that_the_source_is_named_by_stays(tmp_path, app):
    (lay(tmp_path, {"out/": ""}) / "out/current").symlink_to(app)
    declined(Parcel(tmp_path / "out/current"), tmp_path / "out", tmp_path / "out", delete=True)


def test_mounts_inside_either_tree(tmp_path, app, mounts):
    mounts.bind(app / "sub", tmp_path / "out/app/sub")
    declined(Parcel(app), tmp_path / "out", app)
    mounts.bind(lay(tmp_path, {"other/": ""}) / "other", app / "in")
    declined(Parcel(app), tmp_path / "other", app)


def test_places_that_only_look_alike_take_the_copy(tmp_path, app, mounts):
    subprocess.run(["cp", "-al", app.parent, tmp_path / "linked"], check=True)
    deliver(app, tmp_path / "linked", delete=True)
    deliver(app, tmp_path / "opt/app2")
    deliver(Parcel(app, exclude=["in/"]), app / "in/deep")
    parcel = Parcel(app)
    mounts.tmpfs(app.parent)  # as in another container
    deliver(parcel, app.parent)


def test_another_host_learns_no_path_and_takes_the_copy(app, monkeypatch):
    parcel = Parcel(app, exclude=["secret"])
    monkeypatch.setattr(filesystems, "boot_id", lambda: b"another")
    assert (b"opt" in parcel.footprint, footprint.unpack(parcel.footprint).places) == (False, {})
    deliver(parcel, app.parent)


@pytest.mark.parametrize("shared", ["sender", "receiver"])
@pytest.mark.parametrize("inside", ["", "app/in"])
def test_a_source_on_a_share(tmp_path, app, mounts, monkeypatch, shared, inside):
    share = mounts.share(app.parent, tmp_path / "share")
    source, output = (share, app.parent) if shared == "sender" else (app.parent, share)
    parcel = Parcel(source / "app")
    monkeypatch.setattr(filesystems, "boot_id", lambda: b"another")
    if not inside:
        (app / "added since").touch()
    declined(parcel, output / inside, app, delete=True)
    deliver(parcel, output / "copy")
    deliver(parcel, output / "copy")


def test_single_files_and_disks(tmp_path, app, mounts):
    declined(Parcel(app / "f"), app, app)
    declined(Parcel(app / "f"), tmp_path, app, to=app / "f")
    declined(Parcel(app), tmp_path, app, to=app / "new", only=["g"])
    deliver(app / "f", tmp_path, to=app / "beside")
    deliver(app / "f", app / "sub")
    disk = mounts._disk("true", size=1 << 20)
    with open(f"/sys/block/{os.path.basename(disk)}/loop/backing_file") as file:
        image = file.read().strip()
    for source, to in ((disk, disk), (image, disk), (disk, image)):
        declined(Parcel(scan([source])), tmp_path / "state", app, to=to)


@pytest.mark.parametrize("replaced", [False, True])
def test_an_output_that_was_moved_fails_and_the_next_resumes(tmp_path, app, replaced):
    out = tmp_path / "received"
    with Delivery(app, out) as delivery:
        delivery.fill()
        out.rename(tmp_path / "old")
        lay(tmp_path, {"received/": ""} if replaced else {})
        with pytest.raises(TransferError, match="received was moved or unmounted during"):
            delivery.commit()
    assert listing(tmp_path / "old") == []
    assert deliver(app, out).written == (0 if replaced else 2)


@pytest.mark.parametrize("point", ["mnt", "mnt/out", "mnt/out/app/sub"])
@pytest.mark.parametrize("late", [False, True], ids=["from the start", "mounted later"])
def test_nothing_lands_beneath_a_disk_that_was_unmounted(tmp_path, app, mounts, point, late):
    out, point = tmp_path / "mnt/out", tmp_path / point
    destination = Destination(out) if late else None
    mounts.tmpfs(point)
    destination = destination or Destination(out)
    deliver(app, destination)
    mounts.unmount(point)
    before = listing(tmp_path)
    with pytest.raises(TransferError, match=f"{point} is no longer mounted"):
        Delivery(app, destination)
    assert listing(tmp_path) == before
    mounts.tmpfs(point)
    deliver(app, destination)
    assert (out / "app/sub/g").read_text() == "2"


@pytest.mark.parametrize("point", ["out", "out/app/sub"])
def test_a_disk_that_is_detached_mid_transfer(tmp_path, app, mounts, point):
    mounts.tmpfs(tmp_path / point)
    with Delivery(app, tmp_path / "out") as delivery:
        delivery.fill()
        subprocess.run(["umount", "--lazy", tmp_path / point], check=True)
        with pytest.raises(TransferError, match=f"{point} was moved or unmounted"):
            delivery.commit()
    assert listing(tmp_path / point) == []
