"""The learned model of how a user's channel goes on from one sub-slot to the next.

Real channels are sparse in angle, and each angle turns at its own Doppler shift. A small recurrent
cell runs on every beam with shared weights, so it takes any number of antennas. It sees only
ratios and phase differences, so it takes any gain. It never outputs a channel, only the weights
with which to mix what was measured.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from uura_torch.errors import InputError
from uura_torch.forecasting.forecast import Forecast
from uura_torch.layers.custom import CHANNEL_MODEL, Custom
from uura_torch.model.codebook import abs2
from uura_torch.support.checks import as_count

# The running sums forget at this rate, so that a long frame looks like the end of a short one.
_MEMORY = 0.85
# Standard deviations, in beams, of the windows over which spectra are smoothed.
_WINDOWS = (0.8, 2.0, 4.5)
# Nothing is resolved further below a user's mean power than this.
_DEPTH = 1e-5
_TINY = 1e-12
_LOG_SCALE = 0.3
_NUM_SPECTRA = 2 * len(_WINDOWS) + 3
_CELL_FEATURES, _CELL_MIXES = 27, 6
_FUSION_FEATURES, _FUSION_MIXES = 25, 6


@dataclass(frozen=True)
class ChannelArchitecture:
    """The size of the learned channel model."""

    width: int = 24

    def __post_init__(self) -> None:
        as_count("channel_model.width", self.width, 1, 1024)


class ChannelModel(nn.Module):
    """What a receiver needs of a channel model. Every tensor has one row per user.

    A memory is a named tuple of tensors. The same model also runs backwards in time.
    """

    def start(self, beams: Tensor) -> Any:
        """The memory of users of whom nothing is known; ``beams [K, M]`` gives shape and type."""
        raise NotImplementedError

    def forward(self, memory: Any, beams: Tensor, noise: Tensor, trust: Tensor) -> Any:
        """The memory after a snapshot ``beams [K, M]`` with noise variance ``noise [K]``.

        ``trust [K]`` is the probability that it is the user's own; at 0 there is no snapshot.
        """
        raise NotImplementedError

    def predict(self, past: Any, future: Any = None) -> Forecast:
        """The sub-slot after ``past``. ``future`` is a memory of the later ones, run backwards."""
        raise NotImplementedError


class BeamMemory(NamedTuple):
    """Running sums per beam, ``[K, M]``, or per user, ``[K, 1]``."""

    hidden: Tensor
    estimate: Tensor
    """The last channel, denoised."""
    turn: Tensor
    """The sum of x·conj(the estimate before), and of their mean energy."""
    turn_weight: Tensor
    power: Tensor
    surprise: Tensor
    """The sum of |x - its forecast|²."""
    noise: Tensor
    count: Tensor  # type: ignore[assignment]
    forecast: Forecast


@lru_cache(maxsize=32)
def _windows(size: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):
        lags = (torch.arange(size)[:, None] - torch.arange(size)) % size
        distance = torch.minimum(lags, size - lags).double()
        kernels = [(-((distance / width) ** 2) / 2).softmax(0) for width in _WINDOWS]
        # Denormal numbers would slow every product.
        return torch.cat(kernels, 1).clamp(min=1e-9).to(device, dtype)


def _smoothed(values: Tensor) -> tuple[Tensor, ...]:
    """Real ``[K, M]`` under each window."""
    size = values.shape[-1]
    return (values @ _windows(size, values.device, values.dtype)).split(size, -1)


def _with_neighbours(values: Tensor) -> Tensor:
    return values + (values.roll(1, 1) + values.roll(-1, 1)) / 2


def _phasor(values: Tensor) -> Tensor:
    """The phase of a correlation, fading to zero where there is hardly any."""
    return values * (abs2(values) + 1e-2).rsqrt()


def _log_spectra(power: Tensor, noise: Tensor, further: Tensor, level: Tensor) -> Tensor:
    """ln of several estimates of each beam's variance, over ``level``: ``[K, M, 9]``."""
    # Smoothing the logarithm keeps the steep edges of a spectrum, which a plain mean would blur.
    geometric = [x.exp() for x in _smoothed((power + _DEPTH * level).log())]
    plain = [power, *_smoothed(power), power.mean(-1, True).expand_as(power)]
    estimates = torch.stack([*plain, *geometric], -1)
    excess = (estimates - noise[..., None]).relu() + noise[..., None] / 8
    return (torch.cat([excess, further[..., None]], -1) / level[..., None] + _DEPTH).log()


def _features(log_spectra: Tensor, ratios: list[Tensor], plain: list[Tensor]) -> Tensor:
    shape = log_spectra.shape[:2]
    logs = (torch.stack([ratio.expand(shape) for ratio in ratios], -1) + _DEPTH).log()
    parts = [part for x in plain for part in ((x.real, x.imag) if x.is_complex() else (x,))]
    rest = torch.stack([part.expand(shape) for part in parts], -1)
    return torch.cat([log_spectra * _LOG_SCALE, logs * _LOG_SCALE, rest], -1)


class _Head(nn.Module):
    """From each beam's features, its neighbours' and all beams' to the numbers of a forecast."""

    def __init__(self, width: int, num_mixes: int) -> None:
        super().__init__()
        self.num_mixes = num_mixes
        self.local, self.pooled = nn.Linear(2 * width, width), nn.Linear(2 * width, width)
        self.output = nn.Linear(width, 2 * num_mixes + _NUM_SPECTRA + 2)

    def forward(
        self, hidden: Tensor, share: Tensor, log_spectra: Tensor, level: Tensor
    ) -> tuple[tuple[Tensor, ...], Tensor, Tensor]:
        """The complex mixing weights, the variance and the degrees of freedom."""
        pooled = torch.cat([hidden.mean(1, True), share[:, None] @ hidden], -1)
        beside = (hidden.roll(1, 1) + hidden.roll(-1, 1)) / 2
        inner = (self.local(torch.cat([hidden, beside], -1)) + self.pooled(pooled)).relu()
        output = self.output(inner).movedim(-1, 0).contiguous()
        real, imag, choice, (offset, freedom) = output.split(
            [self.num_mixes] * 2 + [_NUM_SPECTRA, 2]
        )
        log_variance = (choice.softmax(0) * log_spectra.movedim(-1, 0)).sum(0) + 2 * offset - 1
        variance = (log_variance.clamp(max=8).exp() + _DEPTH) * level
        return (
            torch.complex(real, imag).unbind(0),
            variance,
            1.5 + (freedom + 1.5).clamp(max=7).exp(),
        )


class BeamChannelModel(ChannelModel):
    """The shipped kind of channel model, of about 11,000 weights at the default width."""

    def __init__(self, architecture: ChannelArchitecture) -> None:
        super().__init__()
        self.architecture, width = architecture, architecture.width
        # Building the layers draws their weights from torch's global generator.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            self.embed = nn.Linear(_CELL_FEATURES, width)
            self.recur = nn.Linear(2 * width, 2 * width)
            self.head = _Head(width, _CELL_MIXES)
            self.embed_both = nn.Linear(_FUSION_FEATURES + 2 * width, width)
            self.head_both = _Head(width, _FUSION_MIXES)
        with torch.no_grad():
            for head in (self.head, self.head_both):
                head.output.weight.mul_(0.1)
                head.output.bias.zero_()

    def start(self, beams: Tensor) -> BeamMemory:
        zeros, real = torch.zeros_like(beams), torch.zeros_like(beams.real)
        hidden = real.new_zeros(*real.shape, self.architecture.width)
        forecast = Forecast(zeros, real + _TINY, zeros, real + 1)
        return BeamMemory(
            hidden, zeros, zeros, real, real, real, real[:, :1], real[:, :1], forecast
        )

    def forward(
        self, memory: BeamMemory, beams: Tensor, noise: Tensor, trust: Tensor
    ) -> BeamMemory:
        noise, trust = noise[:, None], trust[:, None]
        mean, variance, factor, _ = memory.forecast
        before, stepped = memory.estimate, trust * memory.count.clamp(max=1)
        energy, expected, error = abs2(beams), abs2(mean), abs2(beams - mean)
        count = _MEMORY * memory.count + trust
        power = _MEMORY * memory.power + trust * energy
        noises = _MEMORY * memory.noise + trust * noise
        surprise = _MEMORY * memory.surprise + stepped * error
        turn = _MEMORY * memory.turn + trust * beams * before.conj()
        turn_weight = _MEMORY * memory.turn_weight + stepped * (energy + abs2(before)) / 2

        each = (count + _TINY).reciprocal()
        level = power.mean(-1, True) * each + _TINY
        log_spectra = _log_spectra(
            power * each, noises * each, _with_neighbours(surprise) * each / 2, level
        )
        floor = _DEPTH * level
        common = turn.mean(-1, True) / (turn_weight.mean(-1, True) + floor)
        own = turn / (turn_weight + noises + floor)
        local = _with_neighbours(turn) / (_with_neighbours(turn_weight) + noises + floor)
        inner, together = trust * beams * mean.conj(), (energy + expected) / 2 + floor
        overall = inner.mean(-1, True)
        unturn = _phasor(common).conj()
        ratios = [trust * energy, noise, variance, expected]
        plain = [
            inner / (together + noise),
            overall / together.mean(-1, True),
            own * unturn,
            local * unturn,
            common.real,
            abs2(common),
            trust,
            count.clamp(max=5) / 3,
            stepped * (error / (variance + abs2(factor) + noise + floor)).log1p(),
            level.new_tensor(min(max(math.log(beams.shape[-1] / 32), -1), 1)),
        ]
        features = _features(log_spectra, [(x / level).clamp(max=1e3) for x in ratios], plain)
        embedded = self.embed(features).relu()
        keep, fresh = self.recur(torch.cat([embedded, memory.hidden], -1)).chunk(2, -1)
        hidden = torch.lerp(fresh.tanh(), memory.hidden, keep.sigmoid())

        share = power / (power.sum(-1, True) + _TINY)
        mixes, variance, freedom = self.head(hidden + embedded, share, log_spectra, level)
        gates, by_own, by_local, by_common, by_before, spread = mixes
        # Correct the forecast first as a whole and then beam by beam, as a Kalman filter would.
        whole = overall / (expected.mean(-1, True) + level / 100) - trust
        adjusted = mean * (1 + gates.imag.sigmoid() * whole)
        prior = (memory.forecast.variance / noise + _DEPTH).log() * memory.count.clamp(max=1)
        prior = prior + (log_spectra[..., 1] + (level / noise).log()) * (1 - memory.count).relu()
        estimate = adjusted + trust * (2 * gates.real + prior).sigmoid() * (beams - adjusted)
        heading = _phasor(local + common)
        # With no step seen yet, the first weight acts on the estimate as it is.
        onward = by_own * (own + 1 - abs2(heading)) + by_local * local + (1 + by_common) * common
        forecast = Forecast(
            onward * estimate + by_before * heading.square() * before,
            variance,
            (0.3 + spread) * estimate,
            freedom,
        )
        return BeamMemory(
            hidden, estimate, turn, turn_weight, power, surprise, noises, count, forecast
        )

    def predict(self, past: BeamMemory, future: BeamMemory | None = None) -> Forecast:
        if future is None:
            return past.forecast
        sides = past, future
        each = (past.count + future.count + _TINY).reciprocal()
        power, noise = (past.power + future.power) * each, (past.noise + future.noise) * each
        level = power.mean(-1, True) + _TINY
        floor = _DEPTH * level
        # A side that has seen nothing knows no more than the spectrum.
        doubts = [
            side.forecast.variance
            + abs2(side.forecast.factor)
            + 30 * level * (1 - 2 * side.count).relu()
            for side in sides
        ]
        weight = doubts[1] / (doubts[0] + doubts[1])
        log_spectra = _log_spectra(power, noise, weight * doubts[0], level)
        turn, turn_weight = past.turn + future.turn.conj(), past.turn_weight + future.turn_weight
        common = turn.mean(-1, True) / (turn_weight.mean(-1, True) + floor)
        heading = _phasor(
            common + _with_neighbours(turn) / (_with_neighbours(turn_weight) + noise + floor)
        )
        carried = past.estimate * heading, future.estimate * heading.conj()
        means = past.forecast.mean, future.forecast.mean
        plain = [past.count.clamp(max=5) / 3, future.count.clamp(max=5) / 3, abs2(common)]
        for first, second in (means, carried):
            inner, together = first * second.conj(), (abs2(first) + abs2(second)) / 2 + floor
            plain += [inner / (together + noise), inner.mean(-1, True) / together.mean(-1, True)]
        ratios = [*doubts, *map(abs2, means), noise]
        features = _features(log_spectra, [ratio / level for ratio in ratios], plain)
        hidden = self.embed_both(torch.cat([features, past.hidden, future.hidden], -1)).relu()
        share = power / (power.sum(-1, True) + _TINY)
        mixes, variance, freedom = self.head_both(hidden, share, log_spectra, level)
        mean = (weight + mixes[0]) * means[0] + (1 - weight + mixes[1]) * means[1]
        mean = mean + mixes[2] * carried[0] + mixes[3] * carried[1]
        pattern = torch.where(weight.mean(-1, True) > 0.5, past.estimate, future.estimate)
        factor = (0.2 + mixes[4]) * mean + (0.1 + mixes[5]) * pattern * (1 - abs2(common))
        return Forecast(mean, variance, factor, freedom)


def build_channel_model(form: ChannelArchitecture | None, custom: Custom) -> ChannelModel | None:
    """The user's channel model, or else ours if there is a ``form`` for it."""
    if CHANNEL_MODEL not in custom:
        return None if form is None else BeamChannelModel(form)
    if not isinstance(model := custom[CHANNEL_MODEL](), ChannelModel):
        raise InputError("a custom channel_model must derive from uura_torch.layers.ChannelModel")
    return model
