"""A codebook seen through channels that vary within the sub-slot.

If every user's channel has the correlation R over the n0 rows, codeword j adds γⱼ(cⱼcⱼᴴ) ∘ R to
the covariance, so that Ψ = (C Γ Cᴴ) ∘ R + I, and aⱼ = cⱼᴴ(Ψ⁻¹ ∘ R*)cⱼ. This is the only place
where R enters the likelihood. R of all ones is the paper's flat fading.
"""

from functools import cached_property

import torch
from torch import Tensor

from uura_torch.model.codebook import Codebook, FadingModes


class SelectiveCodebook(Codebook):
    """``flat`` under the Hermitian correlation R, ``[n0, n0]`` with a unit diagonal."""

    def __init__(self, flat: Codebook, correlation: Tensor) -> None:
        super().__init__(flat.length, flat.size)
        self._flat, self.energy, self.unit_norms = flat.flat, flat.energy, flat.unit_norms
        self.correlation: Tensor = correlation

    @property
    def flat(self) -> Codebook:
        return self._flat

    @cached_property
    def modes(self) -> FadingModes:
        values, vectors = torch.linalg.eigh(self.correlation.detach().to(torch.complex128))
        shapes = vectors.flip(1).mT * self.length**0.5
        return FadingModes(shapes.contiguous(), values.flip(0).clamp(min=0) / self.length)

    def over(self, flat: Codebook) -> "SelectiveCodebook":
        """Another codebook under the same correlation."""
        return self if flat is self._flat else SelectiveCodebook(flat, self.correlation)

    def _like(self, other: Tensor) -> Tensor:
        return self.correlation.to(other.device, other.dtype)

    def covariance(self, gamma: Tensor) -> Tensor:
        flat = self.flat.covariance(gamma)
        return flat * self._like(flat)

    def quadratic_forms(self, matrix: Tensor) -> Tensor:
        return self.flat.quadratic_forms(matrix * self._like(matrix).mT)

    def forms_and_energy(self, matrix: Tensor, signal: Tensor) -> tuple[Tensor, Tensor]:
        both = torch.stack(torch.broadcast_tensors(matrix, signal @ signal.mH))
        forms, energy = self.quadratic_forms(both)
        return forms, energy

    def columns(self, indices: Tensor, dtype: torch.dtype = torch.complex128) -> Tensor:
        return self.flat.columns(indices, dtype)

    def correlate(self, signal: Tensor) -> Tensor:
        return self.flat.correlate(signal)

    def real_correlation(self, waves: Tensor) -> Tensor:
        return self.flat.real_correlation(waves)
