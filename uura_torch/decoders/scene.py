"""What one sub-slot says about each codeword's channel, once the others are accounted for."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.codebook import abs2
from uura_torch.decoders.base import SubSlot
from uura_torch.decoders.matching import take
from uura_torch.detectors.ml import MLDetector
from uura_torch.inverse import invert


class Snapshots(NamedTuple):
    """Leave-one-out estimates of some codewords' channel vectors, at relative power 1."""

    indices: Tensor
    """``[S]``."""
    values: Tensor
    """``[S, M]``."""
    noise: Tensor
    """Variance per antenna of the noise and interference left in ``values``, ``[S]``."""

    def ratio(self) -> Tensor:
        """Energy over noise; a Gamma(M) / M variable for an idle codeword."""
        return abs2(self.values).mean(-1) / self.noise


class Scene:
    """A sub-slot under a Gaussian model: codeword j carries CN(meanⱼ, varianceⱼ·I).

    Each codeword's snapshot cancels the other codewords' means and suppresses what is left of
    them by LMMSE. It does not depend on the model of that codeword itself.
    """

    def __init__(
        self, slot: SubSlot, support: Tensor, variances: Tensor, means: Tensor | None = None
    ) -> None:
        codebook, residual = slot.codebook, slot.y
        self.slot, self.support = slot, support
        self._power = slot.codeword_power()
        power = self._power[support]
        self._means = (
            residual.new_zeros(len(support), residual.shape[-1]) if means is None else means
        )
        if means is not None:
            residual = residual - codebook.columns(support) @ (means * power.sqrt()[:, None])
        gamma = torch.zeros_like(self._power).index_put((support,), variances * power)
        inverse = invert(gamma, codebook)
        self._filtered = inverse @ residual
        self._expected = codebook.quadratic_forms(inverse).clamp(min=1e-15)
        self._noise = (1 / self._expected - gamma).clamp(min=1) / self._power
        self._row = torch.full_like(gamma, -1, dtype=torch.int64)
        self._row[support] = torch.arange(len(support), device=support.device)

    @classmethod
    def detected(cls, slot: SubSlot, entry_deviations: float) -> "Scene":
        """The scene that ML detection gives when codewords must stand out to join the support."""
        entry_ratio = 1 + entry_deviations / math.sqrt(slot.y.shape[-1])
        gamma = MLDetector(tolerance=1.0).solve(slot.observation(), entry_ratio=entry_ratio)
        support = gamma.nonzero()[:, 0]
        return cls(slot, support, gamma[support] / slot.codeword_power()[support])

    def snapshots(self, indices: Tensor) -> Snapshots:
        """The snapshots of the given codewords."""
        seen = self.slot.codebook.columns(indices).mH @ self._filtered
        scale = self._power[indices].rsqrt() / self._expected[indices]
        values = seen * scale[:, None] + take(self._means, self._row[indices], 0)
        return Snapshots(indices, values, self._noise[indices])

    def outstanding(self, count: int) -> Tensor:
        """The ``count`` codewords with the most energy that the model does not explain."""
        ratio = self.slot.codebook.correlation_energy(self._filtered) / self._expected
        return ratio.topk(min(count, len(ratio))).indices

    def projections(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Every snapshot along each of ``directions [K, M]``, ``[K, 2^J]``, and their noise.

        Single precision; the means of the support are left out.
        """
        beams = (self._filtered @ directions.mH).to(torch.complex64)
        scale = (self._power.rsqrt() / self._expected).float()
        return self.slot.codebook.correlate(beams).mT * scale, self._noise.float()

    def gamma(self, indices: Tensor) -> Tensor:
        """An activity vector with the snapshots' energy on ``indices`` and zero elsewhere."""
        seen = self.snapshots(indices)
        gains = ((seen.ratio() - 1) * seen.noise).clamp(min=0) * self._power[indices]
        return torch.zeros_like(self._power).index_put((indices,), gains)
