"""A user's own comparison: some policies at every combination of some settings.

Frame number k has the same erasures under every policy. So a difference between two policies is
taken frame by frame, which gives it a far narrower interval than either mean has.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path

import numpy as np

from idnc_net.coding.schedulers import make_scheduler
from idnc_net.protocol.receiver.loss_model import RecordedLoss
from idnc_net.sim.model import Model
from idnc_net.sim.slotted import Outcome, run_frames
from idnc_net.sim.stats import Estimate, estimate
from idnc_net.sim.workers import Progress
from idnc_net.text.tables import Row, to_csv

# Attributes of an Outcome, in words.
MEASURES = {
    "completion_delay": "completion delay (slots)",
    "mean_wait": "mean wait of a lost packet (slots)",
    "worst_wait": "worst wait in a frame (slots)",
    "decoding_delay": "decoding delay (slots per receiver)",
    "transmissions": "transmissions",
}
WEIGHTED = ("mwvs", "mwc", "greedy")  # the policies that use the norm


@dataclass
class Samples:
    """What one policy did at one point."""

    values: dict[str, list[float]] = field(default_factory=lambda: {m: [] for m in MEASURES})
    waits: Counter[int] = field(default_factory=Counter)  # packets, by the slots that they waited

    def add(self, outcome: Outcome) -> None:
        for measure, values in self.values.items():
            values.append(getattr(outcome, measure))
        self.waits.update(outcome.waits.tolist())

    def mean(self, measure: str) -> Estimate:
        return estimate(self.values[measure])

    def above(self, baseline: "Samples", measure: str) -> Estimate:
        return estimate(np.subtract(self.values[measure], baseline.values[measure]))


@dataclass(frozen=True)
class Entrant:
    policy: str
    norm: float
    label: str


def entrants(policies: Sequence[str], norms: Sequence[float]) -> list[Entrant]:
    return [
        Entrant(policy, norm, f"{policy} L{norm:g}" if norms[1:] and policy in WEIGHTED else policy)
        for policy in policies
        for norm in (norms if policy in WEIGHTED else norms[:1])
    ]


@dataclass
class Study:
    models: Sequence[Model]
    entrants: Sequence[Entrant]
    frames: int
    seed: int
    losses: Sequence[RecordedLoss] = ()  # for the largest group; a smaller one takes the first
    samples: dict[tuple[Model, Entrant], Samples] = field(default_factory=dict)

    @property
    def varied(self) -> dict[str, list[float]]:
        """The settings that have several values, the one with the most first."""
        values = {
            each.name: list(dict.fromkeys(getattr(model, each.name) for model in self.models))
            for each in fields(Model)
        }
        most_first = sorted(values.items(), key=lambda item: -len(item[1]))
        return {name: listed for name, listed in most_first if listed[1:]}

    def run(self, progress: Progress) -> None:
        done, total = 0, len(self.models) * len(self.entrants) * self.frames
        for entrant in self.entrants:  # a mistyped name should not show only after hours
            if entrant.policy != "rnc":
                make_scheduler(entrant.policy)
        for model in self.models:
            for entrant in self.entrants:
                samples = self.samples[model, entrant] = Samples()
                settings = model, entrant.policy, entrant.norm, self.seed, range(self.frames)
                for outcome in run_frames(*settings, self.losses[: model.receivers]):
                    samples.add(outcome)
                    progress(done := done + 1, total)

    def write_tables(self, folder: Path) -> None:
        tables = {"summary": self._summary(), "frames": self._frames(), "waits": self._waits()}
        for name, rows in tables.items():
            (folder / f"{name}.csv").write_text(to_csv(rows), encoding="utf-8")

    def _points(self) -> Iterator[tuple[dict[str, object], Model, Samples]]:
        for (model, entrant), samples in self.samples.items():
            settings = asdict(model)
            if self.losses:
                shares = [trace.share for trace in self.losses[: model.receivers]]
                settings["loss"] = sum(shares) / len(shares)
            yield settings | asdict(entrant) | {"seed": self.seed}, model, samples

    def _summary(self) -> Iterable[Row]:
        first = self.entrants[0]
        for row, model, samples in self._points():
            row |= {"frames": self.frames, "baseline": first.label}
            for measure in MEASURES:
                difference = samples.above(self.samples[model, first], measure)
                row |= samples.mean(measure).columns(measure)
                row |= difference.columns(f"{measure}_difference")
            yield row

    def _frames(self) -> Iterable[Row]:
        for row, _, samples in self._points():
            for frame, values in enumerate(zip(*samples.values.values(), strict=True)):
                yield row | {"frame": frame} | dict(zip(MEASURES, values, strict=True))

    def _waits(self) -> Iterable[Row]:
        for row, _, samples in self._points():
            for wait, packets in sorted(samples.waits.items()):
                yield row | {"wait": wait, "lost_packets": packets}
