"""What a channel model says of a user's next channel, and how well a snapshot fits that.

Everything is in beams: the unitary DFT across the M antennas.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.model.codebook import abs2

_GAUSSIAN = 1e3
_EDGE = 0.2
_WIDER = 1.5


def edge_taper(num_antennas: int) -> Tensor:
    """A Tukey window of unit mean square.

    Where users are told apart by their angular spectra alone, the sidelobes of a plain DFT would
    drown those.
    """
    place = torch.arange(num_antennas) + 0.5
    inward = torch.minimum(place, num_antennas - place) / (_EDGE * num_antennas)
    window = (inward.clamp(max=1) * (torch.pi / 2)).sin()
    return window / window.square().mean().sqrt()


def to_beams(values: Tensor, taper: Tensor | None = None) -> Tensor:
    """Antennas to beams along the last axis, in the same precision."""
    values = values if taper is None else values * taper
    return torch.fft.fft(values, norm="ortho") if values.numel() else values


class Forecast(NamedTuple):
    """x = mean + c·factor + e, with c ~ CN(0, 1) and each eᵦ Student-t. All are ``[..., M]``."""

    mean: Tensor
    variance: Tensor
    """The squared scale of eᵦ."""
    factor: Tensor
    """The one pattern in which all beams may err together, as when a path fades."""
    freedom: Tensor
    """n: the density of eᵦ falls as (1 + |eᵦ|² / (n·variance))^-(n + 1)."""

    def unsqueeze(self) -> "Forecast":
        """``[..., M]`` to ``[..., 1, M]``, to meet several snapshots each."""
        return Forecast(*(field.unsqueeze(-2) for field in self))

    def log_density(self, beams: Tensor, noise: Tensor) -> Tensor:
        """ln p(beams) + M ln π, under added Gaussian noise of variance ``noise``; all broadcast.

        c is integrated out by Laplace's method. Where noise dominates, the tails become Gaussian.
        """
        total = self.variance + noise
        precision, error = total.reciprocal(), beams - self.mean
        strength = (abs2(self.factor) * precision).sum(-1, keepdim=True)
        weight = (error * self.factor.conj() * precision).sum(-1, keepdim=True) / (1 + strength)
        misfit = abs2(error - weight * self.factor) * precision
        freedom = (self.freedom * (total / self.variance).square()).clamp(max=_GAUSSIAN)
        per_beam = torch.addcmul(total.log(), freedom + 1, (misfit / freedom).log1p())
        return -per_beam.sum(-1) - (abs2(weight) + strength.log1p())[..., 0]

    def rough_density(self, beams: Tensor, noise: Tensor) -> Tensor:
        """``[K, S]`` by matrix products: Gaussian, in typical noise, and widened for the tails."""
        mean, variance, factor, _ = self
        precision = 1 / (_WIDER * variance + noise.median(0).values)
        weighted = torch.cat([mean * precision, factor * precision])
        by_mean, by_factor = (weighted.conj() @ beams.mT).chunk(2)
        by_factor = by_factor - (weighted[len(mean) :].conj() * mean).sum(1, True)
        strength = 1 + (abs2(factor) * precision).sum(1, True)
        misfit = precision @ abs2(beams).T - 2 * by_mean.real - abs2(by_factor) / strength
        return (precision.log() - precision * abs2(mean)).sum(1, True) - strength.log() - misfit
