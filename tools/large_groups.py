"""Air and feedback for large groups: the real state machines, on the virtual-time network."""

import argparse
from bisect import bisect_left
from dataclasses import replace
from random import Random

from idnc_net.coding.schedulers import make_scheduler
from idnc_net.events import Summary
from idnc_net.protocol.decoding.cache import Cache
from idnc_net.protocol.receiver.machine import ReceiverMachine
from idnc_net.protocol.receiver.reception import ReceiverPolicy
from idnc_net.protocol.sender.endpoint import Endpoint
from idnc_net.protocol.sender.policy import SenderPolicy
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.messages import Offer
from idnc_net.sim.memory import MemorySource, MemoryStore
from idnc_net.sim.network import Link, Network
from idnc_net.text.units import parse_rate, parse_size

# Virtual seconds; many times what the slowest setting needs.
_TIME_LIMIT = 600
# As a real receiver in a large group does, each reads its packets in batches this far apart.
_NAP = 0.03
# A small cache lets a thousand receivers fit in memory, and changes nothing on the wire.
_CACHE_PAGES = 3


def run(count: int, loss: float, options: argparse.Namespace) -> tuple[Summary, int, int]:
    """The sender's summary, the most ACKs that reached it within a second, and all their bytes."""
    random, network = Random(options.seed), Network(options.seed)
    source = MemorySource(random.randbytes(options.size))
    source.offer = replace(source.offer, format=2)  # which linear repair needs

    def open_store(_: Offer) -> MemoryStore:
        store = MemoryStore(source)
        store.cache = Cache(source.offer.block_size, _CACHE_PAGES)
        return store

    for number in range(count):
        policy = ReceiverPolicy(
            f"r{number}", bytes(headers.RECEIVER_ID_SIZE), timeout=30, linger=30
        )
        machine = ReceiverMachine(policy, open_store, Random(random.random()))
        network.add_host(machine, Link(loss), Link(loss), nap=_NAP)
    endpoint = Endpoint(
        random.randbytes(headers.SESSION_SIZE),
        make_scheduler(options.scheduler, realtime=True),
        SenderPolicy(receivers=count, rate=options.rate),
    )
    sender = endpoint.begin(source, network.now)
    network.start(endpoint)
    network.run(_TIME_LIMIT, lambda: sender.summary is not None)
    if not (sender.summary and sender.summary.ok):
        raise SystemExit(f"{count} receivers at {loss:.0%} loss did not complete")
    times = network.ack_times
    most = max(bisect_left(times, at + 1) - index for index, at in enumerate(times))
    return sender.summary, most, network.ack_bytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--receivers", type=int, nargs="+", default=[16, 64, 256, 1000])
    parser.add_argument("--loss", type=float, nargs="+", default=[0.01, 0.1], help="each way")
    parser.add_argument("--size", type=parse_size, default="10M")
    parser.add_argument("--rate", type=parse_rate, default="20M")
    parser.add_argument("--scheduler", default="mwvs")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    for loss in options.loss:
        for count in options.receivers:
            summary, acks, feedback = run(count, loss, options)
            air = summary.wire_bytes / summary.size
            print(
                f"{count} receivers, {loss:.0%} loss: air {air:.4f}, "
                f"feedback {feedback / summary.size:.1%}, "
                f"{summary.seconds:.1f} s, at most {acks} ACKs a second",
                flush=True,
            )


if __name__ == "__main__":
    main()
