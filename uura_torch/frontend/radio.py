"""A recording as the layout wants it: at its rate, with I and Q in order, and without DC."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.io.formats.samples import mended
from uura_torch.model.codebook import abs2
from uura_torch.model.waveform import Ofdm
from uura_torch.support.checks import as_tensor

_MAX_RATIO = 256
_MAX_DENOMINATOR = 10_000
_KAISER = ("kaiser", 8.0)
"""About 80 dB against aliases."""
_FILTER_REACH = 10
"""SciPy's filter reaches this many samples of the lower rate to either side."""
_DC_ODDS = 12.0
"""A mean with this many times its own variance in power is no accident."""


class Source(Protocol):
    """Samples by antennas, of which any part can be read."""

    @property
    def length(self) -> int: ...

    def read(self, start: int, count: int) -> np.ndarray: ...


def rate_ratio(recorded_hz: float, ofdm: Ofdm) -> Fraction:
    """Samples of the layout for each recorded one."""
    ratio = ofdm.sample_rate_hz / recorded_hz
    if not 1 / _MAX_RATIO <= ratio <= _MAX_RATIO:
        raise InputError(
            f"the sample rate of {recorded_hz:g} Hz is over {_MAX_RATIO} times from the layout's "
            f"{ofdm.sample_rate_hz:g} Hz (--fft-size times --spacing-hz); see --sample-rate"
        )
    lower = Fraction(min(ratio, 1 / ratio)).limit_denominator(_MAX_DENOMINATOR)
    return lower if ratio < 1 else 1 / lower


def dc_offset(samples: Tensor, first: int, ofdm: Ofdm) -> Tensor | None:
    """Each antenna's DC offset, if it stands out. A symbol's body begins at ``first``.

    Quiet symbols weigh most. The all-zero message has a mean on all of its subcarriers, not on the
    carrier's alone, so the carrier is held against its two neighbours.
    """
    size = ofdm.fft_size
    period = size + min(ofdm.prefix)
    if size < 3 or len(samples) < 9 * period:
        return None
    tones = torch.exp(
        -2j * math.pi / size * torch.arange(size).double()[:, None] * torch.arange(-1, 2)
    )
    bins = samples[first % period :].unfold(0, size, period).to(tones.dtype) @ tones / size
    spread = abs2(bins).mean(1)
    spread[:, 1] = abs2(bins[..., 1].diff(dim=0, append=bins[-2:-1, :, 1])).mean(1) / 2
    power = torch.nn.functional.max_pool1d(spread.amax(1)[None], 9, 1, 4)[0]
    weights = 1 / (power + 1e-14 * abs2(bins).max() + 1e-300)
    means = (bins * (weights / weights.sum())[:, None, None]).sum(0)
    below, carrier, above = abs2(means).mean(0)
    stands_out = carrier > max(_DC_ODDS / weights.sum(), 4 * below, 4 * above)
    return means[:, 1] if stands_out else None


@dataclass(frozen=True)
class Radio:
    """Places count the recording's own samples, and lengths those of the layout."""

    source: Source
    ofdm: Ofdm
    ratio: Fraction = Fraction(1)
    swap_iq: bool = False

    def recorded(self, count: float) -> int:
        """How many recorded samples last as long as ``count`` of the layout."""
        return round(count / self.ratio)

    def available(self, start: int) -> int:
        """How many samples of the layout follow the place ``start``."""
        return math.ceil((self.source.length - start) * self.ratio)

    def _padded(self, start: int, count: int) -> np.ndarray:
        low, high = max(start, 0), min(start + count, self.source.length)
        samples = mended(self.source.read(low, high - low))[0]
        if self.swap_iq:
            samples = 1j * samples.conj()
        missing = low - start, start + count - high
        return np.pad(samples, (missing, (0, 0))) if any(missing) else samples

    def read(self, start: int, count: int, before: int = 0) -> Tensor:
        """``[before + count, M]``, with sample ``before`` at ``start``, and zeros off the ends."""
        if self.ratio == 1:
            return as_tensor("y", self._padded(start - before, before + count))
        from scipy.signal import resample_poly

        up, down = self.ratio.as_integer_ratio()
        reach = math.ceil(_FILTER_REACH * max(1, up / down))
        lead = math.ceil((before + reach) / up)
        samples = self._padded(start - lead * down, lead * down + self.recorded(count + reach))
        samples = resample_poly(samples * (1 + 0j), up, down, window=_KAISER)
        # White noise keeps its variance on a resource element.
        samples = samples[lead * up - before : lead * up + count] / math.sqrt(self.ratio)
        return as_tensor("y", samples)

    def demodulate(self, start: int, num_slots: int, offset_hz: float, early: int = 0) -> Tensor:
        """The frame at ``start``, ``[L, n0, M]``, from windows that open ``early`` samples sooner.

        An early window also holds the users who arrive before ``start``.
        """
        ofdm, needed = self.ofdm, self.ofdm.num_samples(num_slots)
        before = min(needed, math.floor(start * self.ratio))
        count, lead = min(2 * needed, self.available(start)), max(before, early)
        samples = self.read(start, max(count, needed), lead)
        dc = dc_offset(samples[lead - before : lead + count], before + ofdm.prefix[0], ofdm)
        samples = samples[lead - early :][:needed] * (1 + 0j)
        if dc is not None:
            samples = samples - dc.to(samples)
        if offset_hz:
            cycles = torch.arange(needed).double() * (offset_hz / ofdm.sample_rate_hz)
            samples = samples * torch.exp(-2j * math.pi * cycles).to(samples)[:, None]
        y = ofdm.demodulate(samples, num_slots)
        if early:
            subcarriers = (
                ofdm.first_subcarrier + torch.arange(ofdm.grid.size) % ofdm.grid.num_subcarriers
            )
            y = (
                y
                * torch.exp(2j * math.pi * early / ofdm.fft_size * subcarriers.double()).to(y)[
                    :, None
                ]
            )
        return y
