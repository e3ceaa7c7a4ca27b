"""What is left of a sub-slot once the codewords that clearly stand out are suppressed.

Under the model, the rows of F = Ψ⁻¹Y have E[FᴴF] = tr(Ψ⁻¹)·I. Any departure from that is noise
that the model does not hold. ML itself would hide it, by spreading it over many small gains.
"""

from typing import NamedTuple

from torch import Tensor

from uura_torch.detectors.counting import explained_share, idle_quantile
from uura_torch.maths.woodbury import Inverse, moments, precision
from uura_torch.model.codebook import Codebook, total_energy

_FALSE_ALARMS = 2.0
# Users within this factor above the threshold betray others below it, about this many for each.
_NEAR = 1.5
_BELOW_PER_NEAR = 1.5


class SpatialResidual(NamedTuple):
    """``rows [n0, M]`` whose Gram matrix estimates the noise's covariance across the antennas."""

    rows: Tensor
    freedom: float
    """How many independent rows they are worth: about n0 less the number of users."""
    weight: float
    """tr Ψ⁻¹."""

    @classmethod
    def of(cls, inverse: Inverse, filtered: Tensor, floor: float = 1.0) -> "SpatialResidual":
        """From Ψ⁻¹ and F, with Ψ in units of the noise variance ``floor``."""
        trace, square = moments(inverse)
        weight = max(trace, 1e-150)
        freedom = weight**2 / max(square, 1e-300)
        return cls(filtered * (weight * floor) ** -0.5, max(freedom, 1.0), weight)

    @property
    def level(self) -> float:
        """The noise variance that the rows suggest, over the one assumed."""
        return float(total_energy(self.rows)) / self.rows.shape[-1]


class SlotResidual(NamedTuple):
    """Ψ⁻¹ for the activity vector ``gamma``, and F."""

    gamma: Tensor
    inverse: Inverse
    filtered: Tensor
    undetected: float = 0.0
    """How many rows' worth of F probably comes from users just short of being clear."""

    @classmethod
    def under(cls, gamma: Tensor, y: Tensor, codebook: Codebook) -> "SlotResidual":
        """The residual of ``y [n0, M]`` under exactly this γ."""
        inverse = precision(gamma, codebook)
        return cls(gamma, inverse, inverse @ y)

    @classmethod
    def beside_clear(cls, gamma: Tensor, y: Tensor, codebook: Codebook) -> "SlotResidual":
        """The residual under those entries of γ that an idle codeword rarely reaches."""
        share = explained_share(gamma, codebook)
        level = idle_quantile(y.shape[-1], _FALSE_ALARMS / codebook.size)
        clear, ample = share > 1 - 1 / level, share > 1 - 1 / (_NEAR * level)
        near = max(int((clear & ~ample).sum()) - 2 * _FALSE_ALARMS, 0)
        residual = cls.under(gamma * clear, y, codebook)
        return residual._replace(undetected=_BELOW_PER_NEAR * near * (level - 1))

    @property
    def spatial(self) -> "SpatialResidual":
        """F, scaled to unit variance across the antennas."""
        return SpatialResidual.of(self.inverse, self.filtered)
