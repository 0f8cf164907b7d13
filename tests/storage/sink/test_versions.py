import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from idnc_net.errors import TransferError
from idnc_net.storage.sink.staging import clear_stale
from idnc_net.storage.sink.versions import Versions

DAY = 86_400 * 10**9


def test_only_an_older_version_of_the_same_name_is_refused(tmp_path):
    Versions(bytes(tmp_path)).record([b"app", b"\xff"], 2 * DAY)
    restarted = Versions(bytes(tmp_path))
    restarted.check([b"app"], 2 * DAY)
    restarted.check([b"other"], DAY)
    for refuse in (restarted.check, restarted.record):
        with pytest.raises(TransferError, match=r"\\xff \(1970-01-02.*1970-01-03.*--allow-older"):
            refuse([b"other", b"\xff"], DAY)


def test_a_version_that_was_allowed_is_the_one_here(tmp_path):
    strict, lenient = Versions(bytes(tmp_path)), Versions(bytes(tmp_path), allow_older=True)
    strict.record([b"app"], 900)
    lenient.check([b"app"], 5)
    lenient.record([b"app"], 5)
    strict.check([b"app"], 6)
    with pytest.raises(TransferError):
        strict.check([b"app"], 4)


def test_receivers_that_share_a_folder_lose_no_entry(tmp_path):
    names = [b"%d" % number for number in range(60)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda name: Versions(bytes(tmp_path)).record([name], 2), names))
    Versions(bytes(tmp_path)).record([b"last"], 2)
    assert len(os.listdir(tmp_path / ".idnc-partial")) == 1
    for name in names:
        with pytest.raises(TransferError):
            Versions(bytes(tmp_path)).check([name], 1)


def test_it_outlasts_the_cleaning_of_partial_data(tmp_path):
    Versions(bytes(tmp_path)).record([b"app"], 2)
    (ledger,) = (tmp_path / ".idnc-partial").iterdir()
    os.utime(ledger, (0, 0))
    clear_stale(bytes(tmp_path))
    with pytest.raises(TransferError, match="older"):
        Versions(bytes(tmp_path)).check([b"app"], 1)


@pytest.mark.parametrize("damage", [b"", b"[]", b'{"app": "2"}', b"\xff\0"])
def test_a_damaged_ledger_lets_nothing_in(tmp_path, damage):
    Versions(bytes(tmp_path)).record([b"app"], 2)
    (ledger,) = (tmp_path / ".idnc-partial").iterdir()
    ledger.write_bytes(damage)
    with pytest.raises(TransferError, match=f"{ledger.name} is damaged"):
        Versions(bytes(tmp_path)).check([b"app"], 3)
