"""Prints the tables of docs/schedulers.md: python -m tests.coding.bench"""

import time

import numpy as np

from idnc_net.coding.schedulers import make_scheduler
from idnc_net.coding.state import IN_FLIGHT, State

BLOCKS = 10_000
BATCH = 32  # picks between two rounds of feedback
MAX_PACKETS = 32
CASES = [
    (16, 0.1, 512),
    (16, 0.1, 1024),
    (64, 0.1, 512),
    (64, 0.1, 1024),
    (200, 0.01, 1024),
    (200, 0.1, 1024),
    (1000, 0.01, 1024),
    (1000, 0.1, 1024),
]


def repair(name, receivers, loss, window, batch=BATCH):
    """Packets sent per block, and microseconds of CPU per pick."""
    random = np.random.default_rng(1)
    wants = (random.random((receivers, BLOCKS)) < loss).astype(np.int8)
    scheduler = make_scheduler(name)
    picks = seconds = 0
    while len(columns := np.flatnonzero(wants.any(axis=0))[:window]):
        cells = wants.take(columns, axis=1)
        state = State(cells, np.full(receivers, 1 - loss), wants.sum(axis=1))
        start = time.process_time()
        picks += len(scheduler.plan(state, batch, MAX_PACKETS))
        seconds += time.process_time() - start
        sent = cells == IN_FLIGHT
        cells[sent] = random.random(sent.sum()) < loss
        wants[:, columns] = cells
    return 1 + picks / BLOCKS, 1e6 * seconds / picks


if __name__ == "__main__":
    print("| receivers | loss | window | `mwvs` | `greedy` |\n|---|---|---|---|---|")
    for receivers, loss, window in CASES:
        results = [repair(name, receivers, loss, window) for name in ("mwvs", "greedy")]
        cells = " | ".join(f"{air:.3f} ({micros:,.0f} µs)" for air, micros in results)
        print(f"| {receivers:,} | {loss:.0%} | {window:,} | {cells} |", flush=True)
    print("\n| picks a batch | `mwvs` | `greedy` |\n|---|---|---|")
    for batch in (16, 64, 256):
        airs = (repair(name, 64, 0.1, 512, batch)[0] for name in ("mwvs", "greedy"))
        print(f"| {batch} |", " | ".join(f"{air:.3f}" for air in airs), "|")
