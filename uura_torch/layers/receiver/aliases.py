"""Telling a late user from one on neighbouring codewords.

A delay turns a codeword's phase from row to row. If a partial DFT's rows are in ascending order, so
does a small change of its index, but for the unevenness of the rows. A whole track can then settle
at a wrong offset, from where no single link leads back. Shuffled rows have no such alias.
"""

import math
from functools import lru_cache

import torch
from torch import Tensor

from uura_torch.layers.receiver.precision import inverted
from uura_torch.layers.receiver.rivals import unit
from uura_torch.layers.receiver.spectra import MOST_MODES, Modes, atoms_of
from uura_torch.layers.receiver.state import Clutter, Gaussian, State, Tracks, rows_of
from uura_torch.layers.receiver.window import Window
from uura_torch.model.codebook import Codebook, DFTCodebook, abs2
from uura_torch.model.grid import ResourceGrid

_SMOOTH_SHARE, _MOST_OFFSETS = 0.3, 12
"""An offset is an alias if this much of its waveform lies in the modes of a typical channel."""
_TEMPERATURE = 1.5
"""The rough part of a channel is only known approximately, so its likelihood is discounted."""
_MOST_CYCLES, _RARITY = 3, 8.0
_LEAST_LENGTH, _COMPONENTS = 5, 3
_EARLIEST, _LATE = -0.2, 3.0
"""In cycles across the band. Paths rarely come before the first, and fade out over the second."""


@lru_cache(maxsize=8)
def _offsets(codebook: Codebook, grid: ResourceGrid) -> tuple[int, ...]:
    """Those that a delay can imitate, in either direction; 0 is the first."""
    # In a small codebook most offsets are smooth, and many messages run parallel by chance.
    if not isinstance(codebook, DFTCodebook) or 8 * codebook.length > codebook.size:
        return (0,)
    atoms = atoms_of(grid, torch.device("cpu"), torch.complex128)
    shapes = torch.linalg.eigh(atoms.correlation(atoms.prior)).eigenvectors[:, -MOST_MODES:]
    share, best = codebook.correlation_energy(shapes).topk(_MOST_OFFSETS // 2)
    found = {
        sign * offset % codebook.size
        for offset in best[share > _SMOOTH_SHARE].tolist()
        for sign in (1, -1)
    }
    return (0, *sorted(found - {0}))


def _without_echoes(tracks: Tracks, offsets: Tensor, size: int) -> Tensor:
    """Which tracks run parallel to no stronger one. The others are such a user's later paths."""
    indices, present, worth = tracks.indices, tracks.present, tracks.energies.sum(1)
    both = present[:, None] & present
    parallel = torch.isin((indices[:, None] - indices) % size, offsets[1:]) & both
    same = (indices[:, None] == indices) & both
    echo = (parallel.sum(2) >= 2) & (2 * (parallel | same).sum(2) > both.sum(2))
    return ~(echo & (worth > worth[:, None])).any(1)


def _responses(
    window: Window, modes: Modes, indices: Tensor, seen: Tensor
) -> tuple[Tensor, Tensor]:
    """The principal components of each track's channel over the grid, ``[P, C, n0]``.

    They are what the modes hold, ``seen``, and what the track's codewords show of the rest. Also
    gives the rest's power in each.
    """
    length, words = modes.shapes.shape[1], window.words(indices.T)
    waves = (words[:, :, None] * modes.shapes).flatten(1, 2)
    left = window.y.detach() - waves.mT @ seen.transpose(0, 1).flatten(1, 2)
    rows = (seen * (indices >= 0)[..., None, None]).transpose(1, 2).flatten(2)
    weights = unit(
        torch.linalg.eigh(rows @ rows.mH).eigenvectors[..., -_COMPONENTS:].mT @ rows.conj()
    )
    by_slot = weights.unflatten(2, (len(words), -1)).movedim(2, 0)
    combined = (by_slot.flatten(1, 2) @ left.mT).unflatten(1, weights.shape[:2])
    rough = (combined * words.conj()[:, :, None]).sum(0) * length
    return weights @ rows.mT @ modes.shapes + rough, abs2(rough).mean(2, True)


@torch.no_grad()
def _chances(
    window: Window, modes: Modes, clutter: Clutter, indices: Tensor, seen: Tensor, offsets: Tensor
) -> Tensor:
    """``[P, offsets + 1]``: that each track lies at each offset, by its channel's smoothness.

    The last is the chance that it stands in for a user whose carrier is whole cycles off.
    """
    assert window.grid is not None
    (responses, noise), delays = _responses(window, modes, indices, seen), modes.atoms.delays
    plausible = clutter.spectrum.sum(1, True) ** 1.5 * (
        (delays > _EARLIEST) * (-delays / _LATE).exp() + 1e-3
    )
    values, vectors = torch.linalg.eigh(modes.atoms.correlation(plausible / plausible.sum()))
    book, reach = window.codebooks[0], min(_MOST_CYCLES, (window.grid.num_symbols - 1) // 2)
    cycles = offsets.new_tensor([n for n in range(-reach, reach + 1) if n])
    turns = (
        torch.cat([0 * offsets, cycles])[:, None]
        * torch.arange(book.length).to(delays)
        / book.length
    )
    waves = (
        book.columns(torch.cat([offsets, cycles % book.size]), responses.dtype).mT
        * book.length**0.5
    )
    energy = abs2(
        (responses[:, :, None] * (waves * (2j * math.pi * turns).exp()).conj()) @ vectors.conj()
    )
    variance = abs2(responses).mean(2, True) * (values + 1e-3) + noise + 1e-20
    # A carrier that far off is rare, and next to its own index the rows are hardly uneven.
    odds = (energy / variance[:, :, None]).sum((1, 3)) / -_TEMPERATURE
    odds[:, len(offsets) :] -= _RARITY
    chances = odds.softmax(1)
    return torch.cat([chances[:, : len(offsets)], chances[:, len(offsets) :].sum(1, True)], 1)


def offsets_in(window: Window) -> Tensor | None:
    """The index offsets that a delay can imitate in this window, if there are any."""
    if window.grid is None or not window.shared:
        return None
    found = _offsets(window.codebooks[0], window.grid)
    return torch.tensor(found, device=window.y.device) if len(found) > 1 else None


def mistuned(window: Window, state: State) -> int:
    """How many whole tracks stand in for users whose carriers are whole cycles a sub-slot off."""
    tracks, offsets = rows_of(state.tracks, state.tracks.present.all(1)), offsets_in(window)
    if offsets is None or not len(tracks.indices):
        return 0
    known = window, state.modes, state.clutter, tracks.indices, tracks.prediction.mean
    return int((_chances(*known, offsets)[:, -1] > 0.9).sum())


def unaliased(
    window: Window, modes: Modes, clutter: Clutter, tracks: Tracks, snapshots: Gaussian
) -> Tracks:
    """Keep one track for each user, at the offset that suits it best."""
    if (offsets := offsets_in(window)) is None:
        return tracks
    kept = _without_echoes(tracks, offsets, window.codebooks[0].size)
    tracks, x, noise = rows_of(tracks, kept), *(part[kept].detach() for part in snapshots)
    mean, cov = (part.detach() for part in tracks.prediction)
    seen = mean + cov @ inverted(cov + noise) @ (clutter.whitener.undo(x) - mean)
    chances = _chances(window, modes, clutter, tracks.indices, seen, offsets)
    chance, best = chances[:, :-1].max(1)
    offset = offsets[best]
    present = tracks.present
    moved = (
        (offset != 0) & (present.sum(1) >= min(_LEAST_LENGTH, present.shape[1])) & (chance > 0.9)
    )
    indices = ((tracks.indices + (offset * moved)[:, None]) % window.codebooks[0].size).where(
        present, -1
    )
    # A track that moves starts afresh: its spectrum and its predictions were those of an alias.
    gains, (mean, cov), fresh = (
        tracks.spectra.sum((1, 2), True),
        tracks.prediction,
        moved[:, None, None],
    )
    prior = (gains * modes.shares).diag_embed().to(cov)
    prediction = Gaussian(mean * ~fresh[..., None], prior.where(fresh[..., None], cov))
    doubt = chances[:, 0].where(~moved, 0.8)
    probability = torch.cat(
        [tracks.probability[:, :1].minimum(doubt[:, None]), tracks.probability[:, 1:]], 1
    )
    spectra = (gains * clutter.spectrum).where(fresh, tracks.spectra)
    return Tracks(indices, probability, spectra, prediction, tracks.energies)
