import os

import pytest

from idnc_net.cli import flags, recv, send
from idnc_net.errors import UsageError
from idnc_net.text.units import format_size, parse_rate, parse_size


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("send missing.bin", "missing.bin: No such file"),
        pytest.param("send " + "x" * 4000, "xx...xx", id="a long name is shortened"),
        pytest.param("send " + "ab/" * 1400, "4,095 a path", id="its limit is stated"),
        ("send", "name what to send"),
        ("send f --group 10.0.0.1", "not a multicast address"),
        ("send f --group nonsense", "must be an IP address"),
        ("send f --interface nope0", "no interface is called or has the address nope0"),
        ("send f --rate fast", "not a rate"),
        ("send f --rate 100", "at least 50000"),
        ("send f --block-size 100", "between 512 and"),
        ("send f --scheduler best", "unknown policy"),
        ("send f --receivers 0", "receivers must be between 1 and 4096"),
        ("send f --timeout nan", "timeout must be"),
        ("send f --key-file f", "too short"),
        ("send f --name ../x", "plain file name"),
        ("send f -", "must be sent alone"),
        ("send f ./f", "appears twice"),
        ("send /dev/null", "special file"),
        ("send --watch f", "not a folder"),
        ("send f --config nope.toml", "nope.toml: No such file"),
        ("recv --loss 7", "loss must be between 0 and 1, not 7"),
        ("recv --loss 0.9 --loss-burst 2", "at least 9"),
        ("recv --interface nope0", "no interface is called"),
        ("recv --port 70000", "port must be"),
        ("recv --output f", "not a folder"),
        ("recv --to .", "is a folder"),
        ("recv --to /dev/sdz99", "not a device"),
        ("recv --to - --json", "both need stdout"),
        ("recv --source ::1", "IPv4 address"),
        ("recv --on-complete no-such-program", "not an executable"),
        ("recv --metrics http", "PORT"),
        ("recv --frobnicate", "unrecognized"),
    ],
)
def test_bad_usage_gets_one_line_and_exit_2(lo, command, cause):
    (lo.folder / "f").write_text("data")
    run = lo.start(*command.split())
    assert run.wait() == 2
    (line,) = run.said.splitlines()
    assert cause in line


def test_an_unreadable_file_is_named(lo):
    (lo.folder / "f").touch(0)
    powerless = ["setpriv", "--bounding-set=-all"] if os.geteuid() == 0 else []
    run = lo.start("send", "f", wrapper=powerless)
    assert (run.wait(), run.said) == (2, "idnc-send: cannot read f: Permission denied\n")


@pytest.mark.parametrize("program", ["send", "recv"])
def test_help_has_examples(program, capsys):
    with pytest.raises(SystemExit):
        {"send": send, "recv": recv}[program].main(["--help"])
    assert "examples:\n  idnc-" in capsys.readouterr().out


def test_quantities_as_people_type_them():
    rates = ["100M", "100mbit", "100 Mbit/s", "100Mbps", "0.1G", "100000k", "12.5MB/s"]
    assert {parse_rate(text) for text in rates} == {100e6}
    assert [parse_size(text) for text in ("1400", "20M", "1.5GB", "64KiB")] == [
        1400,
        20_000_000,
        1_500_000_000,
        65536,
    ]
    assert [format_size(size) for size in (999, 999_960, 2e7)] == ["999 B", "1.0 MB", "20.0 MB"]
    for text in ("", "M", "1,5G", "-1", "1e", "0", "5 parsecs"):
        with pytest.raises(UsageError):
            parse_rate(text)


CONFIG = """\
group = "239.2.2.2"
json = true
[send]
rate = "50mbit"
[recv]
only = ["*.deb", "é"]
ack-loss = 0.1
socket_buffer = "1M"
"""


def configured(tmp_path, text, *argv, encoding="utf-8"):
    (tmp_path / "c.toml").write_bytes(text.encode(encoding))
    return flags.parse(recv._parser(), "recv", ["--config", str(tmp_path / "c.toml"), *argv])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_file_saved_on_windows(tmp_path, encoding):
    got = configured(tmp_path, CONFIG.replace("\n", "\r\n"), encoding=encoding)
    assert (got.group, got.json, got.only) == ("239.2.2.2", True, ["*.deb", "é"])
    assert (got.ack_loss, got.socket_buffer) == (0.1, 1_000_000)


def test_flags_win(tmp_path):
    got = configured(tmp_path, CONFIG, "--group", "239.1.1.1", "--no-json", "--only", "x")
    assert (got.group, got.json, got.only) == ("239.1.1.1", False, ["x"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("outptu = 'x'", "unknown key 'outptu'.*did you mean 'output'"),
        ("[recieve]\nonce = true", "unknown key 'recieve'"),
        ("once = 'yes'", "true or false"),
        ("port = 1.5", "port cannot be 1.5"),
        ("name = ['a']", "name cannot be"),
        ("output = C:\\in", "not valid TOML.*line 1"),
    ],
)
def test_config_mistakes_name_the_key(tmp_path, text, cause):
    with pytest.raises(UsageError, match=cause):
        configured(tmp_path, text)
