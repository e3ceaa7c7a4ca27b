"""The LightningModule around the unrolled solver."""

from collections import Counter
from typing import Any

import torch
from torch import Tensor

from uura_torch.decoders.base import SubSlot
from uura_torch.decoders.paper import GainDecoder, paper_decoder
from uura_torch.layers.custom import Custom
from uura_torch.layers.unrolled import UnrolledSolver
from uura_torch.model.messages import score
from uura_torch.support.notices import collect
from uura_torch.training.base import TrainingModule, cosine_rate
from uura_torch.training.config import TrainConfig
from uura_torch.training.data import Group
from uura_torch.training.losses import count_misses, gamma_loss, stitching_loss, support_loss
from uura_torch.training.network import SlotOutput, run_frames


class UnrolledModule(TrainingModule):
    """Trains ``self.solver``. A batch is a list of :class:`Group`."""

    def __init__(self, config: TrainConfig, custom: Custom | None = None) -> None:
        super().__init__(config)
        self.solver = UnrolledSolver(config.model, custom)
        self.miss_rate_by_layer: list[float] = []
        self._totals: dict[str, Any] = {}
        self._fixed: dict[tuple[str, int], dict[str, float]] = {}

    def forward(self, group: Group) -> tuple[list[SlotOutput], Tensor]:
        """The output of every sub-slot, and the codewords that opened the classes."""
        y, num_active = self.signal(group), group.true_indices.shape[1]
        return run_frames(
            self.solver, y, group.codebook, group.slot_power, num_active, self._sharpness(group)
        )

    def _sharpness(self, group: Group) -> float:
        return group.y.shape[-1] / (2 * self.config.loss.temperature)

    def losses(
        self, group: Group, outputs: list[SlotOutput], founders: Tensor
    ) -> dict[str, Tensor]:
        """Each loss, as a mean over the sub-slots, and their weighted ``total``."""
        membership = group.true_indices[:, :, :1] == founders.unsqueeze(1)
        parts = dict.fromkeys(
            ("gamma", "inner_layers", "support", "stitching"), outputs[0].layers.new_zeros(())
        )
        for position, (layers, classes) in enumerate(outputs):
            target, sent = (
                group.true_gamma[:, position].to(layers),
                group.true_indices[:, :, position],
            )
            terms = {
                "gamma": gamma_loss(layers[-1], target),
                "support": support_loss(
                    layers[-1], sent, self.config.loss.rivals, self.config.loss.slope
                ),
            }
            if len(layers) > 1:
                terms["inner_layers"] = gamma_loss(layers[:-1], target)
            if classes is not None:
                terms["stitching"] = stitching_loss(
                    layers[-1], classes, sent, membership, self._sharpness(group)
                )
            parts.update({name: parts[name] + term / len(outputs) for name, term in terms.items()})
        weighted = [getattr(self.config.loss, name) * value for name, value in parts.items()]
        return {**parts, "total": torch.stack(weighted).sum()}

    def training_step(self, batch: list[Group], batch_index: int) -> Tensor:
        losses = [self.losses(group, *self(group)) for group in batch]
        means = {
            name: torch.stack([entry[name].to(self.dtype) for entry in losses]).mean()
            for name in losses[0]
        }
        self.log_dict({f"loss/{name}": value for name, value in means.items()}, batch_size=1)
        return means["total"]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.adam(self.solver)

    def rates(self) -> list[float]:
        return [self.config.learning_rate * cosine_rate(self.global_step, self.config.steps)]

    def on_evaluation_start(self) -> None:
        self._totals = {}

    def measure(self, stage: str, batch: list[Group], batch_index: int) -> None:
        if (stage, batch_index) not in self._fixed:
            self._fixed[stage, batch_index] = _decode(batch, None)
        found: dict[str, Any] = _decode(batch, self.solver)
        found.update(
            {f"{name}_fixed": value for name, value in self._fixed[stage, batch_index].items()}
        )
        found.update(by_layer=0, loss=0, batches=1)
        for group in batch:
            outputs, founders = self(group)
            found["loss"] += float(self.losses(group, outputs, founders)["total"]) / len(batch)
            layers = torch.stack([output.layers for output in outputs], dim=2)
            misses = count_misses(layers, group.true_gamma, group.true_indices.shape[1])
            found["by_layer"] += misses.sum((1, 2)).cpu().numpy()
        self._totals = {name: self._totals.get(name, 0) + value for name, value in found.items()}

    def figures(self) -> dict[str, float]:
        totals = self._totals
        if not totals:
            return {}
        self.miss_rate_by_layer = (totals["by_layer"] / totals["active"]).tolist()
        metrics = {"loss": totals["loss"] / totals["batches"]}
        for suffix in ("", "_fixed"):
            metrics[f"miss_rate{suffix}"] = totals[f"missed{suffix}"] / totals["active"]
            metrics[f"p_e{suffix}"] = totals[f"p_e{suffix}"] / totals["frames"]
        return metrics


def _decode(batch: list[Group], solver: UnrolledSolver | None) -> dict[str, float]:
    """Error counts of the real decoder, told the count; None is the fixed-parameter one."""
    totals: Counter[str] = Counter()
    for group in batch:
        num_active = group.true_indices.shape[1]
        decoder = paper_decoder(num_active)
        if solver is not None:
            form = solver.architecture
            first_slot = "layers" if group.y.shape[1] == 1 else form.first_slot
            decoder = GainDecoder(num_active, solver, form.start, first_slot, None, False)
        for y, sent, true_gamma in zip(group.y, group.true_indices, group.true_gamma, strict=True):
            state: Any = None
            for signal, power, target in zip(y, group.slot_power.tolist(), true_gamma, strict=True):
                with collect():
                    state, report = decoder.step(state, SubSlot(signal, group.codebook, power))
                totals.update(
                    missed=int(count_misses(report.gamma, target, num_active)),
                    active=int((target > 0).sum()),
                )
            totals.update({"frames": 1, "p_e": score(state.indices, sent).p_e})
    return dict(totals)
