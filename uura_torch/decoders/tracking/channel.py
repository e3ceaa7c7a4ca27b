"""Each class's channel as a Kalman state, hₗ = ρ hₗ₋₁ + innovation, with one variance per class.

Tensors have one row per class. Channels include the user's gain and are in noise units at
relative power 1.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.codebook import abs2


class Measurement(NamedTuple):
    """A class's channel as seen through the codeword that it was given."""

    value: Tensor
    """``[K, M]``."""
    noise: Tensor
    """Error variance per antenna, ``[K]``."""
    trust: Tensor
    """Probability that the codeword is the class's own; 0 if it has none."""

    def gain_terms(self, gain: Tensor) -> tuple[Tensor, Tensor]:
        """Weight and weighted value of this measurement's estimate of the gain."""
        weight = self.trust * (gain / (gain + self.noise)).square()
        return weight, weight * self.own_gain()

    def own_gain(self) -> Tensor:
        """The gain that this measurement alone suggests."""
        return torch.maximum(abs2(self.value).mean(-1) - self.noise, self.noise / 20)


class Motion(NamedTuple):
    """What is known of each class's complex correlation ρ."""

    rho: Tensor
    """|ρ| times the likeliest phase."""
    coherence: Tensor
    """|E exp(i·phase)|: 1 if that phase is certain, 0 if it is unknown."""

    def reversed(self) -> "Motion":
        """The same process with time running backwards."""
        return self._replace(rho=self.rho.conj_physical())


class Prediction(NamedTuple):
    """h ≈ CN(c·vector, variance·I + w·uuᴴ), for the coherence c and the vector's direction u.

    The extra variance w is (1 - c²)‖vector‖², for the uncertain phase, plus ``swing``.
    """

    vector: Tensor
    variance: Tensor
    coherence: Tensor
    swing: Tensor

    def parts(self) -> tuple[Tensor, Tensor, Tensor]:
        """The unit direction ``[K, M]``, and the mean and extra variance along it."""
        energy = abs2(self.vector).sum(-1)
        norm = energy.sqrt()
        direction = self.vector / norm.clamp(min=1e-150)[:, None]
        return direction, self.coherence * norm, (1 - self.coherence.square()) * energy + self.swing

    def fuse(self, other: "Prediction", gain: Tensor) -> "Prediction":
        """Combine a prediction from the past with one from the future; both hold the prior."""
        mine, theirs = 1 / self.variance, 1 / other.variance
        variance = 1 / torch.maximum(mine + theirs - 1 / gain, torch.maximum(mine, theirs))
        vector = (
            self.vector * (mine * variance)[:, None] + other.vector * (theirs * variance)[:, None]
        )
        return Prediction(vector, variance, self.coherence, torch.maximum(self.swing, other.swing))


class Belief(NamedTuple):
    """h ~ CN(mean, variance·I) after a sub-slot."""

    mean: Tensor
    variance: Tensor
    anchor: Tensor
    """The phase factor that turns the mean onto its latest measurement."""

    def predict(self, motion: Motion, gain: Tensor) -> Prediction:
        """The channel one sub-slot later."""
        kept = abs2(motion.rho).clamp(max=1)
        variance = torch.lerp(gain, self.variance, kept)
        # A slow channel with few paths fades on all antennas together, so allow for much of its
        # innovation to fall along the channel itself.
        swing = self.mean.shape[-1] * gain * (1 - kept) * kept**4
        return Prediction(self.mean * motion.rho[:, None], variance, motion.coherence, swing)


def uninformed(gain: Tensor, num_antennas: int) -> Prediction:
    """The prior CN(0, gain·I) of classes that have not been seen yet."""
    zeros = torch.zeros_like(gain)
    return Prediction(
        zeros.to(torch.complex128)[:, None].expand(-1, num_antennas), gain, zeros, zeros
    )


def update(prediction: Prediction, measurement: Measurement, gain: Tensor) -> Belief:
    """The Kalman update. A doubtful measurement counts as a noisier one."""
    value, noise, trust = measurement
    precision = trust / (noise + (1 - trust) * gain)
    direction, amplitude, wobble = prediction.parts()
    across, along = (
        v * precision / (1 + v * precision)
        for v in (prediction.variance, prediction.variance + wobble)
    )
    projection = (direction.conj() * value).sum(-1)
    length = amplitude + along * (projection - amplitude) - across * projection
    mean = value * across[:, None] + direction * length[:, None]
    variance = prediction.variance / (1 + prediction.variance * precision)
    anchor = (trust * (mean.conj() * value).sum(-1) + (1 - trust) * abs2(mean).sum(-1)).sgn()
    return Belief(mean, variance + (1 - along) * wobble / value.shape[-1], anchor)
