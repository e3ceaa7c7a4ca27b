"""The typed config of a sweep, and its expansion into points and contenders."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from uura_torch.errors import InputError
from uura_torch.io.config import build
from uura_torch.io.versions import FORMAT_VERSIONS
from uura_torch.model.tree_code import PAPER_PARITY
from uura_torch.receiver.registry import make_decoder
from uura_torch.simulation import Scenario
from uura_torch.support.checks import as_choice, as_count

GENIES = {"genie": "matching", "genie_nearest": "nearest"}
PREDICTED = "predicted"
CALLABLE = "callable:"
_MAX_CELLS = 100_000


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

    def __post_init__(self) -> None:
        as_count("seed", self.seed, 0, 2**53)
        as_choice("purpose", self.purpose, ("test", "tuning"))
        as_count("min_frames", self.min_frames, 1)
        as_count("max_frames", self.max_frames, 1, 2**29)
        as_count("workers", self.workers, 1, 1024)
        if self.target_errors is not None:
            as_count("target_errors", self.target_errors, 1)

    def points(self) -> list[dict[str, Any]]:
        """Every combination of the swept values; the first field changes fastest."""
        return _combinations("sweep", self.sweep)

    def check_sweep(self) -> None:
        """Refuse a swept field or value that makes no valid scenario, or changes nothing."""
        for point in self.points():
            build(Scenario, self.scenario.settings(point))
        if "snr_db" in self.sweep and (
            self.scenario.ebn0_db is not None or "ebn0_db" in self.sweep
        ):
            raise InputError("ebn0_db overrides snr_db, so sweeping snr_db would change nothing")


class Contender(NamedTuple):
    """One line of the results: a decoder's name or a user's callable, with all its settings."""

    label: str
    decoder: str | Callable[..., Any]
    known_count: bool
    options: dict[str, Any]
    changes: dict[str, Any]

    def scenario(self, base: Scenario, point: Mapping[str, Any]) -> Scenario:
        """The scenario of its frames. ``coupled`` gets the paper's tree code unless one is set."""
        settings = base.settings({**point, **self.changes})
        if self.decoder == "coupled" and settings["parity"] is None:
            parity = list(self.options.get("parity", PAPER_PARITY))
            settings.update(parity=parity, num_slots=len(parity))
        return build(Scenario, settings)


def _combinations(name: str, axes: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    count = 1
    for key, values in axes.items():
        if not values:
            raise InputError(f"{name}.{key} has no values")
        count *= len(values)
    as_count(f"the number of {name} points", count, 1, _MAX_CELLS)
    slowest_first = itertools.product(*reversed(list(axes.values())))
    return [dict(zip(axes, reversed(values), strict=True)) for values in slowest_first]


def contenders(
    config: EvaluateConfig, callables: Mapping[int, Callable[..., Any]]
) -> list[Contender]:
    """The config's decoders (``callables`` by position), then the references that it lacks."""
    found = []
    for position, entry in enumerate(config.decoders):
        known = config.known_count if entry.known_count is None else entry.known_count
        for key in entry.scenario:
            as_choice("scenario key", key, asdict(config.scenario))
        if entry.name.startswith(CALLABLE) and position not in callables:
            raise InputError(f"{entry.name!r} stands for a Python callable: pass it to evaluate()")
        for varied in _combinations("grid", entry.grid):
            options = {**entry.options, **varied}
            if position not in callables:
                make_decoder(entry.name, None, options)
            label = " ".join([entry.label or entry.name, *(f"{k}={v}" for k, v in varied.items())])
            found.append(
                Contender(
                    label, callables.get(position, entry.name), known, options, entry.scenario
                )
            )
    plain = any(c.decoder == "paper" and not c.options and not c.changes for c in found)
    if config.with_paper and not plain:
        label = "paper (defaults)" if any(c.label == "paper" for c in found) else "paper"
        found.append(Contender(label, "paper", config.known_count, {}, {}))
    found += [Contender(name, name, True, {}, {}) for name in GENIES]
    labels = [PREDICTED, *(contender.label for contender in found)]
    for label in labels:
        if labels.count(label) > 1:
            raise InputError(
                f"two lines of the results are called {label!r}; give each its own label"
            )
    return found
