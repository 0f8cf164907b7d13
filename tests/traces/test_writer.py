"""A trace's file never holds up the protocol, and never hides that it is incomplete."""

import json
import os
import threading
import time

import pytest

from idnc_net.errors import UsageError
from idnc_net.traces import writer
from idnc_net.traces.writer import tracing


def test_events_become_json_lines_with_unix_times(tmp_path):
    path, notices = tmp_path / "trace", []
    for _ in range(2):  # an older trace is replaced
        with tracing(path, "sender", "a\nname", notices.append) as tracer:
            tracer.record(time.monotonic(), "sent", seq=7, blocks=[1, 2])
    start, sent = map(json.loads, path.read_text().splitlines())
    assert (start["event"], start["role"], start["host"]) == ("start", "sender", "a\nname")
    assert sent.pop("time") == pytest.approx(time.time(), abs=60)
    assert sent.pop("host") == "a\nname"
    assert (sent, notices) == ({"event": "sent", "seq": 7, "blocks": [1, 2]}, [])


def test_a_slow_file_costs_counted_events_and_no_waiting(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_MAX_WAITING_BYTES", 1000)
    pipe, notices, lines = tmp_path / "pipe", [], []
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: lines.extend(pipe.read_text().splitlines()))
    with tracing(pipe, "sender", "s", notices.append) as tracer:
        for seq in range(500):
            tracer.record(0, "sent", seq=seq)
        reader.start()
    reader.join()
    _, *sent, skipped = map(json.loads, lines)
    assert 0 < len(sent) == 500 - skipped["events"] < 50
    assert f"lacks {skipped['events']} events" in notices[0].message


def test_a_pipe_that_nobody_reads_does_not_hold_up_the_end(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_CLOSING_PATIENCE", 0.05)
    os.mkfifo(tmp_path / "pipe")
    notices = []
    with tracing(tmp_path / "pipe", "sender", "s", notices.append):
        pass
    assert "nothing reads it" in notices[0].message
    (tmp_path / "pipe").read_bytes()  # lets the thread end


def test_a_full_disk_is_told():
    notices = []
    with tracing("/dev/full", "sender", "s", notices.append):
        pass
    assert "No space left" in notices[0].message


def test_a_file_that_is_no_trace_is_kept(tmp_path):
    (tmp_path / "data").write_text("precious")
    for name, cause in [("data", "not a trace"), ("no/folder", "No such file"), ("", "directory")]:
        with pytest.raises(UsageError, match=cause), tracing(tmp_path / name, "sender", "s", print):
            pass
    assert (tmp_path / "data").read_text() == "precious"
