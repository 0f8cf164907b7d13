"""Runs rsync to each host whenever a folder has changed: FOLDER ADDRESS..."""

import os
import signal
import subprocess
import sys
import threading
import time

# Near enough to inotify, for a folder of a few dozen files.
_LOOK_PERIOD = 0.02
_RETRY_PERIOD = 1.0


def _state(folder: str) -> list[int]:
    """A file is replaced by a rename, which changes its folder's time."""
    return [os.stat(parent).st_mtime_ns for parent, _, _ in os.walk(folder)]


def _serve(folder: str, address: str, changed: threading.Event) -> None:
    command = ["rsync", "-az", "--modify-window=-1", "--contimeout=5", "--timeout=30"]
    while changed.wait():
        changed.clear()
        if subprocess.run([*command, folder, f"{address}::in"]).returncode:
            time.sleep(_RETRY_PERIOD)
            changed.set()


def main(folder: str, *addresses: str) -> None:
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    events = {address: threading.Event() for address in addresses}
    for address, event in events.items():
        threading.Thread(target=_serve, args=(folder, address, event), daemon=True).start()
    seen = None
    while True:
        if (state := _state(folder)) != seen:
            seen = state
            for event in events.values():
                event.set()
        time.sleep(_LOOK_PERIOD)


if __name__ == "__main__":
    main(*sys.argv[1:])
