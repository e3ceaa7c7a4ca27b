"""The LightningModule of the ``Receiver``: it learns from the states that it reaches."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from uura_torch.evaluation.references.tracking_genie import seeded_rows
from uura_torch.io.checkpoint import as_checkpoint
from uura_torch.layers.channel_model import ChannelModel
from uura_torch.layers.custom import Custom
from uura_torch.layers.devices import on_device
from uura_torch.layers.receiver import losses
from uura_torch.layers.receiver.network import Receiver, Stage
from uura_torch.layers.receiver.sliding import Rows, Trail
from uura_torch.layers.receiver.window import Slot
from uura_torch.model.messages import score
from uura_torch.simulation import generator_for
from uura_torch.training.base import TrainingModule, cosine_rate
from uura_torch.training.config import TrainConfig
from uura_torch.training.data import Group

_DEPTHS = (4, 6, 12)
"""Frames are cut short at these in turn, since the late layers of a hopeless one teach little."""
_DETECTED, _ADVISED = 4, 11
"""Every so many frames also train the detection, and are decoded with a channel model."""
_DETECTION_RATE = 10
"""The detection's few parameters get one update a step, at this many times the rate."""
_LARGEST_GRADIENT = 15.0
SHOWN_LAYERS = 12
"""Validation stops after so many layers."""


def list_error(rows: Rows, sent: Tensor) -> float:
    """P_e of the rows that are more likely right than wrong."""
    return score(rows.indices[rows.confidence > 0.5], sent).p_e


class ReceiverModule(TrainingModule):
    """Trains ``self.receiver``. A batch is a list of :class:`Group`.

    A layer costs several times as much as an update of its small networks. So each step decodes its
    frames once, labels what every layer proposed, and then rehearses those lessons one by one.
    """

    def __init__(self, config: TrainConfig, custom: Custom | None = None) -> None:
        super().__init__(config)
        self.receiver = Receiver(config.receiver, custom)
        self.automatic_optimization = False
        self._errors: list[list[float]] = []

    def configure_optimizers(self) -> torch.optim.Optimizer:
        layer = self.receiver.layer
        return self.adam(layer.link, layer.beams, layer.opening, layer.detect)

    def rates(self) -> list[float]:
        rate = self.config.learning_rate * cosine_rate(self.global_step, self.config.steps)
        return [rate, rate, _DETECTION_RATE * rate, _DETECTION_RATE * rate]

    def _advisor(self, number: int) -> ChannelModel | None:
        """The shipped channel model, so that the receiver learns what such a score is worth."""
        model = as_checkpoint("learned").channel_model if number % _ADVISED == 0 else None
        return model and on_device(model, self.device)

    def _detection_loss(self, stages: Sequence[tuple[Stage, Tensor]]) -> Tensor:
        """Of the frame's first layer, its opening included, and of its second."""
        layer, terms = self.receiver.layer, []
        for number, ((window, state, *_), sent) in enumerate(stages[:2]):
            state = state if number else layer.open(window, layer.blank(window))
            terms.append(
                losses.detection_loss(layer.detect(window, state)[1], state.tracks.indices, sent)
            )
        return torch.stack(terms).sum()

    def _visit(
        self, slots: list[Slot], group: Group, sent: Tensor, number: int
    ) -> list[losses.Lesson]:
        """Decode one frame. The detection's gradient is left on its parameters."""
        depth = min(_DEPTHS[number % len(_DEPTHS)], self.receiver.architecture.depth)
        with torch.no_grad():
            stages = [
                (stage, sent[:, first : first + len(stage.window.y)])
                for first, stage in self.receiver.stages(
                    slots, group.grid, depth, self._advisor(number)
                )
            ]
            lessons = [losses.lesson(stage.proposal, own) for stage, own in stages]
        if number % _DETECTED == 0:
            (loss := self._detection_loss(stages)).backward()
            self.log("loss/detection", loss.detach().to(self.dtype), batch_size=1)
        return lessons

    def _rehearse(self, lesson: losses.Lesson, optimizer: torch.optim.Optimizer) -> Tensor:
        layer = self.receiver.layer
        terms = torch.stack(
            [
                losses.link_loss(layer.link(lesson.pairs), lesson).float(),
                layer.beams.loss(*lesson.beams),
            ]
        )
        optimizer.zero_grad()
        terms.sum().backward()
        self.on_before_optimizer_step(optimizer)
        for part in (layer.link, layer.beams):
            torch.nn.utils.clip_grad_norm_(part.parameters(), _LARGEST_GRADIENT)
        optimizer.step()
        return terms.detach()

    def training_step(self, batch: list[Group], batch_index: int) -> None:
        counted: Any = self.optimizers()
        counted.zero_grad()
        frames = [(slots, group, sent) for group in batch for slots, sent in group.frames()]
        # The stride lets every entry of the mixture meet every depth and every extra in turn.
        first = self.global_step * (math.prod((len(_DEPTHS), _DETECTED, _ADVISED)) + 1)
        lessons = [x for n, frame in enumerate(frames, first) for x in self._visit(*frame, n)]
        generator = generator_for("training", self.config.seed, self.global_step)
        terms = []
        # Only this step is counted by Lightning. The rehearsals use the optimiser itself.
        counted.step()
        for _ in range(self.config.rehearsals):
            for n in torch.randperm(len(lessons), generator=generator).tolist():
                terms.append(self._rehearse(lessons[n], counted.optimizer))
        for parameter in self.parameters() if self.trainer.world_size > 1 else ():
            parameter.data = self.trainer.strategy.reduce(parameter.data)
        # The first pass meets each lesson before learning from it.
        links, beams = torch.stack(terms[: len(lessons)]).nanmean(0)
        self.log_dict({"loss/links": links, "loss/beams": beams}, batch_size=1)

    def on_evaluation_start(self) -> None:
        self._errors = []

    def measure(self, stage: str, batch: list[Group], batch_index: int) -> None:
        depth = min(SHOWN_LAYERS, self.receiver.architecture.depth)
        for group in batch:
            for slots, sent in group.frames():
                trail, errors = Trail(), []
                for first, done in self.receiver.stages(slots, group.grid, depth):
                    trail = trail.moved(first, done.state.tracks)
                    rows = trail.rows()
                    errors.append(list_error(rows, sent[:, : rows.indices.shape[1]]))
                by_layer = [errors[min(n, len(errors) - 1)] for n in range(SHOWN_LAYERS)]
                genie = list_error(seeded_rows(self.receiver, slots, group.grid, sent), sent)
                self._errors.append([errors[-1], genie, len(errors), *by_layer])

    @property
    def errors_by_layer(self) -> list[float]:
        """P_e after each of the first layers, in the last validation."""
        return torch.tensor(self._errors).mean(0)[3:].tolist() if self._errors else []

    def figures(self) -> dict[str, float]:
        means = torch.tensor(self._errors).mean(0).tolist() if self._errors else []
        return dict(zip(("p_e", "p_e_genie", "layers"), means, strict=False))
