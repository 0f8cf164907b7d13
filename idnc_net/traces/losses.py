"""Reads loss traces, and makes the loss that a receiver's options ask for."""

import os
import re
from random import Random
from typing import TYPE_CHECKING

from idnc_net.errors import UsageError
from idnc_net.protocol.receiver.loss_model import InjectedLoss, LossModel, RecordedLoss, SeededLoss
from idnc_net.text import read_text

if TYPE_CHECKING:
    from idnc_net.options.receive import ReceiveOptions


def read_loss_trace(path: str | os.PathLike[str]) -> RecordedLoss:
    """A 0 (heard) or a 1 (lost) for each data packet. White space is ignored."""
    text = read_text(path).replace("\ufeff", "")  # files joined with cat keep their marks
    if stray := re.search(r"[^01\s]", text):
        line = text.count("\n", 0, stray.start()) + 1
        raise UsageError(
            f"{os.fspath(path)}, line {line}: a loss trace has only 0 (heard), 1 (lost) "
            f"and white space, not {stray[0]!r}"
        )
    digits = "".join(text.split())
    if not digits:
        raise UsageError(
            f"{os.fspath(path)} is empty: write a 0 (heard) or 1 (lost) for each packet"
        )
    return RecordedLoss(digits)


def injected_losses(options: "ReceiveOptions") -> tuple[InjectedLoss | None, LossModel | None]:
    """What a receiver drops on purpose: of the sender's packets, and of its own ACKs."""
    seeds = Random(options.seed)
    data_seed, beacon_seed = seeds.getrandbits(64), seeds.getrandbits(64)
    ack_loss = LossModel(seeds, options.ack_loss) if options.ack_loss else None
    if options.loss_trace is not None:
        if options.loss or options.loss_burst:
            flag = "--loss" if options.loss else "--loss-burst"
            raise UsageError(f"{flag} does not go with --loss-trace, which says what is lost")
        return InjectedLoss(read_loss_trace(options.loss_trace)), ack_loss
    if not options.loss:
        return None, ack_loss
    pattern = SeededLoss(data_seed, options.loss, options.loss_burst)
    return InjectedLoss(pattern, LossModel(Random(beacon_seed), options.loss)), ack_loss
