"""Estimating the noise variance of a frame that comes without one."""

import math
from typing import Any

import torch
from torch import Tensor

from uura_torch.detectors.counting import idle_quantile, significance
from uura_torch.detectors.ml import MLDetector
from uura_torch.detectors.spectrum import fit_channels
from uura_torch.errors import InputError
from uura_torch.maths.likelihood import observe_normalised
from uura_torch.model.codebook import Codebook, abs2
from uura_torch.model.grid import ResourceGrid
from uura_torch.model.slot_codebooks import SlotCodebooks
from uura_torch.support.notices import collect

_MAX_ROUNDS = 60
_MAX_SLOTS = 4
# At least this many noise samples, for a standard error of 10%, in this share of the dimensions.
_MIN_SAMPLES = 100
_MIN_FREE_SHARE = 0.1
# Assuming less noise than is left over lets the next users stand out.
_UNDERSHOOT = 0.6
# A false codeword takes a little noise away; a missed one adds a whole user.
_FALSE_ALARMS = 20.0
_SETTLED_ON_GRID = 0.8
# The damping of a direction 20 dB over the others.
_FAR_OUT = 0.9
_RESOLVABLE = 1e-12


def _refusal(reason: str) -> InputError:
    return InputError(f"noise_var is missing and cannot be estimated: {reason}; pass --noise-var")


def _leftover(y: Tensor, codebook: Codebook, guess: float) -> tuple[float, int]:
    """Energy and number of samples of ``y [n0, M]`` outside the span of the detected codewords."""
    observation = observe_normalised(y / math.sqrt(guess), codebook)
    level = idle_quantile(y.shape[-1], min(_FALSE_ALARMS / codebook.size, 0.005))
    active = (significance(MLDetector()(observation), observation) > level).nonzero()[:, 0]
    if len(active) > (1 - _MIN_FREE_SHARE) * codebook.length:
        raise _refusal(
            f"about {len(active)} users leave too few of the {codebook.length} dimensions to noise"
        )
    basis = torch.linalg.qr(codebook.columns(active)).Q
    return float(abs2(y - basis @ (basis.mH @ y)).sum()), (codebook.length - len(active)) * y.shape[
        -1
    ]


def _fitted_level(
    y: Tensor, codebook: Codebook, grid: ResourceGrid, guess: float
) -> tuple[float, bool]:
    """On a grid the users' weaker modes fill the free dimensions, so the likelihood decides.

    Also says whether something that is no codeword stands far out of that noise.
    """
    whitening = fit_channels(y / math.sqrt(guess), codebook, grid).whitening
    foreign = whitening.damping is not None and bool((whitening.damping > _FAR_OUT).any())
    return guess * whitening.level, foreign


def estimate_noise_var(y: Any, codebook: Any, grid: ResourceGrid | None = None) -> float:
    """The power left beside the active codewords, found by detecting at ever lower noise.

    Users too weak to detect count as noise. ``y`` is ``[L, n0, M]``; its first sub-slots are used.
    """
    codebooks = codebook if isinstance(codebook, SlotCodebooks) else SlotCodebooks(codebook)
    slots = [(slot.to(torch.complex128), codebooks[n]) for n, slot in enumerate(y[:_MAX_SLOTS])]
    power = estimate = float(abs2(torch.cat([slot for slot, _ in slots])).mean())
    loudest, counts = max(slots, key=lambda pair: float(abs2(pair[0]).mean())), (0,)
    with collect():
        for _ in range(_MAX_ROUNDS):
            if not estimate > _RESOLVABLE * power:
                raise _refusal("y holds no measurable noise")
            if grid is not None:
                before, (estimate, foreign) = estimate, _fitted_level(*loudest, grid, estimate)
                # Below this, what loud users leak would be fitted by false ones, without end.
                if estimate > _SETTLED_ON_GRID * before or (foreign and before < power):
                    return estimate
                continue
            energies, counts = zip(
                *(_leftover(*s, _UNDERSHOOT * estimate) for s in slots), strict=True
            )
            estimate, before = sum(energies) / sum(counts), estimate
            if estimate > 0.99 * before:
                break
    if sum(counts) < _MIN_SAMPLES:
        raise _refusal(f"y has only {sum(counts)} samples free of users")
    return estimate
