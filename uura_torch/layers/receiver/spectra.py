"""Channels as sums of paths: a spectrum w ≥ 0 over atoms, and the modes that hold most of it.

An atom is one path. It has a delay, and turns by θ from each sub-slot to the next. Delays are in
cycles across the band and turns in cycles a sub-slot, so a grid's shape is all that is needed.
Flat fading has one delay and one mode.
"""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from uura_torch.maths.eigen import eigh
from uura_torch.model.codebook import abs2
from uura_torch.model.grid import ResourceGrid

_TURNS = 32
# Atoms that stand still within a sub-slot serve block fading, and idle symbols between sub-slots.
_STILL_TURNS, _STILL_SHARE = 16, 0.05
_TURN_SCALE = 0.15
# In cycles a sub-slot; and the floor of the prior, which reaches carriers that far off.
_FARTHEST_TURN, _OFF_TUNE = 1.125, 0.001
# In cycles a subcarrier; the usual cyclic prefix is 0.07.
_EARLIEST, _LATEST, _DELAY_SCALE = -0.04, 0.2, 0.04
# In cycles across the band. A wide band has more than the modes could hold.
_DELAY_STEP, _WIDEST, _MOST_DELAYS = 0.16, 48, 40
_FEWEST_MODES, MOST_MODES = 4, 11
_RESIDUE = 0.25
"""The power, over the noise, that all users together may have outside the modes."""


def _phasors(cycles: Tensor) -> Tensor:
    return torch.polar(torch.ones_like(cycles), 2 * math.pi * cycles)


class Atoms(NamedTuple):
    """The paths that a spectrum ``[V, T]`` weighs."""

    turns: Tensor
    """``[V]``."""
    delays: Tensor
    """``[T]``."""
    prior: Tensor
    """``[V, T]``: the spectrum that is assumed before any user is seen."""
    in_time: Tensor | None = None
    """``[2S - 1, V]``: each turn's phase over each lag between the S symbols; None if flat."""
    in_band: Tensor | None = None
    """``[T, 2F - 1]``: each delay's over each lag between the F subcarriers."""
    steps: Tensor | None = None
    """``[2, n0, n0]``: the shifts by one symbol and by one subcarrier."""
    lags: Tensor | None = None
    """``[n0, n0]``: which of those (2S - 1)·(2F - 1) lags parts two resource elements."""

    def correlation(self, spectrum: Tensor) -> Tensor:
        """R over one sub-slot of a grid, ``[n0, n0]``."""
        assert self.in_time is not None and self.in_band is not None
        return (self.in_time @ spectrum.to(self.in_time) @ self.in_band).flatten()[self.lags]

    def forms(self, matrix: Tensor) -> Tensor:
        """φᴴAφ of every path, ``[V, T]``: the adjoint of :meth:`correlation`."""
        assert self.in_time is not None and self.in_band is not None and self.lags is not None
        sums = matrix.new_zeros(len(self.in_time) * self.in_band.shape[1])
        sums = sums.index_add(0, self.lags.flatten(), matrix.flatten()).view(len(self.in_time), -1)
        return (self.in_time.mH @ sums @ self.in_band.mH).real

    def mean_turns(self, spectra: Tensor) -> Tensor:
        """``[P]``: how far each of ``spectra`` turns within a sub-slot of a grid."""
        by_turn = spectra.sum(2)
        return by_turn[:, :-_STILL_TURNS] @ self.turns[:-_STILL_TURNS] / by_turn.sum(1)

    def turned(self, spectra: Tensor, cycles: Tensor) -> Tensor:
        """``[P, V, T]`` with ``cycles [P]`` added to every turn; what leaves the atoms is lost."""
        count = len(self.turns) - _STILL_TURNS
        source = torch.arange(len(self.turns), device=cycles.device) - _TURNS * cycles[:, None]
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
    tones, symbols = grid.num_subcarriers, grid.num_symbols
    reach = round(_TURNS * min(_FARTHEST_TURN, symbols / 2))
    turns = torch.arange(-reach, reach).double() / _TURNS
    width = min(tones, _WIDEST)
    step = max(_DELAY_STEP, (_LATEST - _EARLIEST) * width / _MOST_DELAYS)
    ends = math.floor(_EARLIEST * width / step), math.ceil(_LATEST * width / step)
    delays = torch.arange(ends[0], ends[1] + 1).double() * step if tones > 1 else turns[:1] * 0
    still = torch.fft.fftfreq(_STILL_TURNS if symbols > 1 else 1).double()
    in_time = 1 / (1 + (turns / _TURN_SCALE) ** 4) + _OFF_TUNE
    in_time = torch.cat([in_time, 2 * _STILL_SHARE / (1 + (still / _TURN_SCALE) ** 2)])
    prior = in_time[:, None] * (-delays.maximum(-5 * delays) / min(_DELAY_SCALE * width, 1)).exp()
    slopes, row = torch.cat([turns, 0 * still]), torch.arange(grid.size)
    steps = [row[:, None] + tones == row, (row[:, None] + 1 == row) & (row % tones > 0)]
    place = row // tones * (2 * tones - 1) + row % tones
    return Atoms(
        torch.cat([turns, still]),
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
        turns = torch.fft.fftfreq(_TURNS).double()
        prior = 1 / (1 + (turns[:, None] / _TURN_SCALE) ** 2)
        atoms = Atoms(turns, turns[:1] * 0, prior / prior.sum())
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
    """That user's R, whose eigenvectors they are; None in flat fading."""
    coefficients: Tensor
    """``[V, T, D]``: each atom in these modes."""
    _outers: dict[int, Tensor] = field(default_factory=dict)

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
        needed = max(int((shares.cumsum(0) * load > _RESIDUE).sum()), _FEWEST_MODES)
        count = max(min(needed, MOST_MODES, length // 4), 1)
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
        return (1 - abs2(self.coefficients).sum(-1)).clamp(min=0)

    def _outer(self, count: int) -> Tensor:
        if count not in self._outers:
            leading = self.coefficients[..., :count]
            outer = leading[..., None] * leading[..., None, :].conj()
            self._outers[count] = torch.view_as_real(outer).flatten(2)
        return self._outers[count]

    def _lags(self, num_slots: int) -> tuple[Tensor, Tensor]:
        """Each atom's turn over each lag, ``[2L - 1, V]``, and each pair of sub-slots' lag."""
        turns = self.atoms.turns
        lags = torch.arange(1 - num_slots, num_slots, device=turns.device)
        return _phasors(lags[:, None] * turns), lags[:num_slots, None] - lags[:num_slots] - lags[0]

    def covariance(self, spectra: Tensor, num_slots: int, count: int) -> Tensor:
        """``[P, V, T]`` to the covariance of ``count`` leading modes, ``[P, L, D, L, D]``."""
        by_turn = (spectra.transpose(0, 1) @ self._outer(count)).flatten(1)
        turns, lags = self._lags(num_slots)
        by_lag = turns @ torch.view_as_complex(by_turn.view(len(by_turn), -1, 2))
        blocks = by_lag.view(len(turns), len(spectra), count, count)[lags]
        return blocks.permute(2, 0, 3, 1, 4).contiguous()

    def forms(self, matrices: Tensor) -> Tensor:
        """φᴴAφ of every atom, ``[P, V, T]``: the adjoint of :meth:`covariance`."""
        num_tracks, num_slots, count = matrices.shape[:3]
        turns, lags = self._lags(num_slots)
        blocks = matrices.permute(1, 3, 0, 2, 4).reshape(num_slots**2, num_tracks * count**2)
        by_lag = blocks.new_zeros(len(turns), blocks.shape[1]).index_add(0, lags.flatten(), blocks)
        by_turn = torch.view_as_real(turns.mH @ by_lag).view(-1, num_tracks, 2 * count**2)
        return (by_turn @ self._outer(count).mT).transpose(0, 1)
