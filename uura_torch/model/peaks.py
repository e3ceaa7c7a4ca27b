"""The peak-to-average power of codewords' waveforms, and a limit on it."""

import torch
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.model.codebook import abs2
from uura_torch.model.grid import ResourceGrid

_OVERSAMPLING, _MOST_PASSES = 16, 400
_CLIP = 0.93
"""Filtering lets the peaks grow again, so they are clipped at this share of the limit."""


def _waveforms(words: Tensor, grid: ResourceGrid | None) -> Tensor:
    """``[N, n0]`` to ``[N, samples]``. Without a grid, the entries are the samples."""
    if grid is None:
        return words
    symbols = words.unflatten(1, (grid.num_symbols, grid.num_subcarriers))
    return torch.fft.ifft(symbols, _OVERSAMPLING * grid.num_subcarriers).flatten(1)


def _ratios(samples: Tensor) -> Tensor:
    power = abs2(samples)
    return power / power.mean(1, True)


def papr_db(matrix: Tensor, grid: ResourceGrid | None) -> Tensor:
    """That of each column of ``[n0, N]``, over its own sub-slot."""
    parts = matrix.mT.split(512)
    return torch.cat([10 * _ratios(_waveforms(part, grid)).amax(1).log10() for part in parts])


def peak_limited(matrix: Tensor, limit_db: float, grid: ResourceGrid | None) -> Tensor:
    """Unit columns near those of ``[n0, N]`` within the limit, by clipping and filtering."""
    words, limit = matrix.mT.clone(), 10 ** (limit_db / 10)
    for rows in torch.arange(len(words), device=words.device).split(512):
        for _ in range(_MOST_PASSES):
            samples = _waveforms(words[rows], grid)
            ratios = _ratios(samples)
            over = ratios.amax(1) > limit * (1 + 1e-6)
            if not len(rows := rows[over]):
                break
            samples = samples[over] * (_CLIP * limit / ratios[over]).clamp(max=1).sqrt()
            if grid is not None:
                symbols = torch.fft.fft(samples.unflatten(1, (grid.num_symbols, -1)))
                samples = symbols[..., : grid.num_subcarriers].flatten(1)
            words[rows] = samples
        else:
            raise InputError(
                f"clipping cannot bring {len(rows)} codeword(s) down to a peak-to-average power of "
                f"{limit_db:g} dB; raise codebook.papr_db"
            )
    return (words * abs2(words).sum(1, True).rsqrt()).mT
