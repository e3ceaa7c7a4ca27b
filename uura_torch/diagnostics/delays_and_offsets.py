"""Delays and frequency offsets that the receiver's atoms and modes do not hold."""

import math

import torch
from torch import Tensor

from uura_torch.detectors.counting import idle_quantile
from uura_torch.errors import ModelWarning
from uura_torch.model.codebook import Codebook, abs2
from uura_torch.model.grid import ResourceGrid
from uura_torch.network.aliases import mistuned, offsets_in
from uura_torch.network.layer import Stage
from uura_torch.network.spectra import Modes
from uura_torch.network.state import Tracks
from uura_torch.network.window import Window

_PREFIX = 0.08
"""In cycles a subcarrier: a mean delay that is clearly beyond the usual cyclic prefix of 0.07."""
_LATE_SHARE = 0.15
"""The share of such users that multipath alone does not give."""
_MISTUNED = 0.05
"""The share of the tracks that must lie at the alias of an offset."""
_ONE_USER = 0.7
"""And they must be expected to be about one at least."""
_CLEARER = 1.03
"""An alias in sorted rows is nearly as clear as the codeword itself."""
_EDGE = 1.35
"""By what factor the clutter at the start of a symbol must exceed that in its middle."""
_UNEXPLAINED = 0.02
"""The share of the received power that must be clutter, for a cause to be sought in it."""
_DECODED = 0.99
"""The confidence from which a message counts as decoded."""
_FALSE_WARNINGS, _MARGIN = 1e-3, 1.15
_SLOTS, _MOST_CELLS, _CELL_ENTRIES = 3, 24, 2**21


def off_tune() -> ModelWarning:
    """The warning for users whose channels turn too fast."""
    return ModelWarning(
        "some users' carrier frequencies or Doppler shifts turn their channels by well over a "
        "cycle in a sub-slot, which is beyond the receiver, so their messages are lost or wrong: "
        "tune the devices better, or use a grid of fewer symbols"
    )


def _edge_excess(residual: Tensor, grid: ResourceGrid) -> float:
    """How much stronger ``residual [L, n0, M]`` is where the symbols begin than in their middle.

    A delay beyond the prefix spoils the start of each FFT window, and an offset both its ends.
    Whatever else is left of a codeword is spread evenly.
    """
    symbols = residual.unflatten(1, (grid.num_symbols, grid.num_subcarriers))
    profile = abs2(torch.fft.ifft(symbols, 24 * math.ceil(grid.num_subcarriers / 12), 2)).mean(
        (0, 1, 3)
    )
    edge, third = profile[: len(profile) // 12].mean(), len(profile) // 3
    chance = 1 + 5 / (symbols[:, :, 0, 0].numel() * min(residual.shape[-1], 4)) ** 0.5
    return float(edge / profile[third:-third].mean().clamp(min=1e-30)) / chance


def _standing_out(rows: Tensor, book: Codebook, phases: Tensor, cycles: list[int]) -> Tensor:
    """``[2^J]``: how far each codeword stands out in ``rows``, under the best of ``cycles``."""
    best, size = (
        rows.real.new_zeros(book.size),
        max(1, _CELL_ENTRIES // (len(rows) ** 2 + book.size)),
    )
    for first in range(0, len(cycles), size):
        turns = phases.new_tensor(cycles[first : first + size])[:, None] * phases
        energy = book.correlation_energy(rows * torch.exp(2j * math.pi * turns)[..., None].to(rows))
        best = best.maximum((energy / energy.mean(1, True)).nan_to_num(0).amax(0))
    return best


def _offsets(symbols: int) -> list[int]:
    """The whole cycles a sub-slot that no atom turns by."""
    return [n for n in range(-(symbols // 2), (symbols + 1) // 2) if 1 < abs(n) <= _MOST_CELLS]


def _phases(grid: ResourceGrid, device: torch.device) -> tuple[Tensor, Tensor]:
    """How far each row lies along the sub-slot, and across the band."""
    row, tones = torch.arange(grid.size, device=device), grid.num_subcarriers
    return row // tones / grid.num_symbols, row % tones / tones


def shifted_by_whole_cycles(window: Window, grid: ResourceGrid) -> bool:
    """Whether the received signal itself shows its clearest codewords off tune.

    False tracks can explain such users away, which leaves nothing of them in the residual.
    """
    phases, delay = _phases(grid, window.y.device)
    sorted_rows = offsets_in(window) is not None
    for y, book in list(zip(window.y, window.codebooks, strict=True))[:_SLOTS]:
        waves, strengths, _ = torch.linalg.svd(y, full_matrices=False)
        strengths = strengths.clamp(max=3 * strengths.median())
        rows, powers = waves * strengths, (strengths / strengths[0].clamp(min=1e-30)).square()
        # A few strong directions let idle codewords stray as if there were few antennas.
        effective_antennas = max(
            round(float(powers.sum() ** 2 / powers.square().sum().clamp(min=1))), 1
        )
        level = _MARGIN * idle_quantile(
            effective_antennas, _FALSE_WARNINGS / (book.size * _MOST_CELLS)
        )
        tuned = _standing_out(rows, book, phases, [-1, 0, 1])
        # In sorted rows a turn with a change of index imitates a delay, so delays get their turn.
        if sorted_rows:
            tuned = tuned.maximum(_standing_out(rows, book, delay / 8, list(range(-4, 12))))
        turned = _standing_out(rows, book, phases, _offsets(grid.num_symbols))
        clearer = turned > (_CLEARER * tuned.max() if sorted_rows else 3 * tuned)
        if not (turned * clearer).max() > level:
            return False
    return True


def _decoded(tracks: Tracks) -> Tensor:
    """``[L, P]``: the codewords of the sure tracks. In a stream, those need not span the window."""
    is_sure = tracks.probability.where(tracks.present, 1).prod(1) > _DECODED
    is_linked = tracks.present.sum(1) >= min(2, tracks.present.shape[1])
    return tracks.indices[is_sure & is_linked].T


def _followed_cycles(modes: Modes) -> int:
    """How many whole cycles across the band the receiver's modes hold."""
    return min(math.ceil(float(modes.atoms.delays.max())), len(modes.shapes) - 2)


def _stray_paths(stage: Stage, grid: ResourceGrid, harmless: Tensor) -> tuple[float, float]:
    """How far paths stand out in the residual: one that is off tune, and one that is late.

    Each is sought in cells of whole cycles outside what the modes hold, and stays under 1 by
    chance. Paths of the ``harmless [L, P]`` codewords do not count.
    """
    window, (before, residual, *_) = stage.window, stage.proposal
    slots = list(zip(residual.weighted, window.codebooks, strict=True))[:_SLOTS]
    size = window.codebooks[0].size
    effective_antennas = max(round(float(before.clutter.whitener.effective_antennas)), 1)
    level = _MARGIN * idle_quantile(effective_antennas, _FALSE_WARNINGS / (size * _MOST_CELLS))
    # In sorted rows, a late path also looks like a neighbouring codeword that is off tune.
    neighbours = harmless
    if (offsets := offsets_in(window)) is not None:
        neighbours = (harmless[..., None] + offsets) % size

    def strongest(phases: Tensor, cycles: list[int], spared: Tensor) -> float:
        peaks = (_standing_out(*slot, phases, cycles).max(0) for slot in slots)
        pairs = zip(peaks, spared, strict=False)
        total = sum(float(peak) for (peak, word), own in pairs if word not in own)
        return total / len(slots) / level

    in_time, in_band = _phases(grid, window.y.device)
    first = _followed_cycles(stage.state.modes) + 1
    later = list(range(first, min(grid.num_subcarriers - 1, first + _MOST_CELLS)))
    by_offset = strongest(in_time, _offsets(grid.num_symbols), neighbours)
    return by_offset, strongest(in_band, later, harmless)


def beyond_the_model(
    stage: Stage, grid: ResourceGrid, floor: float, judged: slice, troubled: bool
) -> ModelWarning | None:
    """The warning for users who are too late or too far off tune.

    ``floor`` is the clutter's, and ``troubled`` says that many messages seem to be lost.
    """
    window, tracks, modes = stage.window, stage.state.tracks, stage.state.modes
    tones = grid.num_subcarriers
    spectra = tracks.spectra[tracks.probability.mean(1) > 0.5].sum(1)
    delays = spectra @ modes.atoms.delays / spectra.sum(1) / tones
    late = int((delays > _PREFIX).sum())
    spoilt = tones >= 6 and _edge_excess(stage.proposal.residual.raw[judged], grid) > _EDGE
    if spoilt and late > _LATE_SHARE * len(delays):
        return ModelWarning(
            f"the delays of {late} of {len(delays)} users, up to {float(delays.max()):.0%} of a "
            "symbol, seem to exceed the cyclic prefix. Their symbols interfere, so messages will "
            "be lost or wrong: correct the users' timing advance or --start, or use a longer prefix"
        )
    if mistuned(window, stage.state) > max(_MISTUNED * len(tracks.indices), _ONE_USER):
        return off_tune()
    if floor < _UNEXPLAINED * float(abs2(window.y).mean()):
        return None
    # A late echo of a message that was decoded has cost nothing, unless many others are lost.
    decoded = _decoded(tracks)
    by_offset, by_delay = _stray_paths(stage, grid, decoded[:, :0] if troubled else decoded)
    if by_offset > max(1, by_delay) or (spoilt and by_delay <= 1):
        return off_tune()
    if by_delay > 1:
        return ModelWarning(
            f"the users' delays are too long for a grid as wide as {grid}: the receiver follows "
            f"{_followed_cycles(modes)} cycles across the band, so messages are lost or wrong. Use "
            "fewer subcarriers and more symbols, or correct the users' timing advance or --start"
        )
    return None
