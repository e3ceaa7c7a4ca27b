"""What the Lightning modules share: the optimiser, its schedule and the evaluation hooks."""

import math
from abc import ABC, abstractmethod

import lightning
import torch
from torch import Tensor, nn

from uura_torch.maths.likelihood import observe_normalised
from uura_torch.training.config import TrainConfig
from uura_torch.training.data import Group

_WARM_UP_SHARE = 0.05
_FINAL_RATE = 0.02


def cosine_rate(step: int, steps: int) -> float:
    """The share of the full learning rate at ``step``: a warm-up, then a cosine decay."""
    progress = (step + 1) / max(steps, 1)
    cosine = _FINAL_RATE + (1 - _FINAL_RATE) * (1 + math.cos(math.pi * progress)) / 2
    return min(progress / _WARM_UP_SHARE, cosine)


class TrainingModule(lightning.LightningModule, ABC):
    """Validation and test batches are lists of :class:`Group`."""

    def __init__(self, config: TrainConfig) -> None:
        super().__init__()
        self.config = config

    @abstractmethod
    def rates(self) -> list[float]:
        """The learning rate of each parameter group at this step."""

    @abstractmethod
    def on_evaluation_start(self) -> None:
        """Forget the figures of the last validation."""

    @abstractmethod
    def measure(self, stage: str, batch: list[Group], batch_index: int) -> None:
        """Count one batch."""

    @abstractmethod
    def figures(self) -> dict[str, float]:
        """The figures of the batches counted."""

    def signal(self, group: Group) -> Tensor:
        """y in single precision if the module is, and if the signal is weak enough for that."""
        y = group.y.to(torch.complex128)
        single = (
            self.dtype == torch.float32
            and observe_normalised(y, group.codebook).fits_single_precision().all()
        )
        return y.to(torch.complex64) if single else y

    def adam(self, *parts: nn.Module) -> torch.optim.Optimizer:
        """One parameter group for each part."""
        groups = [{"params": [p for p in part.parameters() if p.requires_grad]} for part in parts]
        return torch.optim.Adam(groups, self.config.learning_rate, betas=(0.9, 0.98))

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # The rate is a function of the step alone, so there is no scheduler state to restore.
        for group, rate in zip(optimizer.param_groups, self.rates(), strict=True):
            group["lr"] = rate
        for parameter in self.parameters():
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0, 0, 0)

    def on_validation_epoch_start(self) -> None:
        self.on_evaluation_start()

    def validation_step(self, batch: list[Group], batch_index: int) -> None:
        self.measure("validation", batch, batch_index)

    def on_validation_epoch_end(self) -> None:
        self._report("validation")

    def on_test_epoch_start(self) -> None:
        self.on_evaluation_start()

    def test_step(self, batch: list[Group], batch_index: int) -> None:
        self.measure("test", batch, batch_index)

    def on_test_epoch_end(self) -> None:
        self._report("test")

    def _report(self, stage: str) -> None:
        named = {f"{stage}/{name}": value for name, value in self.figures().items()}
        self.log_dict(named, rank_zero_only=True)
