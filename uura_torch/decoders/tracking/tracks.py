"""Classes over a whole frame, and a pass that decides each sub-slot from all the others."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from uura_torch.decoders.tracking.beam_scoring import scorer_of
from uura_torch.decoders.tracking.channel import (
    Belief,
    Measurement,
    Motion,
    Prediction,
    fitted_gain,
    uninformed,
    update,
)
from uura_torch.decoders.tracking.correlation import Steps, infer_motion
from uura_torch.decoders.tracking.models import FixedModel
from uura_torch.decoders.tracking.rows import stack
from uura_torch.model.messages import ERASED


class Tracks(NamedTuple):
    """K classes in L sub-slots: ``[K, L, ...]``, but ``gain`` and ``motion`` have no axis L."""

    indices: Tensor
    wanted: Tensor
    evidence: Tensor
    """Each sub-slot's term in the log-odds that the class is a real user."""
    measurements: Measurement
    gain: Tensor
    motion: Motion

    @classmethod
    def blank(cls, gain: Tensor, motion: Motion, num_slots: int, num_antennas: int) -> "Tracks":
        """Classes that have no codeword anywhere yet."""
        zeros = gain.new_zeros(len(gain), num_slots)
        indices = torch.full_like(zeros, ERASED, dtype=torch.int64)
        noise = gain.new_ones(*zeros.shape, gain.shape[1])
        values = noise.new_zeros(*noise.shape, num_antennas, dtype=torch.complex128)
        measurements = Measurement(values, noise, zeros.clone())
        return cls(indices, indices.clone(), zeros, measurements, gain, motion)

    def at(self, position: int) -> Measurement:
        """The measurements of one sub-slot."""
        return Measurement(*(field[:, position] for field in self.measurements))

    def write(self, position: int, indices: Tensor, measurement: Measurement) -> None:
        """Replace the codewords and measurements of one sub-slot."""
        self.indices[:, position] = self.wanted[:, position] = indices
        for field, column in zip(self.measurements, measurement, strict=True):
            field[:, position] = column

    def refitted(self, shares: Tensor) -> "Tracks":
        """The same tracks with the gains that all their measurements suggest."""
        weight, total = (term.sum(1) for term in self.measurements.gain_terms(self.gain[:, None]))
        return self._replace(gain=fitted_gain(weight, total, self.gain, shares))


class Sweep(NamedTuple):
    """The tracks after a sweep, and each sub-slot's prediction from either side."""

    tracks: Tracks
    from_past: dict[int, Prediction]
    from_future: dict[int, Prediction]


class _Side(NamedTuple):
    """What the sub-slots on one side say of the next."""

    prediction: Prediction
    memory: Any

    @classmethod
    def start(cls, tracks: Tracks, model: FixedModel) -> "_Side":
        like = tracks.at(0)
        return cls(uninformed(tracks.gain, like.value.shape[-1]), model.start(like))

    def after(
        self, measurement: Measurement, gain: Tensor, motion: Motion, model: FixedModel
    ) -> tuple["_Side", Belief]:
        belief = update(self.prediction, measurement, gain)
        return _Side(belief.predict(motion, gain), model.advance(self.memory, measurement)), belief


def _filter(
    tracks: Tracks, order: list[int], motion: Motion, model: FixedModel, steps: Steps | None
) -> tuple[dict[int, _Side], Steps | None]:
    """Predict each sub-slot from those before it in ``order``, and count the steps between them."""
    sides = {order[0]: _Side.start(tracks, model)}
    for position, following in pairwise(order):
        sides[following], belief = sides[position].after(
            tracks.at(position), tracks.gain, motion, model
        )
        if steps is not None:
            steps = steps.add(belief, tracks.at(following), tracks.gain)
    return sides, steps


def sweep(
    tracks: Tracks,
    backwards: bool,
    decide: Callable[[int, Prediction], None],
    size: int,
    model: FixedModel,
    learn_motion: bool = True,
) -> Sweep:
    """Call ``decide`` on each sub-slot in turn, with the channels as all other sub-slots show them.

    ``decide`` writes that sub-slot's column of ``tracks``. The evidence that it writes rests on
    all other sub-slots, so a sum would count each resemblance twice. It is turned here into the
    evidence given only the sub-slots behind, whose sum is the log-odds of the whole frame.
    """
    order = sorted(range(tracks.indices.shape[1]), reverse=backwards)
    opposite = tracks.motion if backwards else tracks.motion.reversed()
    steps = Steps.none(tracks.gain) if learn_motion else None
    ahead, steps = _filter(tracks, order[::-1], opposite, model, steps)
    motion = (opposite if steps is None else infer_motion(steps)).reversed()
    behind = _Side.start(tracks, model)
    one_sided, two_sided = {}, {}
    for position in order:
        fused = behind.prediction.fuse(ahead[position].prediction, tracks.gain)
        fused = fused._replace(coherence=motion.coherence)
        one_sided[position] = model.refine(*behind)
        two_sided[position] = model.refine(fused, behind.memory, ahead[position].memory)
        decide(position, two_sided[position])
        if position != order[-1]:
            behind, _ = behind.after(tracks.at(position), tracks.gain, motion, model)
    value, noise, trust = (field.flatten(0, 1) for field in tracks.measurements)
    causal, smoothed = (
        scorer_of(stack([found[position] for position in sorted(order)]), size).log_density(
            value, noise
        )
        for found in (one_sided, two_sided)
    )
    evidence = tracks.evidence + (trust * (causal - smoothed)).view_as(tracks.evidence)
    tracks = tracks._replace(evidence=evidence, motion=motion.reversed() if backwards else motion)
    other = (
        {position: model.refine(*side) for position, side in ahead.items()} if learn_motion else {}
    )
    return Sweep(tracks, other, one_sided) if backwards else Sweep(tracks, one_sided, other)
