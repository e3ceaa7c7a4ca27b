"""The typed config of a sweep, its points and its contenders."""

import dataclasses
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from uura_torch.errors import InputError
from uura_torch.io.config import build
from uura_torch.io.versions import FORMAT_VERSIONS
from uura_torch.model.tree_code import PAPER_PARITY
from uura_torch.simulation import Scenario
from uura_torch.support.checks import as_choice, as_count, as_number, as_positive

GENIES = {"genie": "matching", "genie_nearest": "nearest"}
PREDICTED = "predicted"
TRACKING_GENIE = "genie_tracking"
LONE_USER = "lone_user"
GAIN_REFERENCES = (PREDICTED, *GENIES)
CHANNEL_REFERENCES = (LONE_USER, TRACKING_GENIE)
CHANNEL_DECODERS = ("tracking", "learned")
_MAX_CELLS = 100_000
_EASIER_UPWARDS = (
    "ebn0_db",
    "snr_db",
    "num_antennas",
    "codeword_length",
    "rho",
    "channel_uses",
    "check_bits",
)


@dataclass(frozen=True)
class DecoderEntry:
    """One decoder to evaluate, or one for each combination of the options in ``grid``."""

    name: str = "paper"
    label: str | None = None
    known_count: bool | None = None
    options: dict[str, Any] = field(default_factory=dict)
    grid: dict[str, list[Any]] = field(default_factory=dict)
    scenario: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Search:
    """Where P_e crosses ``target``, along ``field`` in steps of ``step`` from ``start``."""

    start: list[float] = dataclasses.field(default_factory=lambda: [0.0])
    """One value, or one for each sweep point."""
    field: str = "ebn0_db"
    target: float = 0.05
    step: float = 0.2
    max_steps: int = 100

    def __post_init__(self) -> None:
        as_choice("search.field", self.field, [each.name for each in dataclasses.fields(Scenario)])
        as_number("search.target", as_positive("search.target", self.target), 0, 2)
        as_positive("search.step", self.step)
        as_count("search.max_steps", self.max_steps, 1)

    @property
    def harder(self) -> str:
        """Whether errors grow as the field goes ``up`` or ``down``."""
        return "down" if self.field in _EASIER_UPWARDS else "up"

    def value(self, point: int, steps: float) -> float:
        """The field's value, that many steps harder than the start."""
        sign = 1 if self.harder == "up" else -1
        value = round(self.start[point % len(self.start)] + sign * steps * self.step, 9)
        return int(value) if value.is_integer() else value


@dataclass(frozen=True)
class EvaluateConfig:
    """docs/evaluation.md describes each field."""

    version: int = FORMAT_VERSIONS["config"]
    scenario: Scenario = field(default_factory=Scenario)
    sweep: dict[str, list[Any]] = field(default_factory=dict)
    decoders: list[DecoderEntry] = field(default_factory=list)
    known_count: bool = False
    with_paper: bool = True
    seed: int = 0
    purpose: str = "test"
    min_frames: int = 20
    max_frames: int = 200
    target_errors: int | None = 200
    workers: int = 1
    scheduler: str | None = None
    out: str | None = None
    detectors: list[DecoderEntry] = field(default_factory=list)
    channel: str | None = None
    search: Search | None = None
    with_genie: bool = True
    max_messages: int | None = None
    channels: str | None = None
    channel_name: str | None = None
    channel_axes: str | None = None
    with_stream: bool = True
    validation_share: float | None = None

    def __post_init__(self) -> None:
        as_count("seed", self.seed, 0, 2**53)
        as_choice("purpose", self.purpose, ("test", "tuning"))
        as_count("min_frames", self.min_frames, 1)
        as_count("max_frames", self.max_frames, 1, 2**29)
        if self.channels is not None and self.channel is not None:
            raise InputError("give either a file as channels, or a function as channel")
        if self.validation_share is not None:
            as_number("validation_share", self.validation_share, 0, 1)
            if self.channels is None:
                raise InputError("validation_share picks users of a file: give one as channels")
        as_count("workers", self.workers, 1, 1024)
        for name in ("target_errors", "max_messages"):
            if getattr(self, name) is not None:
                as_count(name, getattr(self, name), 1)

    @property
    def simulates_fading(self) -> bool:
        """Whether the channels are the scenario's, which the analytic references assume."""
        return self.channel is None and self.channels is None

    @property
    def has_arrivals(self) -> bool:
        """Whether devices start at any time, for which there is no reference."""
        return self.scenario.arrival_rate is not None or "arrival_rate" in self.sweep

    def frame_cap(self, num_active: int) -> int:
        """The frames that a point takes if errors do not stop it."""
        if self.max_messages is None or num_active == 0:
            return self.max_frames
        return min(self.max_frames, max(-(-self.max_messages // num_active), self.min_frames))

    def points(self) -> list[dict[str, Any]]:
        """Every combination of the swept values; the first field changes fastest."""
        return combinations("sweep", self.sweep)

    def check_sweep(self) -> None:
        """Refuse a swept field or value that makes no valid scenario, or changes nothing."""
        for point in self.points():
            build(Scenario, self.scenario.settings(point))
        varied = [*self.sweep, *([self.search.field] if self.search else [])]
        if self.search is not None:
            if self.search.field in self.sweep:
                raise InputError(f"{self.search.field} is searched, so it cannot be swept as well")
            if len(self.search.start) not in (1, len(self.points())):
                raise InputError("search.start needs one value, or one for each sweep point")
            for number, point in enumerate(self.points()):
                first = {**point, self.search.field: self.search.value(number, 0)}
                build(Scenario, self.scenario.settings(first))
        if "snr_db" in varied and (self.scenario.ebn0_db is not None or "ebn0_db" in varied):
            raise InputError("ebn0_db overrides snr_db, so sweeping snr_db would change nothing")


class Origin(NamedTuple):
    """Fingerprints of the code behind a line: the user's, if any, and the library's."""

    user: str
    library: str
    unchanged: bool
    """Whether release 0.1, which recorded no fingerprint, gave the same figures."""

    def in_first_release(self) -> tuple[str | None, str]:
        """What to take as the origin of a frame that release 0.1 counted."""
        return (self.user, self.library) if self.unchanged else (None, "0.1")


class Contender(NamedTuple):
    """One line of the results: a decoder's name or a user's callable, with all its settings."""

    label: str
    decoder: Any
    """A name, a callable or a scheme."""
    known_count: bool
    options: dict[str, Any]
    changes: dict[str, Any]
    detects: bool = False
    """Whether it is a detector, which only gets the first sub-slot."""
    channel: Any = None
    """A function or a file in place of the scenario's fading, or what a file gave for a frame."""

    @property
    def is_reference(self) -> bool:
        """Whether it reads the truth."""
        return isinstance(self.decoder, str) and self.decoder in (*GENIES, TRACKING_GENIE)

    @property
    def by_channel(self) -> bool:
        """Whether the references of a receiver that learns the channels apply to it."""
        ours = isinstance(self.decoder, str)
        return not self.detects and (not ours or self.decoder in CHANNEL_DECODERS)

    @property
    def by_gain(self) -> bool:
        """Whether those of stitching by gain do. A user's function may be of either kind."""
        return not self.detects and (
            callable(self.decoder) or self.decoder in ("paper", "unrolled", "separate", "spatial")
        )

    def scenario(self, base: Scenario, point: Mapping[str, Any]) -> Scenario:
        """The scenario of its frames. ``coupled`` gets the paper's tree code unless one is set."""
        settings = base.settings({**point, **self.changes})
        if self.decoder == "coupled" and settings["parity"] is None:
            parity = list(self.options.get("parity", PAPER_PARITY))
            settings.update(parity=parity, num_slots=len(parity), check_bits=0)
        return build(Scenario, settings)


def combinations(name: str, axes: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    """Every choice of one value on each axis; the first axis changes fastest."""
    count = 1
    for key, values in axes.items():
        if not values:
            raise InputError(f"{name}.{key} has no values")
        count *= len(values)
    as_count(f"the number of {name} points", count, 1, _MAX_CELLS)
    slowest_first = itertools.product(*reversed(list(axes.values())))
    return [dict(zip(axes, reversed(values), strict=True)) for values in slowest_first]
