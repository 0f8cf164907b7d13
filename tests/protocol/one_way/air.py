"""Prints the table of docs/one-way.md: python -m tests.protocol.one_way.air"""

import tempfile
from pathlib import Path

from tests.protocol.one_way.diode import record
from tests.storage.transfers import content
from tests.virtual import random_bytes

LOSSES = (0, 0.01, 0.05, 0.1, 0.2, 0.5)
MEGABYTES = (1, 15, 100)

if __name__ == "__main__":
    print("| `--expect-loss` |", " | ".join(map(str, LOSSES)), "|")
    print("|---" * (1 + len(LOSSES)) + "|")
    with tempfile.TemporaryDirectory() as folder:
        for size in MEGABYTES:
            path = Path(folder, "noise")
            path.write_bytes(random_bytes(size * 10**6))
            airs = (f"{record(content(path), loss).air:.2f}" for loss in LOSSES)
            print(f"| {size} MB |", " | ".join(airs), "|", flush=True)
