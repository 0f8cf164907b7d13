"""Prints each GF(256) kernel's speed at 10% repair: python -m tests.coding.bench_linear"""

import time

import numpy as np

from idnc_net.coding import _gf256, gf256, linear

BLOCK_SIZE = 1400
WIDTHS = (128, 512, 1024)
SECONDS = 0.3


def speed(work, size):
    """MB of the group for each second of CPU time."""
    start, runs = time.process_time(), 0
    while (spent := time.process_time() - start) < SECONDS:
        work()
        runs += 1
    return runs * size / spent / 1e6


def measure(width):
    random = np.random.default_rng(1)
    group = random.integers(0, 256, (width, BLOCK_SIZE), np.uint8)
    holes = random.choice(width, width // 10, replace=False).tolist()
    seeds = linear.thinned_seeds(0, len(holes) + 2, len(holes))
    rows = linear.encode(group, BLOCK_SIZE, seeds)
    damaged = group.copy()
    damaged[holes] = 0

    def decode():
        decoder = linear.Decoder(holes, BLOCK_SIZE)
        decoder.add_rows(seeds, width, [row.data for row in rows])
        return decoder.solve([damaged])

    encoding = speed(lambda: linear.encode(group, BLOCK_SIZE, seeds), group.size)
    decoding = speed(decode, group.size)
    columns, found = decode()
    assert (found == group[columns]).all()
    return f"{encoding:,.0f} / {decoding:,.0f}"


if __name__ == "__main__":
    print("| encode / decode, MB/s |", " | ".join(f"{width:,} blocks" for width in WIDTHS), "|")
    print("|---" * (1 + len(WIDTHS)) + "|")
    for name in (*reversed(_gf256.KERNELS), "numpy"):
        if name == "numpy":
            linear.field = gf256
        else:
            _gf256.use(name)
        print(f"| {name} |", " | ".join(map(measure, WIDTHS)), "|", flush=True)
