"""Classes over a whole frame, and a pass that decides each sub-slot from all the others."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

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
from uura_torch.decoders.tracking.rows import stack
from uura_torch.decoders.tracking.scoring import Scorer
from uura_torch.messages import ERASED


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


def _filter(
    tracks: Tracks, order: list[int], motion: Motion, steps: Steps | None
) -> tuple[dict[int, Prediction], Steps | None]:
    """Predict each sub-slot from those before it in ``order``, and count the steps between them."""
    prediction = uninformed(tracks.gain, tracks.measurements.value.shape[-1])
    predictions = {}
    belief: Belief | None = None
    for position in order:
        predictions[position], measurement = prediction, tracks.at(position)
        if belief is not None and steps is not None:
            steps = steps.add(belief, measurement, tracks.gain)
        if position != order[-1]:
            belief = update(prediction, measurement, tracks.gain)
            prediction = belief.predict(motion, tracks.gain)
    return predictions, steps


def sweep(
    tracks: Tracks,
    backwards: bool,
    decide: Callable[[int, Prediction], None],
    size: int,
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
    ahead, steps = _filter(tracks, order[::-1], opposite, steps)
    motion = (opposite if steps is None else infer_motion(steps)).reversed()
    behind = uninformed(tracks.gain, tracks.measurements.value.shape[-1])
    one_sided, two_sided = {}, {}
    for position in order:
        prediction = behind.fuse(ahead[position], tracks.gain)._replace(coherence=motion.coherence)
        one_sided[position], two_sided[position] = behind, prediction
        decide(position, prediction)
        if position != order[-1]:
            behind = update(behind, tracks.at(position), tracks.gain).predict(motion, tracks.gain)
    value, noise, trust = (field.flatten(0, 1) for field in tracks.measurements)
    causal, smoothed = (
        Scorer.of(stack([found[position] for position in sorted(order)]), size).log_density(
            value, noise
        )
        for found in (one_sided, two_sided)
    )
    evidence = tracks.evidence + (trust * (causal - smoothed)).view_as(tracks.evidence)
    tracks = tracks._replace(evidence=evidence, motion=motion.reversed() if backwards else motion)
    return Sweep(tracks, ahead, one_sided) if backwards else Sweep(tracks, one_sided, ahead)
