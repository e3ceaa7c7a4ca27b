"""The typed config of a training run."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch

from uura_torch.errors import InputError
from uura_torch.forecasting.channel_model import ChannelArchitecture
from uura_torch.io.checkpoint import RANGE_KEYS
from uura_torch.io.config import blaming_invisible, build, load_settings
from uura_torch.io.versions import FORMAT_VERSIONS
from uura_torch.layers.unrolled import Architecture
from uura_torch.network.receiver import ReceiverArchitecture
from uura_torch.simulation import Scenario
from uura_torch.simulation.power import largest_excess_db
from uura_torch.support.checks import as_choice, as_count, as_number, as_positive

_FEWEST_VALIDATIONS = 4


@dataclass(frozen=True)
class LossConfig:
    """The weight of each loss, and the shapes of the stitching and support losses."""

    gamma: float = 1.0
    support: float = 1.0
    stitching: float = 1.0
    inner_layers: float = 0.3
    temperature: float = 2.0
    rivals: int = 16
    slope: float = 2.0
    likelihood: float = 1.0
    assignment: float = 0.2

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            as_number(f"loss.{name}", value, 0)
        as_count("loss.rivals", self.rivals, 1)
        as_positive("loss.temperature", self.temperature)


@dataclass(frozen=True)
class CodebookConfig:
    """How a codebook is learned."""

    papr_db: float | None = None
    """The highest peak-to-average power of any codeword's waveform."""
    depth: int = 2
    """The layers that the gradient goes through."""
    receiver: str = "receiver"

    def __post_init__(self) -> None:
        as_count("codebook.depth", self.depth, 1, 1024)
        if self.papr_db is not None:
            as_number("codebook.papr_db", self.papr_db, 0, 100)


@dataclass(frozen=True)
class TrainConfig:
    """docs/training.md describes each field."""

    version: int = FORMAT_VERSIONS["config"]
    model: Architecture = field(default_factory=Architecture)
    scenario: Scenario = field(default_factory=Scenario)
    mixture: list[dict[str, Any]] = field(default_factory=list)
    loss: LossConfig = field(default_factory=LossConfig)
    seed: int = 0
    steps: int = 1000
    batch_size: int = 4
    learning_rate: float = 0.02
    validation_frames: int = 16
    validate_every: int = 100
    save_every: int = 25
    accelerator: str = "cpu"
    devices: int = 1
    precision: int = 32
    threads: int = 1
    out: str | None = None

    channel_model: ChannelArchitecture | None = None
    channel_mixture: list[dict[str, Any]] = field(default_factory=list)
    channel_steps: int = 0
    channel_batch_size: int = 4
    channel_learning_rate: float = 0.01
    fine_tuning: float = 0.05
    detector: str = "ml"
    drops: int = 200
    init: str | None = None
    channels: str | None = None
    channel_name: str | None = None
    channel_axes: str | None = None
    validation_share: float = 0.2

    receiver: ReceiverArchitecture | None = None
    rehearsals: int = 3
    memory: int = 0
    original_frames: int | None = None
    keep: str = "best"

    codebook: CodebookConfig | None = None

    def __post_init__(self) -> None:
        as_count("seed", self.seed, 0, 2**53)
        as_count("steps", self.steps, 0)
        as_count("memory", self.memory, 0)
        as_choice("keep", self.keep, ("best", "last"))
        if self.original_frames is not None:
            as_count("original_frames", self.original_frames, 0, 2**20)
        as_count("validation_frames", self.validation_frames, int(self.receiver is None), 2**20)
        for name in (
            "batch_size",
            "validate_every",
            "save_every",
            "devices",
            "threads",
            "channel_batch_size",
            "drops",
            "rehearsals",
        ):
            as_count(name, getattr(self, name), 1, 2**20)
        as_positive("learning_rate", self.learning_rate)
        as_count("channel_steps", self.channel_steps, 0)
        as_positive("channel_learning_rate", self.channel_learning_rate)
        as_number("fine_tuning", self.fine_tuning, 0)
        as_number("validation_share", self.validation_share, 0, 1)
        as_choice("detector", self.detector, ("ml", "unrolled"))
        as_choice("precision", str(self.precision), ("32", "64"))
        as_choice("accelerator", self.accelerator, ("cpu", "cuda", "auto"))
        if self.accelerator == "cuda" and torch.cuda.device_count() < self.devices:
            raise InputError(
                f"accelerator=cuda needs {self.devices} GPUs; found {torch.cuda.device_count()}"
            )
        corners = self.corners()
        if self.receiver is None and min(scenario.num_active for scenario in corners) == 0:
            raise InputError("training needs num_active of at least 1")
        if self.receiver is None and any(each.arrival_rate is not None for each in corners):
            raise InputError("only a receiver trains on an arrival_rate")
        if any(scenario.has_own_codebooks for scenario in corners):
            raise InputError("training takes one codebook per frame; its weights serve any format")
        if self.channel_model is None and (self.channel_steps or self.channel_mixture):
            raise InputError("channel_steps and channel_mixture need a channel_model, such as {}")
        if self.channel_model is not None and self.receiver is not None:
            raise InputError("a config trains either a receiver or a channel_model, not both")
        if self.channel_model is not None:
            self._check_learned()
        if self.codebook is not None:
            self._check_codebook(corners)

    def _check_codebook(self, corners: list[Scenario]) -> None:
        if self.receiver is not None or self.channel_model is not None or self.init is not None:
            raise InputError(
                "a codebook is learned through codebook.receiver, from scenario.codebook: leave "
                "out receiver, channel_model and init"
            )
        if len({(x.codeword_length, x.codebook_size, x.grid) for x in corners}) > 1:
            raise InputError("one codebook needs the same n0, J and grid in all of the mixture")
        if any(scenario.converter_bits is not None for scenario in corners):
            raise InputError("no gradient passes a converter, so leave out converter_bits")

    def _check_learned(self) -> None:
        corners = self.corners(self.channel_components())
        if min(scenario.num_slots for scenario in corners) < 3:
            raise InputError("a channel model needs num_slots of at least 3 to train on")
        if min(scenario.num_active for scenario in corners) < 2:
            raise InputError("a channel model needs num_active of at least 2 to train on")
        if self.model.start != "zero":
            raise InputError("the layers of 'learned' start from zero: set model.start=zero")

    @property
    def total_steps(self) -> int:
        """Those of the channel model alone, then those of the whole."""
        return self.channel_steps + self.steps

    @property
    def is_fine_tuning(self) -> bool:
        """Whether a receiver goes on from trained weights."""
        return self.receiver is not None and self.init is not None

    @property
    def validation_interval(self) -> int:
        """In steps. Fine-tuning chooses among its validations, so it has several in any case."""
        most = math.ceil(self.steps / _FEWEST_VALIDATIONS) if self.is_fine_tuning else 0
        return min(self.validate_every, most or self.validate_every)

    def channel_components(self) -> list[dict[str, Any]]:
        """The changes to ``scenario`` that the channel model's own losses draw from."""
        return self.channel_mixture or self.components()

    def components(self) -> list[dict[str, Any]]:
        """The changes to ``scenario`` that each batch draws from; a pair is a range."""
        return self.mixture or [{}]

    def corners(self, components: list[dict[str, Any]] | None = None) -> list[Scenario]:
        """Scenarios at the ends of the ranges, which hold every pair of ends; the lowest first."""
        found = []
        for component in components or self.components():
            ranges = {key: value for key, value in component.items() if is_range(key, value)}
            for end in (0, 1)[: 1 + bool(ranges)]:
                changes = {**component, **{key: ends[end] for key, ends in ranges.items()}}
                found.append(corner := build(Scenario, self.scenario.settings(changes)))
                found += [
                    Scenario(**corner.settings({key: ends[1 - end]}))
                    for key, ends in ranges.items()
                ]
        return found

    def training_range(
        self, fitted: Callable[[Scenario], Scenario] = lambda scenario: scenario
    ) -> dict[str, tuple[float, float]]:
        """The lowest and highest value of each size, and of any user's SNR in any sub-slot.

        ``fitted`` gives a scenario the sizes that it is really drawn at.
        """
        corners = list(map(fitted, self.corners()))
        values = {key: [getattr(scenario, key) for scenario in corners] for key in RANGE_KEYS}
        values["snr_db"] = [
            scenario.reference_snr_db + excess + 10 * math.log10(power)
            for scenario in corners
            for excess in (0, largest_excess_db(scenario))
            for power in scenario.relative_power.tolist()
        ]
        return {key: (min(found), max(found)) for key, found in values.items()}


def is_range(key: str, value: Any) -> bool:
    """Whether a mixture entry is a ``[low, high]`` range."""
    if not isinstance(value, list) or key in ("slot_power", "parity", "power_levels"):
        return False
    if len(value) != 2 or as_number(key, value[0]) > as_number(key, value[1]):
        raise InputError(f"the range of {key} in mixture must be [low, high], got {value}")
    return True


def load_train_config(name: str | Path, overrides: Sequence[str] = ()) -> TrainConfig:
    """A shipped or a user's YAML config, with ``key=value`` overrides."""
    with blaming_invisible("train", name, overrides):
        return build(TrainConfig, load_settings("train", name, overrides))
