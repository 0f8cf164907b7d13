"""One sender that watches a folder, and one receiver."""

import sys
from collections.abc import Callable, Sequence

from idnc_net.errors import TransferError
from idnc_net.testbed.lan import Lan
from idnc_net.testbed.scenario import SENDER

_PATIENCE, _STEP = 120.0, 0.01


class Pair:
    def __init__(self, lan: Lan, send: Sequence[str] = ("-m", "idnc_net.cli.send")) -> None:
        self.source, output = lan.folder / "app", lan.folder / "received"
        self.copy = output / "app"
        self.source.mkdir(exist_ok=True)
        receive = [sys.executable, "-m", "idnc_net.cli.recv", "--json", "--output", str(output)]
        self.receiver = lan.spawn(lan.receivers[0], receive)
        self.receiver.wait_for("listening", _PATIENCE)
        self.sender = lan.spawn(
            SENDER, [sys.executable, *send, "--json", "--watch", str(self.source)]
        )

    def wait_until(self, done: Callable[[], object]) -> None:
        for _ in range(int(_PATIENCE / _STEP)):
            if not (self.sender.poll() and self.receiver.poll()):
                break
            if done():
                return
            self.receiver.sleep(_STEP)
        raise TransferError(f"a version never arrived: {self.sender.last_words()}")

    def await_copy(self, name: str) -> None:
        data, copy = (self.source / name).read_bytes(), self.copy / name
        self.wait_until(lambda: copy.exists() and copy.read_bytes() == data)
