"""The metrics server, on loopback."""

import re
import socket
import struct
import time
import urllib.request
from contextlib import closing
from pathlib import Path

import pytest

from idnc_net import Failed, Notice, Progress
from idnc_net.cli import metrics


@pytest.fixture
def served(lo):
    port = lo.free_port(socket.SOCK_STREAM)
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def scrape():
        page = direct.open(f"http://127.0.0.1:{port}/metrics", timeout=30).read().decode()
        return dict(line.split() for line in page.splitlines() if line[0] != "#")

    with closing(metrics.Metrics(str(port))) as server:
        yield server, scrape, port


def test_the_rate_is_that_of_what_flows_now(served, monkeypatch):
    server, scrape, _ = served
    for session in "abc":
        server.record(Progress(session, 1, 9, 1000.0))
    server.record(Failed("c", "name", "sender", "reason"))
    assert scrape()["idnc_rate_bits_per_second"] == "2000.0"
    monkeypatch.setattr(metrics, "_RATE_LASTS", 0)
    assert scrape()["idnc_rate_bits_per_second"] == "0.0"


def test_counters_begin_at_zero(served):
    server, scrape, _ = served
    before = scrape()
    assert before['idnc_notices_total{code="wrong_key"}'] == "0.0"
    assert before['idnc_packets_total{kind="repair"}'] == "0.0"
    server.record(Notice("wrong_key", ""))
    assert scrape()['idnc_notices_total{code="wrong_key"}'] == "1.0"


def test_health_checks_leave_no_traceback_and_use_nothing_up(served, capfd):
    _, scrape, port = served
    for _ in range(2 * metrics._MAX_CLIENTS):
        with socket.create_connection(("127.0.0.1", port)) as check:
            check.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            time.sleep(0.005)
    assert scrape()
    assert capfd.readouterr().err == ""


def test_every_notice_has_a_counter_and_is_explained():
    root = Path(__file__).parents[2]
    source = "".join(path.read_text() for path in root.glob("idnc_net/**/*.py"))
    manual = "".join(path.read_text() for path in root.glob("docs/*.md"))
    assert set(re.findall(r'\bNotice\(\s*"(\w+)"', source)) <= set(metrics.NOTICE_CODES)
    assert [code for code in metrics.NOTICE_CODES if f"`{code}`" not in manual] == []
