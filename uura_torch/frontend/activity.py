"""Where a piece of a recording differs from its quiet parts, on the frame's subcarriers.

The test is on the antennas' covariance and not on the power alone, since one weak user adds little
power, but all of it from one direction. A steady tone is part of the quiet.
"""

import math
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from uura_torch.frontend.evidence import subcarrier_tones
from uura_torch.model.codebook import abs2, total_energy
from uura_torch.model.waveform import Ofdm

_FALSE_ALARMS = 1e-4
"""Of one window. A false alarm costs a probe, and nothing else."""
_MAX_ANTENNAS = 64
_QUIET_SHARE = 0.25
_BUSY, _HELPED = 0.1, 0.7
"""From this share of outstanding windows a gain control is suspected, and believed if undoing it
leaves this share of them."""
_FLAT = 4.0


class Floor(NamedTuple):
    """The antennas' covariance in the quiet, and the number of values behind it."""

    covariance: Tensor
    num_values: int

    def whitener(self) -> Tensor:
        """W, such that values times W have the covariance I."""
        size, level = len(self.covariance), self.covariance.diagonal().real.mean()
        loading = level * (1e-7 + (size / self.num_values) ** 4) * torch.eye(size)
        return torch.linalg.inv(torch.linalg.cholesky(self.covariance + loading)).mH

    def resembles(self, other: "Floor") -> bool:
        """Whether chance explains the difference."""
        whitener, size = self.whitener(), len(self.covariance)
        difference = whitener.mH @ (other.covariance - self.covariance) @ whitener
        return float(total_energy(difference)) / (
            1 / self.num_values + 1 / other.num_values
        ) < _limit(size)


def _limit(num_antennas: int) -> float:
    return float(stats.chi2.isf(_FALSE_ALARMS, num_antennas**2))


class ActivityWindow(NamedTuple):
    """A stretch of up to a frame's length. Places are samples of the piece."""

    start: int
    loudest: int
    """Where the loudest two sub-slots begin."""
    stands_out: bool
    covariance: Tensor


def _gains(blocks: Tensor, ofdm: Ofdm, offset: float) -> Tensor | None:
    """``[cells, M]``: the noise beside the subcarriers, which follows the radio's gain."""
    size, width = ofdm.fft_size, ofdm.grid.num_subcarriers
    idle = (torch.arange(size) - ofdm.first_subcarrier - round(offset) + 2) % size >= width + 4
    if idle.sum() < 2 * width:
        return None
    power = abs2(torch.fft.fft(blocks, dim=2)[:, :, idle].to(torch.complex128)).mean(1)
    # A tone or another system may hold some of the band.
    return power.clamp(max=3 * power.median(1, True).values).mean(1)


class Activity:
    """The covariances of a piece ``[N, M]`` in cells of half a sub-slot, less those ruled out."""

    def __init__(self, samples: Tensor, ofdm: Ofdm, num_slots: int, offset: float) -> None:
        size, count = ofdm.fft_size, samples.shape[1]
        self._cell = size * max(1, ofdm.grid.num_symbols // 2)
        cells = len(samples) // self._cell
        blocks = samples[: cells * self._cell].view(-1, size, count)
        values = subcarrier_tones(ofdm, torch.tensor([offset])).to(samples) @ blocks
        self._values = values.view(cells, -1, count).to(torch.complex128)
        bodies = ofdm.bodies(num_slots)
        width = max(1, round(int(bodies[0, -1] + size) / self._cell))
        self._begins = bodies[:, 0] - bodies[0, 0]
        self._slots = (self._begins / self._cell).round().long()[:, None] + torch.arange(width)
        self._slots = self._slots.clamp(max=cells - 1)
        self._teeth = self._slots.unique().tolist()
        tested = self._values[..., :: math.ceil(count / _MAX_ANTENNAS)]
        if (busy := self._fit(tested, torch.ones(cells))) < _BUSY:
            return
        by_cell = blocks.view(cells, -1, size, count)[..., :: math.ceil(count / _MAX_ANTENNAS)]
        if (gains := _gains(by_cell, ofdm, offset)) is None or not gains.any():
            return
        # Samples of zero are padding, unless there is no noise at all.
        live, usual = gains.any(1), gains[gains.any(1)].median(0).values
        levelled = tested * (usual / gains).sqrt().nan_to_num(0, 0)[:, None]
        noisy = abs2(levelled[live]).mean((1, 2)).quantile(0.1) < _FLAT * usual.mean()
        if not noisy or self._fit(levelled, live.float()) > _HELPED * busy:
            self._fit(tested, torch.ones(cells))

    def _fit(self, tested: Tensor, live: Tensor) -> float:
        """Find the quiet among the ``live`` cells, and return the share of windows unlike it."""
        self._live = live
        power = self._combed(total_energy(tested).where(live > 0, math.inf))
        quiet = power.argsort()[: math.ceil(_QUIET_SHARE * len(power))]
        self._quiet = (quiet[:, None] + torch.tensor(self._teeth)).unique()
        rows, identity = tested[self._quiet].flatten(0, 1), torch.eye(tested.shape[-1])
        # The quiet may be exactly zero.
        least = 1e-9 * total_energy(tested).mean() / tested[0].numel() + 1e-200
        self.floor = Floor(rows.mH @ rows / len(rows) + least * identity.double(), len(rows))
        white = (tested @ self.floor.whitener()).to(torch.complex64)
        self._excess = (white.mH @ white / white.shape[1] - identity) * live[:, None, None]
        self._power = self._excess.diagonal(dim1=1, dim2=2).real.sum(1)
        return float((self._distances()[0] > _limit(len(identity))).float().mean())

    def _distances(self) -> tuple[Tensor, Tensor]:
        """Each window's from the quiet, and the variance that it is counted in."""
        live, per_cell = self._combed(self._live), self._values.shape[1]
        variance = live.clamp(min=1) * (1 / per_cell + live / self.floor.num_values)
        return total_energy(self._combed(self._excess)) / variance, variance

    def _combed(self, by_cell: Tensor) -> Tensor:
        """For each window, the sum over the cells in which a frame there would send."""
        count = len(by_cell) - self._teeth[-1]
        total = torch.zeros_like(by_cell[:count])
        for tooth in self._teeth:
            total += by_cell[tooth : tooth + count]
        return total

    @property
    def floor_is_free(self) -> bool:
        """Whether nothing was ruled out in what passes for the quiet."""
        return bool(self._live[self._quiet].mean() > 0.9)

    def rule_out(self, start: int, end: int) -> None:
        """Ignore the cells that these samples touch."""
        cells = slice(max(start, 0) // self._cell, max(math.ceil(end / self._cell), 0))
        self._live[cells], self._excess[cells], self._power[cells] = 0, 0, 0

    def likeliest(self) -> ActivityWindow | None:
        """The window that stands out most, or else the loudest, or None if all are ruled out."""
        if not (eligible := self._combed(self._live) > len(self._teeth) / 2).any():
            return None
        size, (distance, variance) = self._excess.shape[-1], self._distances()
        power = self._combed(self._power) / (size * variance).sqrt()
        outstanding = eligible & (distance > _limit(size)) & (power > -3)
        ranks = distance * outstanding if outstanding.any() else power.where(eligible, -math.inf)
        best = int(ranks.argmax())
        cells = best + self._slots
        by_slot = (self._power[cells] - (1 - self._live[cells]) * size).sum(1)
        # A true sub-slot may lie half of one to either side.
        padded = torch.nn.functional.pad(by_slot, (1, 2), value=float(by_slot.min()))
        pair = int((padded.unfold(0, 4, 1) @ torch.tensor([0.5, 1, 1, 0.5])).argmax())
        pair = min(pair, max(len(by_slot) - 2, 0))
        rows = self._values[cells[self._live[cells] > 0]].flatten(0, 1)
        start = best * self._cell
        return ActivityWindow(
            start, start + int(self._begins[pair]), bool(outstanding.any()), rows.mH @ rows
        )
