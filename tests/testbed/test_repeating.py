"""A run can be repeated, and its results drawn again."""

import csv
import io
import json
import socket
from dataclasses import replace
from pathlib import Path
from random import Random
from types import SimpleNamespace

import pytest

from idnc_net.cli import testbed
from idnc_net.protocol.wire import headers
from idnc_net.testbed import report, scenario_file, values
from idnc_net.testbed.analysis.saved import read_results
from idnc_net.testbed.lan import Lan
from idnc_net.testbed.results import HostResult, ReceiverResult, Result, Run
from idnc_net.testbed.scenario import Receiver, Scenario, Sender, as_document, flag_value
from idnc_net.testbed.tool import IdncNet, Job
from idnc_net.text import read_toml
from tests.testbed.test_lan import GROUP, PORT, udp

EXAMPLES = Path(__file__).parents[2] / "examples/scenarios"


def heard_data(seed, timing):
    """Which of 400 data packets each receiver hears, with beacons wherever `timing` puts them."""
    with Lan(
        [Receiver(loss=0.3), Receiver(loss=0.3), Receiver(loss=0.3, loss_burst=3)], seed=seed
    ) as lan:
        sender, *ends = (udp(lan, host) for host in ("sender", *lan.receivers))
        heard = [[] for _ in ends]
        for number in range(401):
            for kind in [headers.BEACON] * timing.randrange(3) + [headers.DATA] * (number < 400):
                sender.sendto(headers.header(kind, bytes(8), number), (GROUP, PORT))
            for end, packets in zip(ends, heard, strict=True):
                end.settimeout(0.05 * (number == 400))
                while packet := receive(end):
                    packets.append(packet)
        for end in (sender, *ends):
            end.close()
    return [[packet.seq for packet in each if packet.kind == headers.DATA] for each in heard]


def receive(end: socket.socket):
    try:
        return headers.parse(end.recv(100))
    except (BlockingIOError, TimeoutError):
        return None


@pytest.mark.netns
def test_the_kernel_loses_the_same_data_packets_for_a_seed_and_others_at_each_receiver():
    first, again, other = (
        heard_data(1, Random(1)),
        heard_data(1, Random(2)),
        heard_data(2, Random(1)),
    )
    assert first == again
    assert len({tuple(heard) for heard in first + other}) == 6
    assert all(220 < len(heard) < 340 for heard in first)


def test_receivers_that_share_a_seed_get_streams_of_their_own():
    def seeds(scenario_seed, *args):
        receiver = Receiver(args=("--loss", "0.1", *args))
        lan = SimpleNamespace(folder=Path())
        job = Job(Scenario(receivers=(receiver,), seed=scenario_seed), lan, Path(), [])
        commands = (IdncNet().receiver_command(job, host, receiver) for host in ("r1", "r2"))
        return [flag_value(command, "--seed") for command in commands]

    assert seeds(1, "--seed=7") == seeds(2, "--seed", "7")
    assert len({*seeds(1, "--seed=7"), *seeds(1), *seeds(2)}) == 6


def test_the_recorded_scenario_describes_the_same_run():
    for path in EXAMPLES.glob("*.toml"):
        for point in scenario_file.parse(read_toml(path)).points:
            recorded = json.loads(json.dumps(as_document(point.scenario)))
            assert scenario_file.parse(recorded).points[0].scenario == point.scenario, path


def test_times_are_typed_as_in_the_other_commands():
    assert [values.seconds(text) for text in ("2m", "1h30m", "5 s", "1e3ms")] == [120, 5400, 5, 1]


def made_up_run(scheduler, count=1, wait=None):
    counters = {"source_packets": 900, "repair_packets": 315, "coded_packets": 313, "fallbacks": 0}
    host = {"exit_code": 0, "peak_memory": 1, "cpu_seconds": 1, "sent_bytes": 1, "notices": []}
    receiver = ReceiverResult(
        name="r1",
        **host,
        summary=None,
        identical=True,
        finished=1,
        received_bytes=1,
        socket_drops=0,
    )
    sender = Sender(args=("--scheduler", scheduler))
    result = Result(
        **dict.fromkeys(["size", "seconds", "goodput", "air", "testbed_cpu_seconds"], 1),
        **dict.fromkeys(["tcp_share", "local_copy_seconds"]),
        **dict.fromkeys(["feedback_bytes", "queue_drops"], 0),
        tool="idnc-net",
        ok=True,
        identical=True,
        problems=[],
        faults=[],
        sender=HostResult(name="sender", **host, summary=counters | {"plain_repairs": 400}),
        receivers=[receiver, replace(receiver, repair_wait=wait)],
        scenario=as_document(Scenario(receivers=(Receiver(),), sender=sender)),
    )
    return Run({"receivers.count": count, "sender.args": f"--scheduler {scheduler}"}, 1, result)


def test_tables_have_plain_labels_and_claim_no_saving_that_is_unknown():
    runs = [made_up_run("mwvs"), made_up_run("rnc")]
    xor, linear = (report.describe_result(run.result) for run in runs)
    assert "in place of about 400" in xor and "in place of" not in linear
    rows = csv.DictReader(io.StringIO(report.to_csv(runs)))
    assert [(row["sender.args"], row["label"], row["plain_repairs"]) for row in rows] == [
        ("'--scheduler mwvs", "receivers 1, mwvs", "400"),
        ("'--scheduler rnc", "receivers 1, rnc", ""),
    ]


def test_saved_results_are_drawn_again_and_say_who_is_left_out(tmp_path):
    runs = [made_up_run(name, count, 0.5) for name in ("mwvs", "rnc") for count in (1, 2)]
    document = json.loads(report.to_json(runs, "mine"))
    (tmp_path / "results.json").write_text(json.dumps(document))
    assert read_results(tmp_path / "results.json") == ("mine", runs)
    for run in document["runs"]:  # as an older release wrote them
        del run["seed"], run["scenario"], run["trace"], run["pcap_drops"], run["simulated"]
    (tmp_path / "results.json").write_text(json.dumps(document))
    assert testbed.main(["plot", str(tmp_path), "--format", "svg"]) == 0
    picture = (tmp_path / "results.svg").read_text()
    assert "<!-- rnc -->" in picture and "4 of 8 receivers measured no wait" in picture


@pytest.mark.parametrize(
    "text", ["", "[]", '{"format": 2}', '{"format": 1, "runs": []}', '{"format": 1, "runs": [{}]}']
)
def test_a_file_without_results_gets_one_line(tmp_path, capsys, text):
    (tmp_path / "results.json").write_text(text)
    assert testbed.main(["plot", str(tmp_path)]) == 2
    assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.netns
def test_missing_matplotlib_and_a_file_in_the_way_are_told_before_any_run(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(testbed, "find_spec", lambda name: None)
    monkeypatch.setattr(testbed, "require", lambda name: None)
    (tmp_path / "mine.toml").write_text("format = 1")
    assert testbed.main(["run", "-o", str(tmp_path), "--pcap", str(tmp_path / "mine.toml")]) == 2
    first, second = capsys.readouterr().err.splitlines()
    assert "matplotlib" in first and "not a capture" in second
    assert (tmp_path / "mine.toml").read_text() == "format = 1"
