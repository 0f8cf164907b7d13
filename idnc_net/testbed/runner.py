"""Runs one scenario with one tool: the order of the steps, and the clock."""

import itertools
import shutil
import time
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from idnc_net.errors import UsageError, describe
from idnc_net.testbed.analysis import traces
from idnc_net.testbed.capture import Capture
from idnc_net.testbed.cross_traffic import CrossTraffic
from idnc_net.testbed.faults import Injector
from idnc_net.testbed.hosts import TICK, Hosts
from idnc_net.testbed.lan import Lan
from idnc_net.testbed.lease import DEFAULT_SCRATCH
from idnc_net.testbed.payload import Payload, sizes
from idnc_net.testbed.results import Result, TraceSummary
from idnc_net.testbed.rollout import ChangingData
from idnc_net.testbed.scenario import SENDER, Scenario, as_document, flag_value
from idnc_net.testbed.system import HarnessError, require, run_tool
from idnc_net.testbed.tool import IdncNet, Job, Tool
from idnc_net.testbed.verdict import Readings, Verdict
from idnc_net.text.units import format_size

# The memory of the sender and of this many receivers, in turn, is sampled at each interval.
_MEMORY_INTERVAL = 0.1
_MEMORY_BATCH = 16
# A file takes up whole pages.
_PAGE = 4096


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to run, as against what. In a wrapper, `{host}` stands for the host's name."""

    scratch: Path = DEFAULT_SCRATCH
    logs: Path | None = None
    wrap_sender: tuple[str, ...] = ()
    wrap_receivers: tuple[str, ...] = ()
    # The runs of an experiment add to the same two files.
    trace: BinaryIO | None = None
    pcap: BinaryIO | None = None
    number: int = 1


def run(scenario: Scenario, tool: Tool | None = None, options: Options | None = None) -> Result:
    options = options or Options()
    require(
        *options.wrap_sender[:1], *options.wrap_receivers[:1], *["tcpdump"] * bool(options.pcap)
    )
    try:
        with Lan(
            scenario.receivers,
            scenario.network,
            seed=scenario.seed,
            scratch=options.scratch,
            keep_logs=options.logs,
        ) as lan:
            _check_space(scenario, lan.folder)
            return _run_on(lan, scenario, tool or IdncNet(), options)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        raise HarnessError(where + describe(error)) from None


def _check_space(scenario: Scenario, folder: Path) -> None:
    data = scenario.data
    copies = 1 + sum(2 if r.holds is not None or data.previous else 1 for r in scenario.receivers)
    needed = copies * sum(size + _PAGE for size in sizes(data).values())
    if needed > (free := shutil.disk_usage(folder).free):
        raise UsageError(
            f"the copies need {format_size(needed)}, but {folder.parent} has "
            f"{format_size(free)} free; name another folder with --scratch"
        )


def _run_on(lan: Lan, scenario: Scenario, tool: Tool, options: Options) -> Result:
    payload = Payload(lan.folder / "source", scenario.data, scenario.seed)
    late = {fault.host for fault in scenario.faults if fault.action == "start"}
    waiting = [host for host in lan.receivers if host not in late]
    job = Job(scenario, lan, payload.path, waiting, _is_traced(scenario, options))
    hosts = Hosts(job, tool, options.wrap_sender, options.wrap_receivers)
    injector = Injector(scenario.faults, lan, hosts)
    verdict = Verdict(job, tool, hosts, payload)

    rollout = ChangingData(job, hosts) if scenario.data.versions else None
    _prepare_outputs(job, hosts, payload)
    local_copy = payload.time_local_copy(lan.folder / "copy") if len(payload.spans) > 1 else None
    run_tool("sync", "--file-system", str(lan.folder))  # or the run would pay for these writes
    capture = Capture(lan) if options.pcap else None
    hosts.start_receivers()
    tcp = CrossTraffic(lan, scenario.time_limit) if scenario.network.tcp else None

    cpu_before, sent_before, own_cpu = hosts.cpu_seconds(), lan.bytes_sent(), time.process_time()
    started = hosts.start(SENDER).started
    seconds = _watch(hosts, injector, tcp, rollout, started, scenario.time_limit)
    own_cpu = time.process_time() - own_cpu
    sent = {host: count - sent_before[host] for host, count in lan.bytes_sent().items()}
    tcp_share = tcp.share() if tcp else None

    verdict.judge_sender(hosts.sender, injector.timeline.unapplied())
    hosts.await_receivers(0 if verdict.problems else tool.linger)
    cpu = {host: max(used - cpu_before[host], 0) for host, used in hosts.cpu_seconds().items()}
    # Read before the testbed ends whatever still runs, which is no failure of theirs.
    readings = Readings(started, cpu, sent, hosts.exit_codes())
    hosts.stop()
    pcap_drops = None
    if capture and options.pcap:
        pcap_drops = capture.finish(options.pcap, first=options.number == 1)
    receivers = [verdict.judge_receiver(host, readings) for host in hosts.receivers]
    rolled_out = rollout.result() if rollout else None
    for host in rolled_out.went_back if rolled_out else ():
        verdict.problems.append(f"{host} went back to an older version")
    return Result(
        tool=tool.name,
        ok=not verdict.problems,
        problems=verdict.problems,
        identical=all(receiver.identical for receiver in receivers),
        size=payload.size,
        seconds=seconds,
        goodput=payload.size * 8 / seconds,
        air=sent[SENDER] / payload.size if payload.size else None,
        feedback_bytes=sum(sent[host] for host in hosts.receivers),
        queue_drops=lan.queue_drops(),
        tcp_share=tcp_share,
        local_copy_seconds=local_copy,
        testbed_cpu_seconds=own_cpu,
        faults=injector.applied,
        sender=verdict.sender_result(readings),
        receivers=receivers,
        seed=scenario.seed,
        scenario=as_document(scenario),
        trace=_collect_traces(job, options) if job.traced else None,
        pcap_drops=pcap_drops,
        rollout=rolled_out,
    )


def _is_traced(scenario: Scenario, options: Options) -> bool:
    """Only a trace tells each generation's repairs."""
    commands = scenario.sender.args, *(receiver.args for receiver in scenario.receivers)
    own = any(flag_value(words, "--trace") for words in commands)
    if own and options.trace:
        raise UsageError("--trace records every host, so it does not go with a host's own --trace")
    return not own and bool(options.trace or scenario.sender.flag("--generation"))


def _collect_traces(job: Job, options: Options) -> TraceSummary:
    senders = job.traces(SENDER)
    receivers = [path for host in job.lan.receivers for path in job.traces(host)]
    if options.trace:
        traces.merge([*senders, *receivers], options.number, options.trace)
    return traces.summarize(senders, receivers)


def _prepare_outputs(job: Job, hosts: Hosts, payload: Payload) -> None:
    for index, (host, receiver) in enumerate(hosts.receivers.items()):
        if not payload.wanted(receiver.only):
            raise UsageError(
                f"only: {host} wants no file; they are named like {min(payload.spans)}"
            )
        job.output(host).mkdir(parents=True)
        payload.copy_previous(job.output(host))
        if receiver.holds is not None:
            payload.preload(job.output(host), receiver.holds, index)


def _watch(
    hosts: Hosts,
    injector: Injector,
    tcp: CrossTraffic | None,
    rollout: ChangingData | None,
    started: float,
    time_limit: float,
) -> float:
    """Apply the faults until the sender has ended for good, and return how long that took."""
    turns = itertools.cycle(hosts.receivers)
    next_sample = 0.0
    while hosts.sender.poll() or injector.timeline.will_restart(SENDER):
        hosts.read_outputs()
        now = time.monotonic() - started
        if now >= time_limit:
            return now
        if now >= next_sample:
            next_sample = now + _MEMORY_INTERVAL
            batch = itertools.islice(turns, min(_MEMORY_BATCH, len(hosts.receivers)))
            for process in hosts.current([SENDER, *batch]):
                process.sample_memory()
        # Not from the sender's launch: TCP has the link to itself until data flows.
        if tcp and hosts.sender.last("started"):
            tcp.start_counting()
        injector.apply_due(now)
        if rollout:
            rollout.tend(now)
        hosts.sender.sleep(min(TICK, injector.timeline.next_time() - now))
    return (hosts.sender.ended or time.monotonic()) - started
