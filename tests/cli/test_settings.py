"""Flags and config files, as people type them."""

import shutil
import subprocess
from pathlib import Path

import pytest

from idnc_net.cli import config, flags, key, recv, send, sim
from idnc_net.errors import UsageError
from idnc_net.options import ReceiveOptions, SendOptions
from idnc_net.text import shorten_paths
from idnc_net.text.units import format_duration, parse_duration, parse_share

SHIPPED = (Path(__file__).parents[2] / "deploy/systemd/config.toml").read_text()
COMMANDS = {"send": (send, SendOptions), "recv": (recv, ReceiveOptions)}


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    return tmp_path


def parsed(line, text=None):
    command, *words = line.split()
    if text is not None:
        Path("c.toml").write_text(text)
        words = ["--config=~/c.toml", *words]
    return flags.parse(COMMANDS[command][0]._parser(), command, words)


def options(line, text=None):
    kind = COMMANDS[line.split()[0]][1]
    return kind(**flags.keywords(parsed(line, text), kind))


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_is_a_config_key_and_every_keyword_a_flag(command):
    names = {action.dest for action in COMMANDS[command][0]._parser()._actions}
    assert names - {"help", "version", "completion", "config", "paths"} == config.keys_of(command)


@pytest.mark.parametrize(
    ("line", "paths"),
    [
        ("-- -a.bin", ["-a.bin"]),
        ("a --json b -- -v --json -- c", ["a", "b", "-v", "--json", "--", "c"]),
        ("- --name x", ["-"]),
        ("-1 --", ["-1"]),
    ],
)
def test_paths_may_begin_with_a_dash(line, paths):
    arguments = parsed(f"send {line}")
    assert (arguments.paths, arguments.verbose) == (paths, None)


def test_values_may_begin_with_a_dash():
    assert parsed("send f --name -a.bin --exclude -*").exclude == ["-*"]
    assert parsed("recv -o -in --only --x").output == "-in"
    assert parsed("recv -voin").output == "in"
    assert key.main(["new", "--", "-k"]) == 0
    assert Path("-k").exists()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("send f --recievers 3", "did you mean --receivers"),
        ("send f --dryrun", "did you mean --dry-run"),
        ("send f --key=k", "option --key; did you mean --key-file"),
        ("recv -once", "did you mean --once"),
        ("recv --output --once", "expected one argument"),
        ("recv -- x", "unrecognized arguments: x"),
        ("send -a.bin", "put -- before it"),
        ("send f --wait 5x", "not a duration, such as 90s"),
        ("send f --one-way", "needs --rate"),
        ("send f --one-way --rate 1M --receivers 2", "--receivers does not go with --one-way"),
        ("send f --one-way --rate 1M --expect-loss 10", "between 0 and 0.9, not 10"),
        ("send f --rounds 2", "only with --one-way"),
        ("recv --to x --delete", "--delete does not go with --to"),
        ("recv --one-way --sender a", "transmits nothing"),
        ("recv --sender a:70000", "between 1 and 65535"),
        ("recv --sender udp://a", "must be HOST"),
        ("recv --reuse nowhere", "cannot reuse nowhere: No such file"),
    ],
)
def test_mistakes_are_explained(line, cause):
    Path("-a.bin").touch()
    with pytest.raises(UsageError, match=cause):
        options(line)


def test_subcommands_get_suggestions_too(capsys):
    assert sim.main(["run", "--frame", "3"]) == 2
    assert capsys.readouterr().err.endswith("did you mean --frames?\n")


def test_a_senders_address():
    texts = ["a.example", "10.0.0.1:99", "fe80::1%eth0", "[::1]", "[::1]:99"]
    assert [ReceiveOptions(sender=text).sender_endpoint for text in texts] == [
        ("a.example", None),
        ("10.0.0.1", 99),
        ("fe80::1%eth0", None),
        ("::1", None),
        ("::1", 99),
    ]


def test_durations_and_shares():
    texts = ["90", "9e1", "90s", "1.5m", "1m30s", "1 min 30 s", "0.025H", "90000ms"]
    assert {parse_duration(text) for text in texts} == {90}
    for text in ("", "m", "1m30", "1,5m", "-5m", "1 month"):
        with pytest.raises(UsageError):
            parse_duration(text)
    assert options("send f --timeout 1h", "wait = '5m'").wait == 300
    assert {parse_share(text) for text in ("0.1", "10%", "10 %")} == {0.1}
    assert [format_duration(each) for each in (2, 119.7, 3725)] == [
        "2.0 s",
        "2 min 0 s",
        "1 h 2 min",
    ]


def test_every_path_may_begin_with_a_tilde(home):
    names = ["key-file", "output", "to", "reuse", "trust", "on-complete", "watch", "hosts", "sign"]
    text, there = "".join(f'{name} = "~/x"\n' for name in names), str(home / "x")
    (home / "x").touch()
    sender, receiver = options("send", text), options("recv", text)
    assert {sender.key_file, sender.hosts, sender.sign, parsed("send", text).watch} == {there}
    assert {receiver.output, receiver.to, *receiver.reuse_paths, *receiver.trust_paths} == {there}
    assert parsed("recv", text).on_complete == there
    assert options("recv -o ./~").output == "./~"


def test_a_top_level_key_is_for_whoever_has_it():
    text = "rate = '5M'\nonce = true"
    assert (options("send", text).rate, options("recv", text).once) == (5e6, True)
    for text, cause in (
        ("rat = 1", "unknown key 'rat'.*did you mean 'rate'"),
        ("[recv]\nrate = '5M'", r"move it from \[recv\] to \[send\]"),
        ("no-compress = true", "write 'compress = false'"),
        ('output = "a\\u0000"', "output cannot be"),
    ):
        with pytest.raises(UsageError, match=cause):
            parsed("recv", text)


def test_a_guard_that_lands_in_the_wrong_section_is_pointed_out():
    for command in COMMANDS:
        (warning,) = parsed(command, SHIPPED + 'key-file = "k"').warnings
        assert "under [send] only, so idnc-recv is not keyed" in warning
        assert not parsed(f"{command} --key-file k", SHIPPED + 'key-file = "k"').warnings
        assert not parsed(command, 'key-file = "k"\n' + SHIPPED).warnings
    (warning,) = parsed("recv", SHIPPED + 'trust = "k.pub"').warnings
    assert "trust has no effect under [send]" in warning
    assert not parsed("send", '[send]\nkey-file = "k"').warnings


def test_the_first_line_says_whether_there_is_a_key(lo):
    assert key.main(["new", "k"]) == 0
    Path("c.toml").write_text('[recv]\n[send]\nkey-file = "k"')
    Path("box").mkdir()
    Path("box/pipe").symlink_to("/nowhere")
    receiver = lo.recv("--config", "c.toml", "--port", lo.free_port())
    sender = lo.send("box", "--config", "c.toml", "--wait", "100ms")
    assert (sender.wait(), sender.until("offered")["keyed"]) == (1, True)
    assert sender.said.splitlines()[0].endswith("; keyed")
    assert receiver.until("notice")["code"] == "config"
    first, second = receiver.said.splitlines()[:2]
    assert "not keyed" in first and "under [send] only" in second


@pytest.mark.parametrize("path", ["x" * 4000, "/ab" * 1300, "/my folder" * 400])
def test_a_long_path_is_shortened_and_its_cause_kept(path):
    message = shorten_paths(f"cannot read {path}: too long")
    assert len(message) < 220
    assert message.startswith(f"cannot read {path[:20]}") and message.endswith(
        f"{path[-20:]}: too long"
    )


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
@pytest.mark.parametrize(
    ("command", "typed", "offered"),
    [
        (send, "idnc-send --dry", "--dry-run"),
        (recv, "idnc-recv --trust rel", "release.pub"),
        (key, "idnc-key sh", "show"),
    ],
)
def test_bash_completes(command, typed, offered, capsys):
    Path("release.pub").touch()
    with pytest.raises(SystemExit):
        command.main(["--completion", "bash"])
    ask = f"""
        COMP_WORDS=({typed}); COMP_CWORD={typed.count(" ")}
        $(complete -p {typed.split()[0]} | sed 's/.*-F //'); echo "${{COMPREPLY[@]}}"
    """
    script = capsys.readouterr().out + ask
    assert subprocess.check_output(["bash", "-c", script], text=True).split() == [offered]
