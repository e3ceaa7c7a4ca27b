"""What one sub-slot says about each detected codeword's channel, with the others suppressed."""

from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.decoders.base import SubSlot
from uura_torch.detectors.residual import SlotResidual
from uura_torch.maths.woodbury import forms
from uura_torch.model.codebook import abs2

_USERS_MISFIT = 1.5
"""Up to this factor, a residual that is too strong is put down to users who were not detected."""


class Snapshots(NamedTuple):
    """Leave-one-out estimates of some codewords' channels, at relative power 1."""

    indices: Tensor
    """``[S]``."""
    values: Tensor
    """``[S, M]``; on a grid, of the strongest mode."""
    noise: Tensor
    """``[S]``: the variance of the noise and interference left in ``values``."""

    @classmethod
    def of(cls, slot: SubSlot, gamma: Tensor) -> "Snapshots":
        """Those of the codewords that ``gamma`` holds, by LMMSE."""
        indices, codebook = gamma.nonzero()[:, 0], slot.codebook
        residual, (shapes, shares) = SlotResidual.under(gamma, slot.y, codebook), codebook.modes
        words = codebook.columns(indices) * shapes[0, :, None].to(slot.y)
        if codebook.correlation is None:
            expected = forms(residual.inverse, codebook)[indices]
        else:
            expected = (words.conj() * (residual.inverse @ words)).real.sum(0)
        expected, power = expected.clamp(min=1e-15), slot.codeword_power(indices)
        noise = torch.clamp(1 / expected - gamma[indices] * float(shares[0]), min=1) / power
        values = words.mH @ residual.filtered * (power.rsqrt() / expected)[:, None]
        return cls(indices, values, noise * max(residual.spatial.level / _USERS_MISFIT, 1.0))

    @property
    def energy(self) -> Tensor:
        """``[S]``, per antenna and with the noise."""
        return abs2(self.values).mean(-1)
