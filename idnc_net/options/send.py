"""The settings of a sender."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

from idnc_net.errors import UsageError
from idnc_net.options.common import (
    CommonOptions,
    PathName,
    check_range,
    refuse_with,
    several,
)
from idnc_net.text.units import parse_rate

if TYPE_CHECKING:
    from idnc_net.keys.signing import Signer

# Below this, beacons alone would pass the cap.
_MIN_RATE = 50e3
# Parity for more loss than this would be over ten times the data.
_MAX_EXPECTED_LOSS = 0.9
# With `rnc`, a generation is a group of linear repair, and receivers take none larger.
_MAX_GENERATION = 1024


@dataclass(frozen=True)
class SendOptions(CommonOptions):
    _: KW_ONLY
    receivers: int | None = None
    wait: float = 30.0
    rate: float | str | None = None
    ttl: int = 1
    scheduler: str = "mwvs"
    norm: float = 3.0
    block_size: int | None = None
    in_step: bool = False
    secondary: bool = True
    compress: bool = True
    exclude: str | Sequence[str] = ()
    dry_run: bool = False
    expect_loss: float = 0.05
    rounds: int = 1  # 0: until stopped
    unicast: bool = False
    hosts: PathName | Sequence[str] | None = None  # a file, or the hosts themselves
    sign: PathName | None = None
    settle: float | None = None
    wait_hooks: float | None = None
    status: PathName | None = None
    copy_unsafe_links: bool = False
    attributes: bool = True
    latency: float = 0.12
    image: bool = False
    generation: int | None = None
    report_every: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("wait", self.wait, 0)
        check_range("ttl", self.ttl, 0, 255)
        if self.rate is not None:
            check_range("rate, in bit/s,", self.bits_per_second, _MIN_RATE)
        if self.name is not None and (self.name in ("", ".", "..") or "/" in self.name):
            raise UsageError(f"name must be a plain file name, not {self.name!r}")
        if "" in self.excludes:
            raise UsageError("exclude must not be empty")
        check_range("expect-loss", self.expect_loss, 0, _MAX_EXPECTED_LOSS)
        check_range("rounds", self.rounds, 0)
        check_range("settle", self.settle, 0)
        check_range("wait-hooks", self.wait_hooks, 0)
        if self.image:
            refuse_with(
                "--image",
                "it sends one disk",
                exclude=self.excludes,
                copy_unsafe_links=self.copy_unsafe_links,
            )
        check_range("generation", self.generation, 1, _MAX_GENERATION)
        check_range("report-every", self.report_every, 1, _MAX_GENERATION)
        if self.generation is None and self.report_every != 1:
            raise UsageError("--report-every works only with --generation")
        self._check_one_way()
        self._expand("hosts", "sign", "status")

    def _check_one_way(self) -> None:
        if not self.one_way:
            for name in ("expect_loss", "rounds"):
                if getattr(self, name) != getattr(SendOptions, name):
                    raise UsageError(f"--{name.replace('_', '-')} works only with --one-way")
            return
        refuse_with(
            "--one-way",
            "it needs answers from the receivers",
            receivers=self.receivers,
            hosts=self.hosts,
            unicast=self.unicast,
            dry_run=self.dry_run,
            in_step=self.in_step,
            wait_hooks=self.wait_hooks is not None,
            status=self.status,
            generation=self.generation,
        )
        if self.rate is None:
            raise UsageError("--one-way needs --rate, because no receiver can say what it can take")

    @property
    def _signed(self) -> bool:
        return self.sign is not None

    def signer(self) -> "Signer | None":
        if self.sign is None:
            return None
        from idnc_net.keys.files import read_signer

        return read_signer(self.sign)

    @property
    def excludes(self) -> tuple[str, ...]:
        return several(self.exclude)

    @property
    def bits_per_second(self) -> float:
        if self.rate is None:
            return math.inf
        return parse_rate(self.rate) if isinstance(self.rate, str) else self.rate
