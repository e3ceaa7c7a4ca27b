"""Where a recording is loud, in time and frequency, whatever it holds."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.frontend.radio import Radio
from uura_torch.model.codebook import abs2

_BLOCKS, _STRETCHES = 32, 32
"""The symbols that one level averages, and the levels that are read at once."""
_FINER = 8
_MAX_ANTENNAS = 8
_DEVIATIONS = 8.0


class Loudest(NamedTuple):
    """The loudest band as wide as the grid."""

    place: int
    first_subcarrier: int
    on_the_grid: bool
    """Whether the grid's own subcarriers stand out there too."""
    contrast: float
    """Their power over that beside them."""


def _levels(samples: Tensor, size: int) -> Tensor:
    """``[stretches, size]``: the power on each subcarrier. A long taper keeps a tone narrow."""
    long = _FINER * size
    blocks = samples[: len(samples) // long * long].view(-1, long, samples.shape[1])
    spectra = torch.fft.fft(blocks.to(torch.complex128) * torch.hann_window(long)[:, None], dim=1)
    power = abs2(spectra).mean(2).roll(_FINER // 2, 1).unflatten(1, (size, _FINER)).mean(2)
    return power.unfold(0, min(_BLOCKS // _FINER, len(power)), _BLOCKS // _FINER).mean(2)


def loudest(radio: Radio, first: int, last: int) -> Loudest | None:
    """The band between two places that stands out most from those beside it, if any does."""
    size, width = radio.ofdm.fft_size, radio.ofdm.grid.num_subcarriers
    length, best, found = size * _BLOCKS * _STRETCHES, 0.0, None
    for start in range(first, last, radio.recorded(length)):
        if (count := min(length, radio.available(start) - radio.available(last))) < _FINER * size:
            break
        samples = radio.read(start, count)[:, :_MAX_ANTENNAS]
        levels = _levels(samples, size)
        bands = torch.cat([levels, levels[:, : width - 1]], 1).unfold(1, width, 1)
        # A median overlooks tones, but only the mean says where a band begins.
        typical, averaged = bands.median(2).values, samples.shape[1] * min(_BLOCKS, count // size)
        beside = torch.maximum(typical.roll(width + 2, 1), typical.roll(-width - 2, 1))
        loud = typical > beside * (1 + _DEVIATIONS * math.sqrt(3 / (averaged * width))) ** 2
        power = bands.clamp(max=4 * typical[..., None]).mean(2) * loud
        if power.max() > best:
            best, (row, lowest) = float(power.max()), divmod(int(power.argmax()), size)
            place = start + radio.recorded(row * _BLOCKS * size)
            on_the_grid = bool(loud[row, radio.ofdm.first_subcarrier % size])
            contrast = float((typical / beside)[row, radio.ofdm.first_subcarrier % size])
            found = Loudest(place, (lowest + size // 2) % size - size // 2, on_the_grid, contrast)
    return found
