"""Estimating the channels' correlation R over a resource grid from one sub-slot.

R is the transform of a delay-Doppler power spectrum w ≥ 0 that all users share. Ψ is linear in w
just as it is in γ, so w has statistics a and b of its own, and w ← w·b/a is the usual fixed-point
step towards the maximum of the likelihood. It alternates with detection.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.detectors.counting import idle_quantile
from uura_torch.detectors.ml import quick_detection
from uura_torch.detectors.residual import SlotResidual
from uura_torch.detectors.whitening import Whitening, refitted
from uura_torch.maths.woodbury import forms
from uura_torch.model.codebook import Codebook, DFTCodebook
from uura_torch.model.grid import ResourceGrid
from uura_torch.model.selective import SelectiveCodebook
from uura_torch.support.notices import collect

_OVERSAMPLING = 8
# The first guess, in cycles per subcarrier and per symbol: 0.7 µs and 300 Hz at 30 kHz. Its heavy
# tails let the data move it anywhere.
_DELAY_SCALE = 0.02
_DOPPLER_SCALE = 0.01
# This much of the first guess always stays, so that a user unlike all others can be found.
_GUESS_KEPT = 1e-4
_ROUNDS = 3
_STEPS = 4
_ENTRY_DEVIATIONS = 3.0
_FALSE_USERS = 1e-3


class ChannelFit(NamedTuple):
    """What one sub-slot showed."""

    codebook: SelectiveCodebook
    grid: ResourceGrid
    whitening: Whitening
    informed: bool
    """Whether any codeword was surely a user's. If not, R is little more than the first guess."""


@lru_cache(maxsize=8)
def _tones(num_subcarriers: int, num_symbols: int) -> tuple[DFTCodebook, Tensor]:
    """All pairs of a delay and a Doppler shift, as the columns of one DFT, and the guess of w."""
    across, along = (
        2 ** (_OVERSAMPLING * count - 1).bit_length() if count > 1 else 2
        for count in (num_subcarriers, num_symbols)
    )
    rows = torch.arange(num_symbols)[:, None] * across + torch.arange(num_subcarriers)
    per_subcarrier = torch.arange(across * along).double() / (across * along)
    weights = torch.ones_like(per_subcarrier)
    for cycles, scale in (
        (per_subcarrier, _DELAY_SCALE),
        (per_subcarrier * across, _DOPPLER_SCALE),
    ):
        weights *= (1 + ((cycles - cycles.round()) / scale).square()) ** -2
    return DFTCodebook(rows.flatten(), across * along), weights / weights.sum()


@torch.no_grad()
def fit_channels(y: Tensor, codebook: Codebook, grid: ResourceGrid) -> ChannelFit:
    """R for the sub-slot ``y [n0, M]``, in noise units. The noise need not be as stated."""
    tones, guess = _tones(grid.num_subcarriers, grid.num_symbols)
    spectrum = guess = guess.to(y.device)

    def under(spectrum: Tensor) -> SelectiveCodebook:
        return SelectiveCodebook(codebook, tones.covariance(spectrum * tones.length))

    whitening, gamma, selective = Whitening(), None, under(spectrum)
    for _ in range(_ROUNDS):
        white = whitening.apply(y)
        # A detection under a provisional R need not converge.
        with collect():
            gamma = quick_detection(white, selective, _ENTRY_DEVIATIONS, gamma)
        residual = SlotResidual.beside_clear(gamma, white, selective)
        for step in range(_STEPS if residual.gamma.any() else 0):
            if step:
                residual = SlotResidual.under(gamma, white, selective)
            gamma, inverse, filtered, _ = residual
            assert isinstance(inverse, Tensor)
            both = torch.stack([inverse, filtered @ filtered.mH / y.shape[-1]])
            by_tone = tones.quadratic_forms(both * codebook.covariance(gamma).mT).clamp(min=1e-300)
            by_word = selective.quadratic_forms(both).clamp(min=1e-300)
            spectrum = spectrum * by_tone[1] / by_tone[0]
            spectrum = torch.lerp(spectrum / spectrum.sum(), guess, _GUESS_KEPT / _STEPS)
            gamma, selective = gamma * (by_word[1] / by_word[0]).sqrt(), under(spectrum)
            if step == 0:
                before, whitening = whitening, refitted(whitening, y, residual)
                gamma, white = gamma * (before.level / whitening.level), whitening.apply(y)
    share = float((residual.gamma * forms(residual.inverse, selective)).max())
    informed = share * selective.concentration > 1 - 1 / idle_quantile(
        y.shape[-1], _FALSE_USERS / codebook.size
    )
    return ChannelFit(selective, grid, whitening, informed)
