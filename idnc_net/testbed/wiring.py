"""The switch's devices: bridges, cables, queues and delay lines. Call these in its namespace."""

import json
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from idnc_net.errors import UsageError
from idnc_net.testbed.process import Process
from idnc_net.testbed.scenario import ETHERNET_MTU, Link
from idnc_net.testbed.system import HarnessError, require, run_tool, set_sysctl

ETHERNET_HEADER = 14
# A port may send this much at once: enough to ride out a late timer on a busy machine.
_BURST_SECONDS = 0.002
# Packets that a delay line may hold: a second at 1 Gbit/s, so that it is never the bottleneck.
_DELAY_LINE_PACKETS = 100_000
# The longest queue that newer kernels allow a device. It holds only what a helper has yet to read.
_DEVICE_QUEUE_PACKETS = 32_767
# The helpers of a delay line start in milliseconds.
_START_SECONDS = 10


def bridge(name: str, mtu: int) -> list[str]:
    # Promiscuous, so that ports get copies. An original would stay charged to its socket while
    # it waits in a queue, and tell the sender of a bottleneck as no real switch does.
    return [
        f"link add {name} mtu {mtu} type bridge mcast_snooping 0",
        f"link set {name} promisc on up",
    ]


def shaper(device: str, rate: float, queue: float, mtu: int) -> str:
    frames = 2 * (mtu + ETHERNET_HEADER)
    burst = max(round(rate / 8 * _BURST_SECONDS), frames)
    limit = min(max(round(rate / 8 * queue), frames), 2**31)  # tc takes 32 bits
    return f"qdisc replace dev {device} root tbf rate {rate:.0f}bit burst {burst} limit {limit}"


def queue_drops() -> int:
    queues = json.loads(run_tool("tc", "-s", "-j", "qdisc", "show"))
    return sum(queue["drops"] for queue in queues if queue["kind"] == "tbf")


def traffic() -> dict[str, tuple[int, int]]:
    """The bytes that each device has received and sent, Ethernet headers included."""
    counters = {}
    for line in Path("/proc/thread-self/net/dev").read_text().splitlines()[2:]:
        name, _, rest = line.partition(":")
        fields = rest.split()
        counters[name.strip()] = int(fields[0]), int(fields[8])
    return counters


def insert_delay(
    port: str, link: Link, mtu: int, folder: Path, spawn: Callable[[Sequence[str]], Process]
) -> str:
    """Put a delay line, both ways, behind `port`. Returns the device at its other end."""
    near, far, joint = f"{port}-near", f"{port}-far", f"{port}-joint"
    delay, jitter = link.delay * 1000, link.jitter * 1000
    if _has_netem():
        run_tool("ip", "link", "add", near, "type", "veth", "peer", "name", far)
        netem = f"root netem limit {_DELAY_LINE_PACKETS} delay {delay:f}ms {jitter:f}ms"
        # Both sit away from `far`, whose one root queue is left for a shaper.
        run_tool("tc", "-batch", "-", script=(f"qdisc add dev {d} {netem}" for d in (near, port)))
    else:
        require("vde_switch", "wirefilter")
        if mtu > ETHERNET_MTU:
            raise UsageError("network.mtu: without netem, a delay works only up to an MTU of 1500")
        set_sysctl("unix/max_dgram_qlen", _DELAY_LINE_PACKETS)
        hub = folder / f"{port}.hub"
        switch = spawn(["vde_switch", "--hub", "--tap", near, "--sock", str(hub)])
        _await(switch, lambda: (hub / "ctl").exists() and near in traffic())
        wire = spawn(["wirefilter", "-v", f"{hub}:tap://{far}", "-d", f"{delay:f}+{jitter:f}"])
        _await(wire, lambda: far in traffic())
    script = [
        *bridge(joint, mtu),
        *(f"link set {end} mtu {mtu} txqueuelen {_DEVICE_QUEUE_PACKETS}" for end in (near, far)),
        *(f"link set {end} master {joint} up" for end in (port, near)),
    ]
    run_tool("ip", "-batch", "-", script=script)
    return far


def _has_netem() -> bool:
    try:
        run_tool("tc", "qdisc", "replace", "dev", "lo", "root", "netem")
    except HarnessError:
        return False
    return True


def _await(process: Process, ready: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while not ready():
        if process.wait(0.005) is not None or time.monotonic() > deadline:
            raise HarnessError(f"a delay line did not start: {process.last_words()}")
