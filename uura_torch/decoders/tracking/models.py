"""The two channel models of the tracker.

Both build on the first-order model of ``channel``, which keeps each class's gain and motion. The
fixed one is that alone. The learned one replaces its prediction of the strongest mode.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from uura_torch.decoders.tracking.channel import Measurement, Motion, Prediction
from uura_torch.layers.channel_model import ChannelModel
from uura_torch.layers.devices import on_device
from uura_torch.layers.forecast import INCOHERENT, Forecast, edge_taper, to_antennas, to_beams
from uura_torch.layers.state import map_tensors
from uura_torch.model.codebook import abs2

# A memory of less than this much of a measurement knows no more than the prior.
_INFORMED = 0.2


class FixedModel:
    """hₗ = ρ hₗ₋₁ + white innovation, which needs no memory besides the Kalman state."""

    def suited_to(self, motion: Motion) -> "FixedModel":
        """The form of this model for classes that move so. Memories do not carry over to it."""
        return self

    def start(self, like: Measurement) -> Any:
        """The memory of classes that have not been seen."""
        return None

    def advance(self, memory: Any, measurement: Measurement) -> Any:
        """The memory after a measurement."""
        return None

    def refine(self, prediction: Prediction, past: Any) -> Prediction:
        """The first-order ``prediction``, improved by the memory of the past."""
        return prediction

    def taper(self, like: Tensor) -> Tensor | None:
        """The window under which beams are formed."""
        return None

    def forecasts(self, values: Tensor, noise: Tensor, trust: Tensor) -> list[Forecast]:
        """For snapshots ``[K, L, M]``, any forecasts from both sides, the past and the future.

        They are NaN where a side has seen nothing.
        """
        return []


class _Memory(NamedTuple):
    inner: Any
    seen: Tensor


class LearnedModel(FixedModel):
    """A :class:`ChannelModel` on the strongest mode."""

    def __init__(self, module: ChannelModel, tapered: bool = False) -> None:
        self.module, self.tapered = module, tapered

    def suited_to(self, motion: Motion) -> "LearnedModel":
        tapered = len(motion.rho) > 0 and float(motion.rho.abs().median()) < INCOHERENT
        return self if tapered == self.tapered else LearnedModel(self.module, tapered)

    def taper(self, like: Tensor) -> Tensor | None:
        return edge_taper(like.shape[-1]).to(like.device) if self.tapered else None

    def _beams(self, measurement: Measurement) -> Tensor:
        value = measurement.value[:, 0].to(torch.complex64)
        return to_beams(value, self.taper(value))

    def start(self, like: Measurement) -> _Memory:
        self.module = on_device(self.module, like.trust.device)
        return _Memory(self.module.start(self._beams(like)), torch.zeros_like(like.trust))

    def advance(self, memory: _Memory, measurement: Measurement) -> _Memory:
        noise, trust = measurement.noise[:, 0].float(), measurement.trust
        inner = self.module(memory.inner, self._beams(measurement), noise, trust.float())
        return _Memory(inner, memory.seen + trust)

    def refine(self, prediction: Prediction, past: _Memory) -> Prediction:
        forecast = self.module.predict(past.inner)
        direction, amplitude, common_variance = prediction.parts()
        vector, variance = direction * amplitude[..., None], prediction.variance.clone()
        sound = sum(field.real.sum(-1) for field in forecast).isfinite()  # type: ignore[union-attr]
        usable = (sound & (past.seen > _INFORMED))[:, None]
        prior: tuple[Any, ...] = 0, variance[:, :1].float(), 0, 1e3
        forecast = Forecast(*(x.where(usable, y) for x, y in zip(forecast, prior, strict=True)))
        vector[:, 0], variance[:, 0] = to_antennas(forecast.mean), forecast.variance.mean(-1)
        if (taper := self.taper(vector)) is not None:
            # Dividing by the window would blow up the edges, of which little is known.
            vector[:, 0] *= taper / taper.max().square()
            taper = taper.expand_as(forecast.variance)
        common_variance[:, 0] = abs2(forecast.factor).sum(-1)
        return Prediction(
            vector,
            variance,
            torch.ones_like(prediction.coherence),
            common_variance,
            forecast,
            taper,
        )

    def forecasts(self, values: Tensor, noise: Tensor, trust: Tensor) -> list[Forecast]:
        count, num_slots = trust.shape
        if count == 0 or num_slots == 1:
            return []
        # The frame and its reverse go through the model together.
        fields = values[:, :, None], noise[..., None], trust
        both = [torch.cat([x, x.flip(1)]).unbind(1) for x in fields]
        steps = [Measurement(*step) for step in zip(*both, strict=True)]
        memories = [self.start(steps[0])]
        for step in steps[:-1]:
            memories.append(self.advance(memories[-1], step))
        stacked = map_tensors(lambda *parts: torch.stack(parts, 1), *memories[1:])
        ahead = self.module.predict(map_tensors(lambda x: x.flatten(0, 1), stacked.inner))
        informed = (stacked.seen > _INFORMED)[..., None]

        def padded(field: Tensor) -> Tensor:
            field = field.unflatten(0, informed.shape[:2]).where(informed, math.nan)
            return torch.cat([torch.full_like(field[:, :1], math.nan), field], 1)

        ahead = map_tensors(padded, ahead)
        past, future = (
            Forecast(*(x[:count] for x in ahead)),
            Forecast(*(x[count:].flip(1) for x in ahead)),
        )
        either = Forecast(*(x.where(x.isfinite(), y) for x, y in zip(past, future, strict=True)))
        if num_slots > 2:
            before = map_tensors(lambda x: x[:count, :-1].flatten(0, 1), stacked.inner)
            after = map_tensors(lambda x: x[count:, :-1].flip(1).flatten(0, 1), stacked.inner)
            for field, fused in zip(either, self.module.predict(before, after), strict=True):
                inner = field[:, 1:-1]
                inner.copy_(fused.view_as(inner).where(inner.isfinite(), inner))
        return [either, past, future]
