"""Telling a late user from one on neighbouring codewords.

A delay rotates a codeword's phase from row to row. If a partial DFT's rows are in ascending order,
so does a small change of its index, but for the unevenness of the rows. A whole track can then
settle at a wrong offset, from where no single link leads back. Shuffled rows have no such alias.
"""

import math
from functools import lru_cache

import torch
from torch import Tensor

from uura_torch.maths.eigen import eigh
from uura_torch.model.codebook import Codebook, DFTCodebook, abs2
from uura_torch.model.grid import ResourceGrid
from uura_torch.network import thresholds
from uura_torch.network.features.scales import unit
from uura_torch.network.spectra import Modes, atoms_of
from uura_torch.network.state import Clutter, Gaussian, State, Tracks, rows_of
from uura_torch.network.window import Window


@lru_cache(maxsize=8)
def _offsets(codebook: Codebook, grid: ResourceGrid) -> tuple[int, ...]:
    """The offsets of a codeword's index that a delay can imitate; 0 is the first."""
    # In a small codebook most offsets are smooth, and many messages run parallel by chance.
    if not isinstance(codebook, DFTCodebook) or 8 * codebook.length > codebook.size:
        return (0,)
    atoms = atoms_of(grid, torch.device("cpu"), torch.complex128)
    shapes = torch.linalg.eigh(atoms.correlation(atoms.prior)).eigenvectors[
        :, -thresholds.MOST_MODES :
    ]
    share, best = codebook.correlation_energy(shapes).topk(thresholds.MOST_ALIASES // 2)
    offsets = {
        sign * offset % codebook.size
        for offset in best[share > thresholds.ALIAS_SHARE].tolist()
        for sign in (1, -1)
    }
    reach = _reach(grid) if offsets - {0} else 0
    return (0, *sorted((offsets | {n % codebook.size for n in range(-reach, reach + 1)}) - {0}))


def _reach(grid: ResourceGrid) -> int:
    """The most cycles a sub-slot of carrier offset that an offset of the index can imitate."""
    return min(thresholds.MOST_ALIAS_CYCLES, (grid.num_symbols - 1) // 2)


def _cycles(window: Window, offsets: Tensor) -> Tensor:
    """The Doppler shift a sub-slot that each offset imitates, or 0 if it takes a delay to do so."""
    assert window.grid is not None
    size = window.codebooks[0].size
    signed = (offsets + size // 2) % size - size // 2
    return signed * (signed.abs() <= _reach(window.grid))


def _times(window: Window) -> Tensor:
    """``[n0]``: how far into its sub-slot each row lies."""
    length = window.y.shape[1]
    return torch.arange(length).to(window.noise) / length


def _beyond(window: Window, modes: Modes, tracks: Tracks, offsets: Tensor) -> Tensor:
    """``[P, offsets]``: where a track would have a larger Doppler shift than any atom."""
    cycles = _cycles(window, offsets)
    dopplers = modes.atoms.mean_dopplers(tracks.spectra)[:, None] + cycles
    return (dopplers.abs() > modes.atoms.dopplers.max()) & (cycles != 0)


def _without_echoes(tracks: Tracks, offsets: Tensor, size: int, fixed: int) -> Tensor:
    """Which tracks run parallel to no stronger one. The others are such a user's later paths."""
    indices, present, worth = tracks.indices, tracks.present, tracks.energies.sum(1)
    worth = worth.index_fill(0, torch.arange(fixed, device=worth.device), math.inf)
    both = present[:, None] & present
    parallel = torch.isin((indices[:, None] - indices) % size, offsets[1:]) & both
    same = (indices[:, None] == indices) & both
    echo = (parallel.sum(2) >= 2) & (2 * (parallel | same).sum(2) > both.sum(2))
    return ~(echo & (worth > worth[:, None])).any(1)


def _responses(window: Window, modes: Modes, tracks: Tracks, first: int) -> tuple[Tensor, Tensor]:
    """The principal components ``[P, C, n0]`` of the channels of the tracks from ``first`` on.

    They are what the prediction holds, and what the track's codewords show of the rest. Also
    gives the rest's power in each.
    """
    indices, seen = tracks.indices, tracks.prediction.mean
    length, words = modes.shapes.shape[1], window.words(indices.T)
    waves = (words[:, :, None] * modes.shapes).flatten(1, 2)
    left = window.y - waves.mT @ seen.transpose(0, 1).flatten(1, 2)
    indices, seen, words = indices[first:], seen[first:], words[:, first:]
    rows = (seen * (indices >= 0)[..., None, None]).transpose(1, 2).flatten(2)
    weights = unit(eigh(rows @ rows.mH)[1][..., -thresholds.ALIAS_COMPONENTS :].mT @ rows.conj())
    by_slot = weights.unflatten(2, (len(words), -1)).movedim(2, 0)
    combined = (by_slot.flatten(1, 2) @ left.mT).unflatten(1, weights.shape[:2])
    rough = (combined * words.conj()[:, :, None]).sum(0) * length
    return weights @ rows.mT @ modes.shapes + rough, abs2(rough).mean(2, True)


def _chances(
    window: Window, modes: Modes, clutter: Clutter, tracks: Tracks, offsets: Tensor, first: int = 0
) -> Tensor:
    """``[P, offsets]``: that each track from ``first`` on lies at each offset, by its smoothness.

    An offset of up to a few also stands for a carrier that is as many cycles a sub-slot off.
    """
    assert window.grid is not None
    (responses, noise), delays = _responses(window, modes, tracks, first), modes.atoms.delays
    # Smoothness is judged without the whole cycles of a track's own Doppler shift.
    own, time = modes.atoms.mean_dopplers(tracks.spectra[first:]).round(), _times(window)
    responses = responses * (-2j * math.pi * own[:, None, None] * time).exp()
    plausible = clutter.spectrum.sum(1, True) ** 1.5 * (
        (delays > thresholds.EARLIEST_PATH) * (-delays / thresholds.PATH_DECAY).exp() + 1e-3
    )
    values, vectors = eigh(modes.atoms.correlation(plausible / plausible.sum()))
    book, near = window.codebooks[0], _cycles(window, offsets).nonzero()[:, 0]
    cycles = _cycles(window, offsets)[near]
    dopplers = torch.cat([0 * offsets, cycles])[:, None] * time
    waves = (
        book.columns(torch.cat([offsets, cycles % book.size]), responses.dtype).mT
        * book.length**0.5
    )
    values, vectors = values[-thresholds.ALIAS_SHAPES :], vectors[:, -thresholds.ALIAS_SHAPES :]
    shapes = (waves * (2j * math.pi * dopplers).exp()).T[..., None] * vectors[:, None]
    energy = abs2(responses @ shapes.flatten(1).conj()).unflatten(2, shapes.shape[1:])
    # All offsets have the same energy, so only that which is spared the least variance counts.
    power = abs2(responses).mean(2, True)
    least = power * 1e-3 + noise + 1e-20
    spared = 1 / least - 1 / (least + power * values)
    odds = (energy * spared[:, :, None]).double().sum((1, 3)) / thresholds.ALIAS_TEMPERATURE
    # A carrier that far off is as rare as among the other users.
    rarity = -(clutter.spectrum[modes.atoms.dopplers.abs() > 0.5].sum() / 2 + 1e-4).log()
    odds[:, : len(offsets)] -= rarity * (own != 0)[:, None]
    odds[:, len(offsets) :] -= rarity * (own[:, None] != -cycles)
    chances = odds.softmax(1).to(values)
    return chances[:, : len(offsets)].index_add(1, near, chances[:, len(offsets) :])


def offsets_in(window: Window) -> Tensor | None:
    """The index offsets that a delay can imitate in this window, if there are any."""
    if window.grid is None or not window.shared:
        return None
    offsets = _offsets(window.codebooks[0], window.grid)
    return torch.tensor(offsets, device=window.y.device) if len(offsets) > 1 else None


def mistuned(window: Window, state: State) -> float:
    """The expected number of whole tracks that stand in for users who are too far off tune."""
    tracks, offsets = state.tracks, offsets_in(window)
    if offsets is None or not (is_whole := tracks.present.all(1)).any():
        return 0.0
    chances = _chances(window, state.modes, state.clutter, tracks, offsets)
    return float((chances * _beyond(window, state.modes, tracks, offsets))[is_whole].sum())


def unaliased(
    window: Window, modes: Modes, clutter: Clutter, tracks: Tracks, fixed: int = 0
) -> Tracks:
    """Keep one track for each user, at the offset that suits it best.

    The first ``fixed`` tracks are settled or have passed their checks, and stay as they are.
    """
    if (offsets := offsets_in(window)) is None:
        return tracks
    kept = _without_echoes(tracks, offsets, window.codebooks[0].size, fixed)
    tracks = rows_of(tracks, kept)
    if len(tracks.indices) == fixed:
        return tracks
    chances = _chances(window, modes, clutter, tracks, offsets, fixed)
    chances = torch.cat([torch.eye(1, len(offsets)).to(chances).expand(fixed, -1), chances])
    chance, best = (chances * ~_beyond(window, modes, tracks, offsets)).max(1)
    offset = offsets[best]
    present = tracks.present
    moved = (
        (offset != 0)
        & (present.sum(1) >= min(thresholds.LEAST_MOVED_LENGTH, present.shape[1]))
        & (chance > thresholds.LEAST_MOVE_PROBABILITY)
    )
    indices = ((tracks.indices + (offset * moved)[:, None]) % window.codebooks[0].size).where(
        present, -1
    )
    doubt = chances[:, 0].where(~moved, thresholds.MOVED_PROBABILITY)
    probability = torch.cat(
        [tracks.probability[:, :1].minimum(doubt[:, None]), tracks.probability[:, 1:]], 1
    )
    if not moved.any():
        return tracks._replace(probability=probability)
    # A track that moves starts afresh: its spectrum and its predictions were those of an alias.
    gains, (mean, cov), fresh = (
        tracks.spectra.sum((1, 2), True),
        tracks.prediction,
        moved[:, None, None],
    )
    cycles = _cycles(window, offset) * moved
    shifted = modes.atoms.shifted(tracks.spectra, cycles) * (cycles != 0)[:, None, None]
    spectra = (
        shifted
        + (gains - shifted.sum((1, 2), True)).clamp(min=thresholds.PRIOR_SPECTRUM_SHARE * gains)
        * clutter.spectrum
    )
    spectra = spectra.where(fresh, tracks.spectra)
    prior = modes.covariance(spectra, 1, len(modes.shapes))[:, :, :, 0]
    prediction = Gaussian(mean * ~fresh[..., None], prior.where(fresh[..., None], cov))
    return Tracks(indices, probability, spectra, prediction, tracks.energies)
