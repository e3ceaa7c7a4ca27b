"""A learned forecast of each beam, for arrays whose antennas are in some regular order.

Multipath is sparse in angle, and each angle turns at its own Doppler shift. One small network runs
on every beam. It sees only ratios and gives only mixing weights, so it takes any gain and any M.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor, nn

from uura_torch.layers.forecast import edge_taper, to_beams
from uura_torch.model.codebook import abs2

MOST_BEAMS = 128
_WIDTHS = (0.7, 2.0)
"""The standard deviations, in beams, of the windows that smooth a spectrum."""
_FEATURES, _HIDDEN = 17, 24
_DEPTH = 1e-6


@lru_cache(maxsize=16)
def _tables(count: int, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    with torch.inference_mode(False):
        lags = (torch.arange(count)[:, None] - torch.arange(count)) % count
        distance = torch.minimum(lags, count - lags).float()
        # Denormal numbers would slow every product.
        windows = [(-((distance / width) ** 2) / 2).softmax(0).clamp(min=1e-9) for width in _WIDTHS]
        return edge_taper(count).to(device, dtype), torch.cat(windows, 1).to(device, dtype)


def beams_of(values: Tensor) -> Tensor:
    """``[..., M]`` to at most ``MOST_BEAMS`` beams, under a taper that keeps sidelobes low."""
    values = values[..., :MOST_BEAMS]
    return to_beams(values, _tables(values.shape[-1], values.device, values.real.dtype)[0])


def smoothed(spectra: Tensor) -> tuple[Tensor, ...]:
    """Real ``[..., B]`` under a narrow window and a wide one."""
    return (spectra @ _tables(spectra.shape[-1], spectra.device, spectra.dtype)[1]).chunk(2, -1)


class BeamHistory(NamedTuple):
    """What a side of a cut has seen of each beam, ``[..., B]``."""

    features: Tensor
    """``[..., B, F]``; the first is ln of a first guess of the variance, over ``level``."""
    candidates: Tensor
    """``[..., B, 3]``: forecasts to mix."""
    level: Tensor
    """``[..., 1]``."""


def beam_history(
    power: Tensor,
    beyond: Tensor,
    turn: Tensor,
    noise: Tensor,
    latest: Tensor,
    forecast: Tensor,
    facts: Tensor,
) -> BeamHistory:
    """From a side's mean ``power`` and ``turn`` between sub-slots, and its ``latest`` channel.

    ``beyond`` is the mean power in all of its track but the sub-slot to be predicted, and
    ``forecast`` is the smoother's. ``facts [..., 4]`` hold for all beams.
    """
    level = power.mean(-1, True) + 1e-12
    narrow, wide = smoothed(beyond)
    near = smoothed(power)[0]
    rho = torch.complex(smoothed(turn.real)[0], smoothed(turn.imag)[0]) / (near + _DEPTH * level)
    common = turn.mean(-1, True) / level
    logs = torch.stack([narrow, wide, beyond, near, noise, abs2(latest), abs2(forecast)], -1)
    logs = (logs / level[..., None] + _DEPTH).log()
    edges = torch.stack(smoothed(logs[..., 2]), -1)
    flatness = logs[..., 0].mean(-1, True)
    plain = [abs2(rho), (rho * common.conj()).real, abs2(common), flatness]
    rest = torch.stack(torch.broadcast_tensors(*plain), -1).clamp(-4, 2)
    features = torch.cat([logs / 3, edges / 3, rest, facts[..., None, :].expand_as(rest)], -1)
    return BeamHistory(features, torch.stack([forecast, latest * rho, latest * common], -1), level)


class BeamForecaster(nn.Module):
    """From a side's history to the mean and the variance of its next snapshot, beam by beam."""

    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Linear(_FEATURES, _HIDDEN), nn.ReLU(), nn.Linear(_HIDDEN, _HIDDEN), nn.ReLU()
        )
        self.output = nn.Linear(_HIDDEN, 4)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, history: BeamHistory) -> tuple[Tensor, Tensor]:
        """The mean and the variance, noise included, ``[..., B]`` each."""
        found = self.output(self.net(history.features.to(self.output.weight)))
        first, second, third = history.candidates.unbind(-1)
        mean = first * (0.5 + found[..., 0]) + second * found[..., 1] + third * found[..., 2]
        log_variance = 3 * history.features[..., 0] + 2 * found[..., 3]
        return mean, log_variance.clamp(-14, 8).exp() * history.level

    def loss(self, history: BeamHistory, following: Tensor) -> Tensor:
        """The negative log-likelihood of each beam of the true next snapshots, with heavy tails."""
        mean, variance = self(history)
        misfit = abs2(following - mean) / variance
        return ((variance / history.level).log() + 9 * (misfit / 8).log1p()).sum() / max(
            mean.numel(), 1
        )
