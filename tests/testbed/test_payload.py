import pytest

from idnc_net.errors import UsageError
from idnc_net.testbed.payload import Payload
from idnc_net.testbed.scenario import Data


def contents(folder):
    return b"".join(path.read_bytes() for path in sorted(folder.rglob("*.bin")))


@pytest.mark.parametrize("files", [1, 7])
@pytest.mark.parametrize(
    ("holds", "index", "changed"),
    [(0.75, 0, "x..."), (0.75, 3, "...x"), (0.75, 5, ".x.."), (0.25, 1, "xx.x"), (1, 2, "....")],
)
def test_each_receiver_lacks_its_own_slice(tmp_path, files, holds, index, changed):
    payload = Payload(tmp_path / "source", Data(size=4000, files=files), seed=1)
    payload.preload(tmp_path / "copy", holds, index)
    new, old = contents(payload.folder), contents(tmp_path / "copy")
    assert len(new) == len(old) == 4000
    quarters = [slice(start, start + 1000) for start in range(0, 4000, 1000)]
    assert "".join("." if new[part] == old[part] else "x" for part in quarters) == changed


def test_a_copy_must_be_exactly_the_wanted_files(tmp_path):
    payload = Payload(tmp_path / "source", Data(size=3_000_000, files=2), seed=1)
    copy = tmp_path / "copy"
    payload.preload(copy, 1, 0)
    (copy / ".idnc-partial").mkdir()
    (copy / ".idnc-partial" / "journal").touch()
    assert payload.difference(copy) is None
    assert payload.difference(copy, ["*0.bin"]) == "data/000/000001.bin should not be there"

    second = copy / "data/000/000001.bin"
    good = second.read_bytes()
    for bad in (good[:-1] + bytes([good[-1] ^ 1]), good[:-1], good + b"\0"):
        second.write_bytes(bad)
        assert payload.difference(copy) == "data/000/000001.bin differs"
    second.unlink()
    assert payload.difference(copy) == "data/000/000001.bin is missing"
    assert payload.difference(copy, ["*0.bin"]) is None


def test_a_folder_of_the_users_is_sent_as_it_is_over_a_previous_version(tmp_path):
    for name, text in {"new/app/a": "new", "old/app/a": "old", "old/app/gone": "old"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    data = Data(path=str(tmp_path / "new/app"), previous=str(tmp_path / "old"))
    payload, copy = Payload(tmp_path / "unused", data, seed=1), tmp_path / "copy"
    copy.mkdir()
    payload.copy_previous(copy)
    assert (payload.size, payload.difference(copy)) == (3, "app/a differs")
    (copy / "app/a").write_text("new")
    assert payload.difference(copy) is None
    (copy / "app/stray").touch()
    assert payload.difference(copy) == "app/stray should not be there"
    with pytest.raises(UsageError, match=r"data\.path: .*absent is not a file"):
        Payload(tmp_path, Data(path=str(tmp_path / "absent")), seed=1)
