"""A learned forecast of each beam, for arrays whose antennas are in some regular order.

Multipath is sparse in angle, and each angle has its own Doppler shift. One small network runs
on every beam. It sees only ratios and gives only mixing weights, so it takes any gain and any M.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor, nn

from uura_torch.forecasting.forecast import edge_taper, to_beams
from uura_torch.model.codebook import abs2
from uura_torch.network import thresholds

_FEATURES = 17
"""Of a beam, as :func:`beam_history` makes them."""


@lru_cache(maxsize=16)
def _tables(count: int, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The taper ``[B]``, and the two smoothing windows, ``[2, B, B]``."""
    with torch.inference_mode(False):
        lags = (torch.arange(count)[:, None] - torch.arange(count)) % count
        distance = torch.minimum(lags, count - lags).float()
        # Denormal numbers would slow every product.
        windows = [
            (-((distance / width) ** 2) / 2).softmax(0).clamp(min=1e-9)
            for width in thresholds.BEAM_SMOOTHING
        ]
        return edge_taper(count).to(device, dtype), torch.stack(windows).to(device, dtype)


def beams_of(values: Tensor) -> Tensor:
    """``[..., M]`` to at most ``MOST_BEAMS`` beams, under a taper that keeps sidelobes low."""
    values = values[..., : thresholds.MOST_BEAMS]
    return to_beams(values, _tables(values.shape[-1], values.device, values.real.dtype)[0])


def smoothed(spectra: Tensor, wide: bool = False) -> Tensor:
    """Real ``spectra [..., B]``, smoothed over the beams by a narrow or a ``wide`` window."""
    windows = _tables(spectra.shape[-1], spectra.device, spectra.dtype)[1]
    return spectra.contiguous() @ windows[int(wide)]


class BeamHistory(NamedTuple):
    """What a side of a cut has seen of each beam, ``[..., B]``."""

    features: Tensor
    """``[..., B, F]``; the first is ln of a first guess of the variance, over ``level``."""
    candidates: Tensor
    """``[..., B, 3]``: forecasts to mix."""
    level: Tensor
    """``[..., 1]``: the side's mean power over all beams."""


def beam_history(
    power: Tensor,
    beyond: Tensor,
    step: Tensor,
    noise: Tensor,
    latest: Tensor,
    forecast: Tensor,
    facts: Tensor,
) -> BeamHistory:
    """The forecaster's input for some sides. All arguments are ``[..., B]``, one entry a beam.

    ``power`` is a side's mean power, ``step`` its mean product of a snapshot with the conjugate of
    the one before, ``noise`` its mean noise, and ``latest`` its filtered channel at the cut.
    ``beyond`` is the mean power in all of its track but the sub-slot to be predicted, and
    ``forecast`` is the smoother's. ``facts [..., 4]`` hold for all beams.
    """
    level = power.mean(-1, True) + 1e-12
    narrow, wide, near = smoothed(beyond), smoothed(beyond, wide=True), smoothed(power)
    reference = near + thresholds.LEAST_BEAM_POWER * level
    rho = torch.complex(*(smoothed(part) / reference for part in (step.real, step.imag)))
    common = step.mean(-1, True) / level
    # Each feature lies in memory as a whole, where every operation on it is several times faster.
    logs = torch.stack([narrow, wide, beyond, near, noise, abs2(latest), abs2(forecast)])
    logs = (logs / level + thresholds.LEAST_BEAM_POWER).log() / 3
    flatness = 3 * logs[0].mean(-1, True)
    plain = [abs2(rho), (rho * common.conj()).real, abs2(common), flatness]
    edges = smoothed(logs[2]), smoothed(logs[2], wide=True)
    rest = [*edges, *(x.clamp(-4, 2) for x in plain), *facts.split(1, -1)]
    features = torch.stack(torch.broadcast_tensors(*logs, *rest))
    candidates = torch.stack([forecast, latest * rho, latest * common])
    return BeamHistory(features.movedim(0, -1), candidates.movedim(0, -1), level)


class BeamForecaster(nn.Module):
    """From a side's history to the mean and the variance of its next snapshot, beam by beam."""

    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Linear(_FEATURES, thresholds.BEAM_NETWORK_WIDTH),
            nn.ReLU(inplace=True),
            nn.Linear(thresholds.BEAM_NETWORK_WIDTH, thresholds.BEAM_NETWORK_WIDTH),
            nn.ReLU(inplace=True),
        )
        self.output = nn.Linear(thresholds.BEAM_NETWORK_WIDTH, 4)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, history: BeamHistory) -> tuple[Tensor, Tensor]:
        """The mean and the variance, noise included, ``[..., B]`` each."""
        by_beam = history.features.flatten(0, -2).to(self.output.weight)
        outputs = self.output(self.net(by_beam)).view(*history.features.shape[:-1], 4)
        first, second, third = history.candidates.unbind(-1)
        mean = first * (0.5 + outputs[..., 0]) + second * outputs[..., 1] + third * outputs[..., 2]
        log_variance = 3 * history.features[..., 0] + 2 * outputs[..., 3]
        return mean, log_variance.clamp(-14, 8).exp() * history.level

    def loss(self, history: BeamHistory, following: Tensor) -> Tensor:
        """The negative log-likelihood of each beam of the true next snapshots, with heavy tails."""
        mean, variance = self(history)
        misfit = abs2(following - mean) / variance
        return ((variance / history.level).log() + 9 * (misfit / 8).log1p()).sum() / max(
            mean.numel(), 1
        )
