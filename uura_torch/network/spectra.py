"""Channels as sums of paths: a spectrum w ≥ 0 over atoms, and the modes that hold most of it.

An atom is one path. It has a delay, and a Doppler shift. Delays are in
cycles across the band and Doppler shifts in cycles a sub-slot, so a grid's shape is all that is
needed. Flat fading has one delay and one mode.
"""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from uura_torch.maths.eigen import eigh
from uura_torch.model.codebook import energy_of
from uura_torch.model.grid import ResourceGrid
from uura_torch.network import thresholds


def _phasors(cycles: Tensor) -> Tensor:
    """exp(2πi·cycles)."""
    return torch.polar(torch.ones_like(cycles), 2 * math.pi * cycles)


class Atoms(NamedTuple):
    """The paths that a spectrum ``[V, T]`` weighs."""

    dopplers: Tensor
    """``[V]``: the Doppler shifts, in cycles a sub-slot."""
    delays: Tensor
    """``[T]``: the delays, in cycles across the band."""
    prior: Tensor
    """``[V, T]``: the spectrum that is assumed before any user is seen."""
    in_time: Tensor | None = None
    """``[2S - 1, V]``: each Doppler shift's phase over each lag between the S symbols; None if
    flat."""
    in_band: Tensor | None = None
    """``[T, 2F - 1]``: each delay's phase over each lag between the F subcarriers."""
    steps: Tensor | None = None
    """``[2, n0, n0]``: the shifts by one symbol and by one subcarrier."""
    lags: Tensor | None = None
    """``[n0, n0]``: which of those (2S - 1)·(2F - 1) lags parts two resource elements."""

    def correlation(self, spectrum: Tensor) -> Tensor:
        """The correlation R over one sub-slot, ``[n0, n0]``, for a ``spectrum [V, T]``."""
        assert self.in_time is not None and self.in_band is not None
        return (self.in_time @ spectrum.to(self.in_time) @ self.in_band).flatten()[self.lags]

    def forms(self, matrix: Tensor) -> Tensor:
        """φᴴAφ of every path, ``[V, T]``: the adjoint of :meth:`correlation`."""
        assert self.in_time is not None and self.in_band is not None and self.lags is not None
        sums = matrix.new_zeros(len(self.in_time) * self.in_band.shape[1])
        sums = sums.index_add(0, self.lags.flatten(), matrix.flatten()).view(len(self.in_time), -1)
        return (self.in_time.mH @ sums @ self.in_band.mH).real

    def mean_dopplers(self, spectra: Tensor) -> Tensor:
        """``[P]``: the mean Doppler shift of each of ``spectra [P, V, T]`` on a grid."""
        by_doppler = spectra.sum(2)
        return (
            by_doppler[:, : -thresholds.BLOCK_FADING_ATOMS]
            @ self.dopplers[: -thresholds.BLOCK_FADING_ATOMS]
            / by_doppler.sum(1)
        )

    def shifted(self, spectra: Tensor, cycles: Tensor) -> Tensor:
        """``spectra [P, V, T]``, shifted by ``cycles [P]``; what leaves the atoms is lost."""
        count = len(self.dopplers) - thresholds.BLOCK_FADING_ATOMS
        source = (
            torch.arange(len(self.dopplers), device=cycles.device)
            - thresholds.DOPPLER_STEPS * cycles[:, None]
        )
        inside = (source >= 0) & (source < count)
        inside[:, count:] = False
        moved = spectra.take_along_dim(source.clamp(0, count - 1)[..., None], 1)
        return moved * inside[..., None]

    def written_in(self, shapes: Tensor) -> Tensor:
        """``[V, T, D]``: each path, from the first resource element on, in ``shapes [D, n0]``."""
        assert self.in_time is not None and self.in_band is not None
        time, band = self.in_time[len(self.in_time) // 2 :], self.in_band
        band = band[:, band.shape[1] // 2 :]
        by_delay = shapes.conj().unflatten(1, (len(time), -1)) @ band.T / shapes.shape[1]
        return (time.T @ by_delay.permute(1, 2, 0).flatten(1)).unflatten(1, (len(band), -1))


def _on_grid(grid: ResourceGrid) -> Atoms:
    """The atoms of a grid: every Doppler shift with every delay, and the block-fading ones."""
    tones, symbols = grid.num_subcarriers, grid.num_symbols
    reach = round(thresholds.DOPPLER_STEPS * min(thresholds.LARGEST_DOPPLER, symbols / 2))
    dopplers = torch.arange(-reach, reach).double() / thresholds.DOPPLER_STEPS
    width = min(tones, thresholds.WIDEST_BAND)
    step = max(
        thresholds.DELAY_STEP,
        (thresholds.LATEST_DELAY - thresholds.EARLIEST_DELAY) * width / thresholds.MOST_DELAYS,
    )
    ends = (
        math.floor(thresholds.EARLIEST_DELAY * width / step),
        math.ceil(thresholds.LATEST_DELAY * width / step),
    )
    delays = torch.arange(ends[0], ends[1] + 1).double() * step if tones > 1 else dopplers[:1] * 0
    still = torch.fft.fftfreq(thresholds.BLOCK_FADING_ATOMS if symbols > 1 else 1).double()
    in_time = 1 / (1 + (dopplers / thresholds.DOPPLER_SCALE) ** 4) + thresholds.DOPPLER_FLOOR
    in_time = torch.cat(
        [in_time, 2 * thresholds.BLOCK_FADING_SHARE / (1 + (still / thresholds.DOPPLER_SCALE) ** 2)]
    )
    prior = (
        in_time[:, None]
        * (-delays.maximum(-5 * delays) / min(thresholds.DELAY_SCALE * width, 1)).exp()
    )
    slopes, row = torch.cat([dopplers, 0 * still]), torch.arange(grid.size)
    steps = [row[:, None] + tones == row, (row[:, None] + 1 == row) & (row % tones > 0)]
    place = row // tones * (2 * tones - 1) + row % tones
    return Atoms(
        torch.cat([dopplers, still]),
        delays,
        prior / prior.sum(),
        _phasors(torch.arange(1 - symbols, symbols)[:, None] * slopes / symbols),
        _phasors(delays[:, None] * torch.arange(1 - tones, tones) / -tones),
        torch.stack(steps),
        place[:, None] - place + place[-1],
    )


@lru_cache(maxsize=8)
def atoms_of(grid: ResourceGrid | None, device: torch.device, dtype: torch.dtype) -> Atoms:
    """The atoms of a grid, or of flat fading, for signals of the complex ``dtype``."""
    with torch.inference_mode(False):
        dopplers = torch.fft.fftfreq(thresholds.DOPPLER_STEPS).double()
        prior = 1 / (1 + (dopplers[:, None] / thresholds.DOPPLER_SCALE) ** 2)
        atoms = Atoms(dopplers, dopplers[:1] * 0, prior / prior.sum())
        atoms = atoms if grid is None else _on_grid(grid)
        kinds = [dtype.to_real()] * 3 + [dtype] * 3 + [torch.int64]
        moved: list[Any] = [
            None if x is None else x.to(device, kind) for x, kind in zip(atoms, kinds, strict=True)
        ]
        return Atoms(*moved)


@dataclass(frozen=True, eq=False)
class Modes:
    """The D shapes in which channels are written within a sub-slot."""

    atoms: Atoms
    shapes: Tensor
    """``[D, n0]``, each of unit mean square."""
    shares: Tensor
    """``[D]``: the share of a typical user's power in each."""
    correlation: Tensor | None
    """``[n0, n0]``: a typical user's R, whose eigenvectors the shapes are; None in flat fading."""
    coefficients: Tensor
    """``[V, T, D]``: each atom in these modes."""
    _outers: dict[int, Tensor] = field(default_factory=dict)
    _phases: dict[int, tuple[Tensor, Tensor]] = field(default_factory=dict)

    @classmethod
    def fitted(cls, atoms: Atoms, spectrum: Tensor, load: float, length: int) -> "Modes":
        """Enough modes for users of this mean ``spectrum``, who lie ``load`` over the noise."""
        if atoms.lags is None:
            ones = atoms.prior.new_ones(1, length) + 0j
            return cls(
                atoms, ones, ones.real[0, :1], None, torch.ones_like(spectrum)[..., None] + 0j
            )
        correlation = atoms.correlation(spectrum)
        values, vectors = eigh(correlation)
        shares = values.clamp(min=0) / length
        needed = max(
            int((shares.cumsum(0) * load > thresholds.POWER_OUTSIDE_MODES).sum()),
            thresholds.FEWEST_MODES,
        )
        count = max(min(needed, thresholds.MOST_MODES, length // 4), 1)
        shapes = (vectors[:, -count:].flip(1).mT * length**0.5).contiguous()
        return cls(atoms, shapes, shares[-count:].flip(0), correlation, atoms.written_in(shapes))

    def like(self, other: "Modes") -> "Modes":
        """These modes in the precision of ``other``; in flat fading also at its length."""
        if self.correlation is None:
            return other
        shapes, correlation, coefficients = (
            x.to(other.shapes) for x in (self.shapes, self.correlation, self.coefficients)
        )
        return Modes(other.atoms, shapes, self.shares.to(other.shares), correlation, coefficients)

    @property
    def leak(self) -> Tensor:
        """``[V, T]``: the share of each atom that lies outside the modes."""
        return (1 - energy_of(self.coefficients)).clamp(min=0)

    def _outer(self, count: int) -> Tensor:
        """``[V, T, 2·count²]``: each atom's covariance in the leading modes, as real numbers."""
        if count not in self._outers:
            leading = self.coefficients[..., :count]
            outer = leading[..., None] * leading[..., None, :].conj()
            self._outers[count] = torch.view_as_real(outer).flatten(2)
        return self._outers[count]

    def _lags(self, num_slots: int) -> tuple[Tensor, Tensor]:
        """Each atom's phase over each lag, ``[2L - 1, V]``, and each pair of sub-slots' lag."""
        if num_slots not in self._phases:
            dopplers = self.atoms.dopplers
            lags = torch.arange(1 - num_slots, num_slots, device=dopplers.device)
            by_pair = lags[:num_slots, None] - lags[:num_slots] - lags[0]
            self._phases[num_slots] = _phasors(lags[:, None] * dopplers), by_pair
        return self._phases[num_slots]

    def covariance(self, spectra: Tensor, num_slots: int, count: int) -> Tensor:
        """``[P, V, T]`` to the covariance of ``count`` leading modes, ``[P, L, D, L, D]``."""
        by_doppler = (spectra.transpose(0, 1) @ self._outer(count)).flatten(1)
        dopplers, lags = self._lags(num_slots)
        by_lag = dopplers @ torch.view_as_complex(by_doppler.view(len(by_doppler), -1, 2))
        blocks = by_lag.view(len(dopplers), len(spectra), count, count)[lags]
        return blocks.permute(2, 0, 3, 1, 4).contiguous()

    def forms(self, matrices: Tensor) -> Tensor:
        """φᴴAφ of every atom, ``[P, V, T]``: the adjoint of :meth:`covariance`."""
        num_tracks, num_slots, count = matrices.shape[:3]
        dopplers, lags = self._lags(num_slots)
        blocks = matrices.permute(1, 3, 0, 2, 4).reshape(num_slots**2, num_tracks * count**2)
        by_lag = blocks.new_zeros(len(dopplers), blocks.shape[1]).index_add(
            0, lags.flatten(), blocks
        )
        by_doppler = torch.view_as_real(dopplers.mH @ by_lag).view(-1, num_tracks, 2 * count**2)
        return (by_doppler @ self._outer(count).mT).transpose(0, 1)
