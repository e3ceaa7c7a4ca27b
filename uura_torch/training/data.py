"""Frames simulated on the fly. A batch is a function of its number, so a resumed run repeats it."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from uura_torch.codebook import Codebook
from uura_torch.detectors.spectrum import fit_channels
from uura_torch.simulation import Scenario, generator_for, simulate
from uura_torch.training.config import TrainConfig, is_range

# Evaluation uses small codebook seeds; the drawn ones start above them.
_FIRST_CODEBOOK_SEED = 2**32


class Group(NamedTuple):
    """Frames of one scenario, in noise units."""

    y: Tensor
    """``[B, L, n0, M]``."""
    codebook: Codebook
    """On a grid, with the correlation estimated from the first sub-slot."""
    slot_power: Tensor
    true_indices: Tensor
    """``[B, K, L]``."""
    true_gamma: Tensor
    """``[B, L, 2^J]``."""


def draw_batch(config: TrainConfig, purpose: str, number: int) -> list[Group]:
    """``batch_size`` frames of each component of the mixture, each with a codebook of its own."""
    generator = generator_for(purpose, config.seed, number)
    groups = []
    for component in config.components():
        changes = dict(component)
        for key, value in component.items():
            if is_range(key, value):
                low, high = value
                share = float(torch.rand((), generator=generator))
                whole = isinstance(getattr(config.scenario, key), int) or key == "converter_bits"
                changes[key] = (
                    int(low + share * (high + 1 - low)) if whole else low + share * (high - low)
                )
        changes["codebook_seed"] = _FIRST_CODEBOOK_SEED + int(
            torch.randint(2**40, (), generator=generator)
        )
        scenario = Scenario(**config.scenario.settings({**changes, "noise_var": 1.0}))
        frames = [simulate(scenario, generator) for _ in range(config.batch_size)]
        y = torch.stack([frame.y for frame in frames]) * frames[0].noise_var ** -0.5
        codebook, grid = frames[0].codebook, frames[0].grid
        if grid is not None:
            codebook = fit_channels(y[0, 0], codebook, grid).codebook
        groups.append(
            Group(
                y,
                codebook,
                frames[0].slot_power,
                torch.stack([frame.true_indices for frame in frames]),
                torch.stack([frame.true_gamma() for frame in frames]) / frames[0].noise_var,
            )
        )
    return groups


class _Batches(IterableDataset[list[Group]]):
    def __init__(
        self, config: TrainConfig, purpose: str, first: int, stride: int, stop: int | None
    ) -> None:
        self.config, self.purpose, self.span = config, purpose, (first, stop, stride)

    def __iter__(self) -> Iterator[list[Group]]:
        first, stop, stride = self.span
        for number in (
            itertools.count(first, stride) if stop is None else range(first, stop, stride)
        ):
            yield draw_batch(self.config, self.purpose, number)


class FrameDataModule(lightning.LightningDataModule):
    """Training, validation and test frames from disjoint streams; ranks never share a batch.

    The validation and test frames are the same every time and on every rank.
    """

    def __init__(self, config: TrainConfig) -> None:
        super().__init__()
        self.config = config

    def train_dataloader(self) -> DataLoader[list[Group]]:
        trainer = self.trainer
        step, rank, world = (
            (trainer.global_step, trainer.global_rank, trainer.world_size) if trainer else (0, 0, 1)
        )
        return self._loader("training", step * world + rank, world, None)

    def val_dataloader(self) -> DataLoader[list[Group]]:
        return self._fixed("validation")

    def test_dataloader(self) -> DataLoader[list[Group]]:
        return self._fixed("test")

    def _fixed(self, purpose: str) -> DataLoader[list[Group]]:
        return self._loader(
            purpose, 0, 1, -(-self.config.validation_frames // self.config.batch_size)
        )

    def _loader(
        self, purpose: str, first: int, stride: int, stop: int | None
    ) -> DataLoader[list[Group]]:
        batches = _Batches(self.config, purpose, first, stride, stop)
        # With a generator of its own the loader leaves torch's global one untouched.
        return DataLoader(batches, batch_size=None, generator=torch.Generator())
