"""Channels made of paths, and a frame sent over them sample by sample."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.simulation.sampling import Sampling
from uura_torch.simulation.scenario import Scenario

_OVERSAMPLING = 4
_MIN_FFT_SIZE = 64


class Paths(NamedTuple):
    """One drop of K users with P paths each."""

    at: Callable[[Sampling], Tensor]
    """The coefficients ``[L, T, P, K, M]`` at the ticks of a sampling, whole or not."""
    delays_s: Tensor
    """``[P, K]``."""
    loss_db: Tensor | None = None
    """``[K]``: path loss and shadowing, from a model that has its own."""

    def response(self, sampling: Sampling) -> Tensor:
        """The channel on each resource element, ``[L, T, F, K, M]``."""
        turns = sampling.delay_turns(self.delays_s)
        return torch.einsum("ltpkm,fpk->ltfkm", self.at(sampling), turns)

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Paths":
        """The same paths with ``change`` applied to their coefficients ``[..., K, M]``."""
        return self._replace(at=lambda sampling: change(self.at(sampling)))


def fft_size(num_subcarriers: int) -> int:
    """The samples in a symbol without its prefix."""
    return max(2 ** (_OVERSAMPLING * num_subcarriers - 1).bit_length(), _MIN_FFT_SIZE)


def _sent_earlier(values: Tensor, ticks: Tensor, back: int) -> Tensor:
    """What ``values [L, T, F, K]`` held ``back`` symbols before; zero where nothing was sent."""
    flat = ticks.flatten()
    source = torch.searchsorted(flat, flat - back)
    sent = flat[source] == flat - back
    return (values.flatten(0, 1)[source] * sent[:, None, None]).view_as(values)


def through_time(
    scenario: Scenario, paths: Paths, offsets_hz: Tensor, lateness_s: Tensor, symbols: Tensor
) -> Tensor:
    """What an OFDM receiver demodulates, ``[L, n0, M]``, of the users' ``symbols [L, n0, K]``.

    Each path delays the continuous waveform, so one that ends beyond the prefix brings the symbol
    before into the window. Paths and carriers go on turning within the window.
    """
    sampling, window_s = Sampling.of(scenario), 1 / scenario.subcarrier_spacing_hz
    tones, prefix_s = sampling.frequencies_hz, sampling.tick_s - window_s
    size = fft_size(len(tones))
    within = torch.arange(size).double() / size
    # A tick is the middle of a window. A parabola through its ends follows a path to -100 dB.
    x = 2 * within - 1 + 1 / size
    parabola = torch.stack([x * (x - 1) / 2, 1 - x * x, x * (x + 1) / 2]).to(symbols)
    half = window_s / 2 / sampling.tick_s
    nodes = [
        paths.at(sampling._replace(ticks=sampling.ticks.double() + h)) for h in (-half, 0, half)
    ]

    delays = paths.delays_s + lateness_s
    since = within[:, None, None] * window_s - delays
    back = ((-since - prefix_s) / sampling.tick_s).ceil().clamp(min=0).long()
    carrier = torch.exp(1j * math.pi * window_s * x[:, None] * offsets_hz)[:, None]
    waves = torch.exp(2j * math.pi * within[:, None] * window_s * tones)
    values = symbols.unflatten(1, (-1, len(tones)))
    turned = sampling.doppler_turns(offsets_hz)
    samples = symbols.new_zeros(*sampling.ticks.shape, size, scenario.num_antennas)
    for step in back.unique().tolist():
        sent = _sent_earlier(values, sampling.ticks, step) * turned[:, :, None]
        late, heard = sampling.delay_turns(delays - step * sampling.tick_s), back == step
        rows = heard.any(2).any(1).nonzero()[:, 0]
        for slot, own in enumerate(sent):
            arriving = (waves[rows] @ (own[:, :, None] * late).flatten(2)) * (heard * carrier)[
                rows
            ].flatten(1)
            for weight, node in zip(parabola, nodes, strict=True):
                samples[slot, :, rows] += weight[rows, None] * (arriving @ node[slot].flatten(1, 2))
    return (waves.mH @ samples / size).flatten(1, 2)
