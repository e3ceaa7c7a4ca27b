"""The LightningModule that learns a codebook through a fixed receiver."""

import copy
from collections import defaultdict
from dataclasses import replace

import torch
from torch import Tensor, nn

from uura_torch.errors import InputError
from uura_torch.evaluation.sweeps.intervals import paired_interval
from uura_torch.io.checkpoint import as_checkpoint
from uura_torch.io.named_codebooks import drawn_codebook
from uura_torch.model.codebook import abs2
from uura_torch.model.messages import score
from uura_torch.model.peaks import papr_db, peak_limited
from uura_torch.simulation import SimulatedFrame, generator_for
from uura_torch.simulation.transmitter import noise_free, received
from uura_torch.training.base import TrainingModule, cosine_rate
from uura_torch.training.config import TrainConfig
from uura_torch.training.data import Draw
from uura_torch.training.sources import ChannelSource

REFERENCES = ("dft", "gaussian")


class CodebookModule(TrainingModule):
    """Trains ``self.entries``. A batch is a :class:`Draw`, since its frames depend on them."""

    def __init__(self, config: TrainConfig, source: ChannelSource | None = None) -> None:
        super().__init__(config)
        assert config.codebook is not None
        self.settings, self.source = config.codebook, source or ChannelSource(config)
        if (receiver := as_checkpoint(self.settings.receiver).receiver) is None:
            raise InputError(f"codebook.receiver={self.settings.receiver} holds no receiver")
        self.receiver = copy.deepcopy(receiver).requires_grad_(False).train()
        start = self.source.fitted(config.corners()[0])
        self.grid, matrix = start.resource_grid, start.make_codebook().matrix()
        self.entries = nn.Parameter(torch.empty(*matrix.shape, 2))
        self._set(matrix)
        self._errors: dict[str, list[float]] = defaultdict(list)

    def matrix(self) -> Tensor:
        """The codebook, with columns of norm 1."""
        matrix = torch.view_as_complex(self.entries.double())
        return matrix * abs2(matrix).sum(0).rsqrt()

    @torch.no_grad()
    def _set(self, matrix: Tensor) -> None:
        """Entries have a mean square of 1, so that the learning rate means the same at any n0."""
        if self.settings.papr_db is not None:
            # The margin covers the rounding to single precision.
            matrix = peak_limited(matrix, max(self.settings.papr_db - 1e-4, 0), self.grid)
        self.entries.copy_(torch.view_as_real(matrix * (len(matrix) / abs2(matrix).sum(0)).sqrt()))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # A frame uses few codewords, so the second moment must remember many steps.
        return torch.optim.Adam([self.entries], self.config.learning_rate)

    def rates(self) -> list[float]:
        return [self.config.learning_rate * cosine_rate(self.global_step, self.config.steps)]

    def optimizer_step(self, *arguments: object, **keywords: object) -> None:
        super().optimizer_step(*arguments, **keywords)  # type: ignore[arg-type]
        self._set(self.matrix().detach())

    def _frames(self, draw: Draw, codebook: object) -> list[SimulatedFrame]:
        """In noise units. All but the codebook is a function of the draw."""
        generator, frames = generator_for(draw.purpose, self.config.seed, draw.number), []
        for component in self.config.components() * self.config.batch_size:
            scenario = self.source.scenario(component, draw.purpose, generator)
            channels = self.source.channels(component, scenario, draw.purpose, generator)
            frame = noise_free(scenario, generator, channels, codebook=codebook)[0]
            y, noise_var = received(frame.y, scenario, generator)
            frames.append(replace(frame, y=y.to(self.device)[None] / noise_var**0.5))
        return frames

    def training_step(self, batch: Draw, batch_index: int) -> Tensor:
        terms = [
            self.receiver.loss(
                *(x.y, x.codebook, x.true_indices[None], x.grid, x.slot_power, self.settings.depth)
            )
            for x in self._frames(batch, self.matrix())
        ]
        loss = torch.stack(terms).mean()
        self.log("loss/receiver", loss.detach().to(self.dtype), batch_size=1)
        return loss

    def on_evaluation_start(self) -> None:
        self._errors.clear()

    def measure(self, stage: str, batch: Draw, batch_index: int) -> None:  # type: ignore[override]
        # Sorted rows would lose to their aliases on a grid.
        kinds = "shuffled_dft" if self.grid else "dft", "gaussian"
        sizes = *self.entries.shape[:2], self.config.scenario.codebook_seed
        codebooks: dict[str, object] = {"": self.matrix().detach()}
        for name, kind in zip(REFERENCES, kinds, strict=True):
            if name != "dft" or sizes[0] <= sizes[1]:
                codebooks[f"_{name}"] = drawn_codebook(kind, *sizes)
        for name, codebook in codebooks.items():
            for frame in self._frames(batch, codebook):
                out = self.receiver(frame.y, frame.codebook, frame.grid, frame.slot_power)
                listed = out.indices[out.confidence > 0.5]
                self._errors[name].append(score(listed, frame.true_indices).p_e)

    def figures(self) -> dict[str, float]:
        found = {f"p_e{name}": sum(each) / len(each) for name, each in self._errors.items()}
        for name in filter(None, self._errors):
            low, high = paired_interval(self._errors[name], self._errors[""])
            gain = f"gain_over{name}"
            found |= {
                gain: found[f"p_e{name}"] - found["p_e"],
                f"{gain}_low": low,
                f"{gain}_high": high,
            }
        return {**found, "papr_db": float(papr_db(self.matrix().detach(), self.grid).max())}
