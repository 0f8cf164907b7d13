import pytest

from idnc_net.errors import UsageError
from idnc_net.protocol.sender.host_list import HostList, parse_hosts


def test_a_list_as_people_type_it():
    text = "# room 4\n\n PC1 \t# by the door\npc1\n\ufeffpc2.lab.\n[2001:DB8::0:1]\n2001:db8::1\n"
    assert parse_hosts(text, "f") == ("PC1", "pc2.lab.", "[2001:DB8::0:1]")


@pytest.mark.parametrize(
    "line",
    [
        "pc1 pc2",
        "pc1,pc2",
        "10.0.0.256",
        "10.0.0.0/24",
        "pc*",
        "a\0",
        "fe80::1%\x1b",
        "fe80::1%a b",
    ],
)
def test_a_bad_line_is_named(line):
    with pytest.raises(UsageError, match=r"f, line 2: .* is not one host name or address"):
        parse_hosts(f"pc0\n{line}", "f")


def test_an_empty_list_is_refused():
    with pytest.raises(UsageError, match="lists no host"):
        parse_hosts("# nobody\n", "f")


@pytest.mark.parametrize(
    ("listed", "names", "missing"),
    [
        ("PC1", "pc1.lab.org", ""),
        ("pc1.Lab.org.", "PC1", ""),
        ("pc1.a.org", "pc1.b.org", "pc1.a.org"),
        ("pc1", "pc10", "pc1"),
        ("pc1 pc1.a.org", "pc1", ""),
        ("pc1.a.org pc1.b.org", "pc1", "pc1.a.org pc1.b.org"),
        ("pc1.a.org pc1.b.org", "pc1 pc1.a.org", ""),
        ("pc1.a.org pc1.b.org", "pc1.a.org", "pc1.b.org"),
        ("10.0.0.1", "10.0.0.1 10", "10.0.0.1"),
        ("2001:DB8::0:1", "anyone", ""),
    ],
)
def test_who_is_missing(listed, names, missing):
    hosts = HostList(listed.split())
    claims = [hosts.claims(name, "2001:db8::1") for name in names.split()]
    assert hosts.missing(claims) == tuple(missing.split())
