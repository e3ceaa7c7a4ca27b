"""What a radio records: devices' own waveforms over their paths, in a longer stream of noise."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.model.waveform import Ofdm, encode
from uura_torch.simulation.channels import draw_drop
from uura_torch.simulation.draws import complex_normal
from uura_torch.simulation.impairments import draw_clocks
from uura_torch.simulation.power import budget_gains, draw_gains
from uura_torch.simulation.sampling import Sampling
from uura_torch.simulation.scenario import Scenario
from uura_torch.support.seeds import generator_for

_NOISE_BLOCK = 2**13


def arrival(
    scenario: Scenario, ofdm: Ofdm, bits: Tensor, offset_hz: float, generator: torch.Generator
) -> Tensor:
    """The messages ``bits [K, b]`` at the antennas, ``[N, M]``, over noise of variance 1.

    Each path delays the waveform, and keeps its coefficient for one symbol at a time. All carriers
    are off by ``offset_hz``, beside each one's own error.
    """
    gains, (_, paths) = draw_gains(scenario, generator), draw_drop(scenario, generator)
    if paths is None or len(ofdm.prefix) > 1 or ofdm.gap_symbols:
        raise InputError("a capture needs a channel made of paths, one prefix and no gaps")
    if paths.loss_db is not None:
        gains = budget_gains(scenario, paths.loss_db, generator)
    offsets_hz, lateness_s = draw_clocks(scenario, generator)
    codebook, period = scenario.make_codebook(), ofdm.fft_size + ofdm.prefix[0]
    sent = torch.stack([encode(row, codebook, ofdm) for row in bits])
    # A further symbol holds what arrives late.
    sent = torch.nn.functional.pad(sent * (gains / codebook.length).sqrt()[:, None], (0, period))
    times = torch.arange(sent.shape[1]).double() / ofdm.sample_rate_hz
    spectra = torch.fft.fft(
        sent * torch.exp(2j * math.pi * (offsets_hz + offset_hz)[:, None] * times)
    )
    frequencies = torch.fft.fftfreq(len(times), 1 / ofdm.sample_rate_hz).double()
    coefficients = paths.at(Sampling.of(scenario)).flatten(0, 1)
    coefficients = torch.cat([coefficients, coefficients[-1:]]).to(spectra)
    heard = spectra.new_zeros(len(coefficients), period, scenario.num_antennas)
    for delays, own in zip(paths.delays_s + lateness_s, coefficients.unbind(1), strict=True):
        delayed = torch.fft.ifft(spectra * torch.exp(-2j * math.pi * delays[:, None] * frequencies))
        heard += delayed.T.reshape(len(own), period, -1) @ own
    return heard.flatten(0, 1).to(torch.complex64)


@dataclass(frozen=True)
class Capture:
    """A recording of any length that is made as it is read, and always reads the same."""

    length: int
    num_antennas: int
    frames: Mapping[int, Tensor]
    """What arrives, by its first sample."""
    seed: int = 0
    tone: tuple[float, float] = (0.0, 0.0)
    """The amplitude of a steady tone from one direction, and its cycles per sample."""

    def _generator(self, index: int) -> torch.Generator:
        """Apart from the streams of small seeds, which draw the frames."""
        return generator_for("test", 2**40 + self.seed, index)

    def read(self, start: int, count: int) -> np.ndarray:
        """``[count, M]``."""
        blocks = range(start // _NOISE_BLOCK, (start + count - 1) // _NOISE_BLOCK + 1)
        shape = _NOISE_BLOCK, self.num_antennas
        noise = [
            torch.randn(shape, dtype=torch.complex64, generator=self._generator(n + 1))
            for n in blocks
        ]
        samples = torch.cat(noise)[start % _NOISE_BLOCK :][:count]
        if self.tone[0]:
            direction = complex_normal(self._generator(0), self.num_antennas)
            wave = torch.exp(
                2j * math.pi * self.tone[1] * torch.arange(start, start + count).double()
            )
            samples += (self.tone[0] * wave).to(samples)[:, None] * direction.to(samples)
        for first, frame in self.frames.items():
            low, high = max(first, start), min(first + len(frame), start + count)
            if low < high:
                samples[low - start : high - start] += frame[low - first : high - first]
        return samples.numpy()
