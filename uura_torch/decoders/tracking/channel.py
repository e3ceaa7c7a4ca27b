"""Each class's channel as a Kalman state, hₗ = ρ hₗ₋₁ + innovation, with one variance per class.

Tensors have one row per class, and then one entry per mode, as ``scene`` describes. Channels
include the user's gain and are in noise units at relative power 1.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.layers.forecast import Forecast
from uura_torch.model.codebook import abs2

# The typical share of a mode counts as much as this many antennas that see it free of noise.
_SHARE_PRIOR = 0.5


def phasor(values: Tensor) -> Tensor:
    """z / |z|, fading to 0 for tiny z. ``sgn`` gives infinity on denormal numbers."""
    return values * values.abs().clamp(min=1e-150).reciprocal()


class Measurement(NamedTuple):
    """A class's channel as seen through the codeword that it was given."""

    value: Tensor
    """``[K, R, M]``."""
    noise: Tensor
    """Error variance per antenna, ``[K, R]``."""
    trust: Tensor
    """Probability that the codeword is the class's own; 0 if it has none."""

    def gain_terms(self, gain: Tensor) -> tuple[Tensor, Tensor]:
        """Weight and weighted value of this measurement's estimate of the gain."""
        count = self.value.shape[-1]
        weight = count * self.trust.unsqueeze(-1) * (gain / (gain + self.noise)).square()
        return weight, weight * (abs2(self.value).mean(-1) - self.noise)

    def own_gain(self, shares: Tensor) -> Tensor:
        """The gain of each mode that this measurement alone suggests."""
        excess = abs2(self.value).mean(-1) - self.noise
        clear = (excess - 2 * self.noise / self.value.shape[-1] ** 0.5).relu()
        total = torch.maximum(excess[:, 0], self.noise[:, 0] / 20) + clear[:, 1:].sum(-1)
        guess = torch.maximum(total[:, None] * shares, clear)
        return fitted_gain(*self.gain_terms(guess), guess, shares)


def fitted_gain(weight: Tensor, total: Tensor, before: Tensor, shares: Tensor) -> Tensor:
    """Each mode's gain from summed ``gain_terms``; a mode lost in noise gets its typical share."""
    typical = before.sum(-1, keepdim=True) * (shares / shares.sum())
    prior = _SHARE_PRIOR if len(shares) > 1 else 1e-6
    return torch.maximum((total + prior * typical) / (weight + prior), before / 20)


class Motion(NamedTuple):
    """What is known of each class's complex correlation ρ."""

    rho: Tensor
    """|ρ| times the likeliest phase."""
    coherence: Tensor
    """|E exp(i·phase)|: 1 if that phase is certain, 0 if it is unknown."""


class Prediction(NamedTuple):
    """h ≈ CN(c·vector, variance·I + w·uuᴴ), for the coherence c and the vector's direction u.

    The extra variance w is (1 - c²)‖vector‖², for the uncertain phase, plus ``common_variance``.
    """

    vector: Tensor
    variance: Tensor
    coherence: Tensor
    common_variance: Tensor
    forecast: Forecast | None = None
    """From a learned model: the strongest mode in full, of which the above is a summary."""
    taper: Tensor | None = None
    """The window under which its beams are formed, the same in every row, ``[K, M]``."""

    def parts(self) -> tuple[Tensor, Tensor, Tensor]:
        """The unit direction ``[K, R, M]``, and the mean and extra variance along it."""
        energy = abs2(self.vector).sum(-1)
        norm = energy.sqrt()
        direction = self.vector / norm.clamp(min=1e-150)[..., None]
        coherence = self.coherence[:, None]
        return direction, coherence * norm, (1 - coherence.square()) * energy + self.common_variance


class Belief(NamedTuple):
    """h ~ CN(mean, variance·I) after a sub-slot."""

    mean: Tensor
    variance: Tensor
    anchor: Tensor
    """The phase factor that turns the mean onto its latest measurement."""

    def predict(self, motion: Motion, gain: Tensor) -> Prediction:
        """The channel one sub-slot later."""
        kept = abs2(motion.rho).clamp(max=1)[:, None]
        variance = torch.lerp(gain, self.variance, kept)
        # A slow channel with few paths fades on all antennas together, so allow for much of its
        # innovation to fall along the channel itself.
        common_variance = self.mean.shape[-1] * gain * (1 - kept) * kept**4
        return Prediction(
            self.mean * motion.rho[:, None, None], variance, motion.coherence, common_variance
        )


def uninformed(gain: Tensor, num_antennas: int) -> Prediction:
    """The prior CN(0, gain·I) of classes that have not been seen yet."""
    zeros = torch.zeros_like(gain)
    vector = zeros.to(torch.complex128)[..., None].expand(-1, -1, num_antennas)
    return Prediction(vector, gain, zeros[:, 0], zeros)


def update(prediction: Prediction, measurement: Measurement, gain: Tensor) -> Belief:
    """The Kalman update. A doubtful measurement counts as a noisier one."""
    value, noise, trust = measurement
    precision = trust[:, None] / (noise + (1 - trust[:, None]) * gain)
    direction, amplitude, along_variance = prediction.parts()
    across, along = (
        v * precision / (1 + v * precision)
        for v in (prediction.variance, prediction.variance + along_variance)
    )
    projection = (direction.conj() * value).sum(-1)
    length = amplitude + along * (projection - amplitude) - across * projection
    mean = value * across[..., None] + direction * length[..., None]
    variance = prediction.variance / (1 + prediction.variance * precision)
    inner = (mean.conj() * value).sum((-2, -1))
    anchor = phasor(trust * inner + (1 - trust) * abs2(mean).sum((-2, -1)))
    return Belief(mean, variance + (1 - along) * along_variance / value.shape[-1], anchor)
