"""A codebook whose operations keep the columns' norms, so that γ refers to them as given."""

import torch
from torch import Tensor

from uura_torch.model.codebook import Codebook


class ScaledCodebook(Codebook):
    """The columns of ``unit``, each times the root of its ``energy``."""

    def __init__(self, unit: Codebook) -> None:
        super().__init__(unit.length, unit.size)
        self.unit, self.correlation = unit, unit.correlation

    def scales(self, like: Tensor) -> Tensor:
        """The squared norms, on the device and in the precision of ``like``."""
        return self.unit.energy.to(like.device, like.real.dtype)

    def covariance(self, gamma: Tensor) -> Tensor:
        return self.unit.covariance(gamma * self.scales(gamma))

    def quadratic_forms(self, matrix: Tensor) -> Tensor:
        return self.unit.quadratic_forms(matrix) * self.scales(matrix)

    def columns(self, indices: Tensor, dtype: torch.dtype = torch.complex128) -> Tensor:
        words = self.unit.columns(indices, dtype)
        return words * self.scales(words)[indices].sqrt().unsqueeze(-2)

    def correlate(self, signal: Tensor) -> Tensor:
        return self.unit.correlate(signal) * self.scales(signal).sqrt()[:, None]
