"""What the commands tell a shell, and of how they were built."""

import re
import sys
from pathlib import Path

import pytest

from idnc_net import __version__, kernels
from idnc_net.cli import key, recv, send, sim, testbed
from idnc_net.text.units import parse_duration


@pytest.mark.parametrize("command", [send, recv, key, sim, testbed])
def test_zsh_is_given_nothing_to_run_but_its_own_completers(command, capsys):
    with pytest.raises(SystemExit):
        command.main(["--completion", "zsh"])
    specs = re.findall(r'^  \S*[-}].*?(?<!\\)\]:(.*)"$', capsys.readouterr().out, re.MULTILINE)
    actions = [re.split(r"(?<!\\):", spec, maxsplit=1)[1] for spec in specs]
    assert actions
    assert [each for each in actions if not re.fullmatch(r"|_files.*|\(.*\)", each)] == []


def test_the_version_names_a_kernel_that_is_not_compiled(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "idnc_net.coding._xor", None)
    with pytest.raises(SystemExit):
        recv.main(["--version"])
    first, second = capsys.readouterr().out.splitlines()
    assert first == f"idnc-recv {__version__}"
    assert "xor" in second.partition("not compiled: ")[2].split(", ")


def test_every_kernel_is_listed():
    package = Path(kernels.__file__).parent
    sources = (path.relative_to(package).with_suffix("") for path in package.rglob("*.pyx"))
    assert {".".join(path.parts) for path in sources} == set(kernels.MODULES)


def test_times_may_be_typed_in_milliseconds():
    assert {parse_duration(text) for text in ("120ms", "120 ms", "0.12", "120MS")} == {0.12}
    assert send._parser().parse_mixed(["--latency", "120ms"]).latency == 0.12
