"""The LightningModule of a channel model: first alone, then inside ``LearnedDecoder``."""

from typing import Any

import torch
from torch import Tensor

from uura_torch.api.weights import shipped_receiver
from uura_torch.forecasting.channel_model import (
    ChannelArchitecture,
    ChannelModel,
    build_channel_model,
)
from uura_torch.forecasting.soft_decoder import LearnedDecoder, SoftMessages
from uura_torch.layers.custom import Custom, check_custom, steps_of
from uura_torch.layers.state import map_tensors
from uura_torch.layers.unrolled import UnrolledSolver
from uura_torch.model.messages import score
from uura_torch.training.base import TrainingModule, cosine_rate
from uura_torch.training.channel_losses import channel_losses
from uura_torch.training.config import TrainConfig
from uura_torch.training.data import ChannelBatch, Group
from uura_torch.training.losses import gamma_loss, support_loss


def message_loss(soft: SoftMessages, true_indices: Tensor) -> Tensor:
    """Cross-entropy of each class's codewords, for the user who founded it."""
    num_classes = soft.log_probabilities.shape[1]
    founded = soft.candidates[:, 0, :num_classes, None] == true_indices[:, None, :, 0]
    users = founded.int().argmax(-1)
    sent = true_indices.gather(1, users.unsqueeze(-1).expand(-1, -1, true_indices.shape[-1]))
    right = (soft.candidates[:, None] == sent.unsqueeze(-1)) & (founded.sum(-1) == 1)[
        ..., None, None
    ]
    # A class that has lost its user is wrong from then on, hence the log1p.
    surprise = (-soft.log_probabilities[right]).log1p()
    return surprise.sum() / max(len(surprise), 1)


class LearnedModule(TrainingModule):
    """Trains ``self.decoder``. A training batch is a :class:`ChannelBatch`."""

    def __init__(self, config: TrainConfig, custom: Custom | None = None) -> None:
        super().__init__(config)
        custom = check_custom(custom)
        model = build_channel_model(config.channel_model or ChannelArchitecture(), custom)
        assert model is not None
        self.decoder = LearnedDecoder(UnrolledSolver(config.model, steps_of(custom)), model)
        self._errors: list[tuple[float, float]] = []
        self._fixed: dict[tuple[str, int], list[float]] = {}

    @property
    def solver(self) -> UnrolledSolver:
        """The layers that detect."""
        return self.decoder.solver

    def forward(self, group: Group) -> SoftMessages:
        """The soft messages of a group of frames."""
        count = group.true_indices.shape[1]
        return self.decoder(self.signal(group), group.codebook, count, group.slot_power)

    def _frame_losses(self, group: Group) -> dict[str, Tensor]:
        soft, weights = self(group), self.config.loss
        target, sent = group.true_gamma.to(soft.gamma), group.true_indices.mT.flatten(0, 1)
        return {
            "gamma": gamma_loss(soft.gamma[-1], target),
            "inner_layers": gamma_loss(soft.gamma, target),
            "support": support_loss(
                soft.gamma[-1].flatten(0, 1), sent, weights.rivals, weights.slope
            ),
            "stitching": message_loss(soft, group.true_indices),
        }

    def training_step(self, batch: ChannelBatch, batch_index: int) -> Tensor:
        model, kind = self.decoder.channel_model, next(self.parameters()).dtype
        sizes = [part.trust.shape[1] for part in batch.sequences]
        terms: dict[str, Any] = {}
        for part, size in zip(batch.sequences, sizes, strict=True):
            part = map_tensors(lambda x: x.to(torch.promote_types(x.dtype, kind)), part)
            for name, value in channel_losses(model, part).items():
                terms[name] = terms.get(name, 0) + value * (size / sum(sizes))
        for group in batch.groups:
            for name, value in self._frame_losses(group).items():
                terms[name] = terms.get(name, 0) + value.to(kind) / len(batch.groups)
        total = torch.stack(
            [getattr(self.config.loss, name) * x for name, x in terms.items()]
        ).sum()
        self.log_dict(
            {f"loss/{name}": x for name, x in {**terms, "total": total}.items()}, batch_size=1
        )
        return total

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.adam(self.solver, self.decoder.channel_model)

    def rates(self) -> list[float]:
        config, step = self.config, self.global_step
        if step < config.channel_steps:
            return [0.0, config.channel_learning_rate * cosine_rate(step, config.channel_steps)]
        share = cosine_rate(step - config.channel_steps, config.steps)
        return [
            config.learning_rate * share,
            config.channel_learning_rate * share * config.fine_tuning,
        ]

    def on_evaluation_start(self) -> None:
        self._errors = []

    def measure(self, stage: str, batch: list[Group], batch_index: int) -> None:
        if (stage, batch_index) not in self._fixed:
            self._fixed[stage, batch_index] = _errors(batch, None)
        learned = _errors(batch, self.decoder.channel_model)
        self._errors += zip(learned, self._fixed[stage, batch_index], strict=True)

    def figures(self) -> dict[str, float]:
        means = torch.tensor(self._errors).mean(0).tolist() if self._errors else []
        return dict(zip(("p_e", "p_e_fixed"), means, strict=False))


def _errors(batch: list[Group], model: ChannelModel | None) -> list[float]:
    """P_e of each frame from the shipped receiver, with the scores of ``model`` or without."""
    found = []
    for group in batch:
        known = group.codebook.flat, group.grid, group.slot_power
        out = shipped_receiver(group.y.device)(group.y, *known, channel_model=model)
        rows = zip(out.indices, out.confidence, group.true_indices, strict=True)
        found += [score(indices[chance > 0.5], sent).p_e for indices, chance, sent in rows]
    return found
