"""A pattern is read as the real rsync reads it, or refused."""

import itertools
import os
import shutil
import subprocess
from random import Random

import pytest

from idnc_net.errors import UsageError
from idnc_net.storage.format.excludes import Excludes
from idnc_net.storage.source.scan import scan
from tests.storage.delivery import lay

ODD_NAMES = ["ab", "[", "]", "*", "\\", "a\\", "- a", "!", "a ", "é", "-", "^", "#a", "a.b", "[a]"]
PIECES = ["a", "b", "r", "/", "/", "*", "**", "***", "?", "[ab]", "[!a]", "[", "]", "\\", "-", " "]
PIECES += ["[a-b]", "[b-a]", "é", "[]a]", "[[:alpha:]]", "[a-]", "[^/]", "[\\]]", "\\*"]
UNLIKE = ["- a", "+ a", "!", "a//", "/***", "r/***/", "***/**", "*\\", "[b-a]", "[^/]"]


@pytest.mark.parametrize("pattern", UNLIKE)
def test_what_rsync_reads_otherwise_is_refused_unless_an_older_sender_has_it(tmp_path, pattern):
    with pytest.raises(UsageError, match="the exclude pattern"):
        scan([tmp_path], exclude=[pattern])
    assert Excludes([pattern.encode()]).patterns == (pattern.encode(),)


@pytest.mark.skipif(not shutil.which("rsync"), reason="needs rsync")
def test_the_rest_leave_out_what_rsync_does(tmp_path):
    root, random, compared = tmp_path / "r", Random(1), 0
    lay(root, {"/".join(steps) + "/ab": "" for steps in itertools.product("abr", repeat=2)})
    lay(root, {folder + name: "" for folder in ("", "a/") for name in ODD_NAMES})

    def by_rsync(pattern, source):
        options = ["-rn8", "--out-format=%n", "--exclude", pattern]
        said = subprocess.check_output(["rsync", *options, source, tmp_path / "none"], text=True)
        names = (line for line in said.splitlines() if not line.startswith("created directory"))
        return {os.path.normpath(("r/" if source.endswith("/") else "") + name) for name in names}

    patterns = ["[-] a", "[\\!]", "a/***", "**/a", "/**/a", "a/**/ab", "*/a", "/a", "/r/a/", "#a"]
    for pattern in patterns + [
        "".join(random.choices(PIECES, k=random.randint(1, 4))) for _ in range(60)
    ]:
        try:
            ours = {os.fsdecode(entry.path) for entry in scan([root], exclude=[pattern]).entries}
        except UsageError as error:
            if "leaves out everything" not in str(error):
                assert pattern not in patterns
                continue
            ours = set()
        theirs = by_rsync(pattern, str(root))
        if pattern.startswith("/"):
            theirs &= by_rsync(pattern, f"{root}/")
        assert ours == theirs, pattern
        compared += 1
    assert compared > 40
