"""Log-likelihood ratios, in nats, for "class k is on this codeword" against "it is not".

The modes are independent, and inside this module they are the first axis: ``[R, K, S]``.
Differences of energies are taken in double precision, and all that follows in single.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.decoders.scene import Snapshots
from uura_torch.decoders.tracking.channel import Prediction
from uura_torch.decoders.tracking.rows import select
from uura_torch.decoders.tracking.settings import STRANGER
from uura_torch.model.codebook import abs2


def _by_mode(rows: Tensor) -> Tensor:
    return rows.T[..., None]


class Crowd(NamedTuple):
    """The classes on their codewords."""

    choice: Tensor
    """Each class's row of ``seen``, or -1."""
    placed: Tensor
    """The classes that have one."""
    seen: Snapshots
    leftovers: Snapshots
    """The snapshots less the classes placed on them."""
    value: Tensor
    """Each class's snapshot less the other classes on its codeword."""
    noise: Tensor


class Scorer(NamedTuple):
    """A prediction, ready to be compared with snapshots. Every tensor has one row per class."""

    direction: Tensor
    amplitude: Tensor
    variance: Tensor
    along_variance: Tensor
    """What the prediction adds to ``variance`` along ``direction``."""
    colour: Tensor
    """What the sub-slot adds to the noise along ``direction``, as a share of that noise."""
    stranger_cost: Tensor

    @classmethod
    def of(cls, prediction: Prediction, size: int) -> "Scorer":
        """For a codebook of ``size`` words, in white noise."""
        direction, amplitude, along_variance = prediction.parts()
        cost = amplitude.new_full((len(amplitude),), math.log(size) + STRANGER, dtype=torch.float32)
        variance = prediction.variance
        return cls(direction, amplitude, variance, along_variance, torch.zeros_like(variance), cost)

    @property
    def mean(self) -> Tensor:
        """The expected channel, ``[K, R, M]``."""
        return self.direction * self.amplitude[..., None]

    @property
    def spread(self) -> Tensor:
        """The mean variance per antenna around it, ``[K, R]``."""
        return self.variance + self.along_variance / self.direction.shape[-1]

    def _density(self, across: Tensor, along: Tensor, variance: Tensor, extra: Tensor) -> Tensor:
        """ln CN(x; 0, variance·I + extra·uuᴴ) from the energies of x across and along u.

        A stranger on the same codeword may explain an excess of energy, at a cost.
        """
        count = self.direction.shape[-1]
        widening = (extra / variance).add_(1)
        ratio = torch.addcdiv(across, along, widening).div_(variance * count)
        excess = ratio.clamp(min=1)
        explained = (excess.log() + ratio.clamp(max=1)).sum(0) + self.stranger_cost[:, None] / count
        misfit = torch.minimum(ratio.sum(0), explained).add_(variance.log().sum(0))
        return misfit.mul_(-count).sub_(widening.log_().sum(0))

    def _present(self, across: Tensor, along: Tensor, noise: Tensor, coloured: Tensor) -> Tensor:
        miss = abs2(along - _by_mode(self.amplitude)).float()
        variance, extra = (_by_mode(x).float() for x in (self.variance, self.along_variance))
        return self._density(across, miss, noise + variance, extra + coloured)

    def _ratio(self, energy: Tensor, along: Tensor, noise: Tensor, coloured: Tensor) -> Tensor:
        """``coloured`` is the noise along each class's direction beyond ``noise``."""
        power, noise = abs2(along), noise.float()
        across = (energy - power).float().clamp_(min=0)
        coloured = coloured.float()
        absent = self._density(across, power.float(), noise, coloured)
        return self._present(across, along, noise, coloured).sub_(absent)

    def alone(self, seen: Snapshots) -> Tensor:
        """Scores ``[K, S]`` of each class on each codeword, as if no other class were there."""
        return self._against(seen, seen.noise)

    def among(self, crowd: Crowd, rows: Tensor, alone: Tensor) -> Tensor:
        """Scores of the classes ``rows`` on each codeword, with the other classes staying put."""
        choice, placed, seen, leftovers, value, noise = crowd
        doubtful = select(self, rows)
        mine = choice[rows, None] == torch.arange(len(seen.indices), device=choice.device)
        # What a class fails to predict of its user comes from that user's direction, and must not
        # pass for a second user there.
        by_host = doubtful._overlap(select(self, placed)) * (rows[:, None] != placed)
        overlap = by_host.new_zeros(len(by_host), *mine.shape).index_add_(
            2, choice[placed], by_host
        )
        coloured = doubtful.colour * seen.noise[choice[rows]] + (overlap * mine).sum(-1).T
        own = doubtful.own(value[rows], noise[rows], coloured)
        return torch.where(mine, own[:, None], doubtful._against(leftovers, seen.noise, overlap))

    def _against(self, residual: Snapshots, floor: Tensor, overlap: Tensor | None = None) -> Tensor:
        """Scores ``[K, S]`` for joining each codeword, of which ``residual`` is left to explain.

        ``floor`` is the part of its noise that does not come from classes on the codeword, and
        ``overlap [R, K, S]`` what those classes add to the noise along each class's direction.
        """
        along = self.direction.transpose(0, 1).conj() @ residual.values.permute(1, 2, 0)
        columns = abs2(residual.values).sum(-1), residual.noise, floor
        energy, noise, floor = (column.T[:, None] for column in columns)
        coloured = _by_mode(self.colour).float() * floor.float()
        return self._ratio(
            energy, along, noise, coloured if overlap is None else coloured + overlap
        )

    def _overlap(self, hosts: "Scorer") -> Tensor:
        """How much each of ``hosts`` varies along each class's direction, ``[R, K, H]``."""
        mine, theirs = (x.direction.transpose(0, 1).to(torch.complex64) for x in (self, hosts))
        return abs2(mine.conj() @ theirs.mT) * hosts.along_variance.T[:, None].float()

    def _own(self, value: Tensor) -> tuple[Tensor, Tensor]:
        return _by_mode(abs2(value).sum(-1)), _by_mode((self.direction.conj() * value).sum(-1))

    def own(self, value: Tensor, noise: Tensor, coloured: Tensor) -> Tensor:
        """The score ``[K]`` of each class on a snapshot of its own, ``[K, R, M]``."""
        return self._ratio(*self._own(value), _by_mode(noise), _by_mode(coloured))[:, 0]

    def log_density(self, value: Tensor, noise: Tensor) -> Tensor:
        """ln p(snapshot | class), ``[K]``, up to a constant."""
        energy, along = self._own(value)
        across = (energy - abs2(along)).float().clamp_(min=0)
        return self._present(across, along, _by_mode(noise).float(), across.new_zeros(()))[:, 0]
