"""The pairs of a head and a tail that may be one user's, and the comparisons of their two ends.

Each comparison is made for all pairs of a cut by one matrix product, and then read at the few that
are worth scoring.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from uura_torch.forecasting.channel_model import ChannelModel
from uura_torch.model.codebook import abs2
from uura_torch.network.beams import BeamHistory
from uura_torch.network.features.scales import phase_of, unit
from uura_torch.network.features.shortlist import Shortlist
from uura_torch.network.features.sides import Sides
from uura_torch.network.precision import inverse_root
from uura_torch.network.state import Gaussian

HEAD, TAIL = 0, 1


class Pairs(NamedTuple):
    """What a link gets: E pairs among the nodes of a window, which are numbered 0 to L·N - 1."""

    heads: Tensor
    """``[E]``: the node in the earlier sub-slot."""
    tails: Tensor
    """``[E]``: the node in the sub-slot after it."""
    scores: Tensor
    """``[E, S]``: log-likelihood ratios that the link may add to its own score. The first is that
    of the smoother's forecasts, by which an untrained link goes."""
    features: Tensor
    """``[E, F]``: one column for each feature of a pair."""
    nodes: Tensor
    """``[L, N, 2·G]``: the G features of each node as a head, and then as a tail."""
    real: Tensor
    """``[L, N]``: the nodes that are no padding."""


class ForecastFit(NamedTuple):
    """A snapshot x against a forecast CN(μ, C) with its noise. Each is ``[E]``, per antenna."""

    cross: Tensor
    """μᴴC⁻¹x."""
    observed: Tensor
    """xᴴC⁻¹x."""
    promised: Tensor
    """μᴴC⁻¹μ."""
    misfit: Tensor
    """(x - μ)ᴴC⁻¹(x - μ)."""
    cosine: Tensor
    """The complex cosine between μ and x in the metric C⁻¹."""
    log_likelihood_ratio: Tensor
    """Against the null hypothesis of an unrelated user, who has just the snapshot's own energy."""


class BeamFit(NamedTuple):
    """A snapshot's B beams x against the forecast μ and variance v of each. Each is ``[E]``."""

    cross: Tensor
    """The mean of μ*x / v."""
    observed: Tensor
    """The mean of |x|² / v."""
    promised: Tensor
    """The mean of |μ|² / v."""
    misfit: Tensor
    """The mean of |x - μ|² / v."""
    log_variance: Tensor
    """The mean of ln v."""
    log_power: Tensor
    """ln of the mean of |x|²."""


class PairView:
    """The E pairs of a layer, from which pair features are made.

    ``at`` reads any statistic of ``sides`` at one end of each pair. Comparisons are worked out when
    they are first asked for. An ``end`` is the one that predicts the other: ``HEAD`` or ``TAIL``.
    """

    def __init__(
        self,
        sides: Sides,
        forecaster: Callable[[BeamHistory], tuple[Tensor, Tensor]],
        model: ChannelModel | None,
    ) -> None:
        self.sides, self._forecaster = sides, forecaster
        self.model = model
        """A channel model whose forecasts count as well, if the receiver was given one."""
        self.effective_antennas = sides.effective_antennas
        """How many independent antennas the array is worth."""
        self.likeness = sides.covariances.of_sides
        """``[L - 1, N, N]``: the cosine between the spatial covariances of any head and tail."""
        self.shortlist = Shortlist(sides, self.likeness)
        self._kept: dict[Any, Any] = {}

    def at(self, values: Tensor, end: int) -> Tensor:
        """The nodes' ``values [L, N, ...]`` at the head (0) or the tail (1) of each pair."""
        return self.shortlist.of(values, end)

    def of_side(self, values: Tensor, end: int) -> Tensor:
        """The sides' ``values [2, L, N, ...]`` at the head (0) or the tail (1) of each pair."""
        return self.shortlist.of(values[end], end)

    def inner(self, own: Tensor, other: Tensor, end: int = HEAD) -> Tensor:
        """``[E]``: ownᴴ·other, for ``own [L, N, C]`` at that end and ``other`` opposite."""
        return self.shortlist.inner(own, other, end)

    def once(self, key: Any, compute: Callable[[], Any]) -> Any:
        """What ``compute`` gives, which several features can share under one ``key``."""
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    @cached_property
    def snapshot_directions(self) -> Tensor:
        """``[L, N, M]``: each node's snapshot in the first mode, at a norm of 1."""
        return unit(self.sides.snapshots.mean[:, :, 0])

    @cached_property
    def step(self) -> Tensor:
        """``[E]``: the complex cosine between the head's snapshot and the tail's."""
        return self.inner(self.snapshot_directions, self.snapshot_directions)

    @cached_property
    def drifts(self) -> tuple[Tensor, Tensor]:
        """``[E, 2]`` twice: each end's channel correlation over a symbol and over a subcarrier."""
        return self.of_side(self.sides.drift, HEAD), self.of_side(self.sides.drift, TAIL)

    @cached_property
    def drift_gaps(self) -> Tensor:
        """``[E, 2]``: the squared distance between the phases of the two ends' ``drifts``."""
        return abs2(phase_of(self.drifts[HEAD]) - phase_of(self.drifts[TAIL]))

    @cached_property
    def _gram(self) -> Tensor:
        x = self.sides.snapshots.mean
        return x @ x.mH / x.shape[-1]

    @cached_property
    def _null_misfit(self) -> Tensor:
        """``[L, N]``: minus the log-likelihood of each snapshot as an unrelated user's."""
        energy = self._gram.diagonal(dim1=2, dim2=3).real
        scale = energy.maximum(self.sides.snapshots.variance)
        return (scale.log() + energy / scale).sum(-1)

    def _fit_of(self, forecasts: Gaussian, end: int) -> ForecastFit:
        (x, noise), (mean, cov) = self.sides.snapshots, (part[end] for part in forecasts)
        root = inverse_root(cov + noise)
        precision = root.mH @ root
        pulled = precision @ mean
        cross = self.inner(pulled.flatten(2), x.flatten(2), end) / x.shape[-1]
        observed = self.at(precision.flatten(2), end).conj() * self.at(
            self._gram.flatten(2), 1 - end
        )
        observed = observed.real.sum(-1).clamp(min=1e-9)
        log_determinant = 2 * root.diagonal(dim1=2, dim2=3).real.log().sum(-1)
        promised = (mean.conj() * pulled).real.mean(-1).sum(-1).clamp(min=1e-9)
        log_determinant, promised = self.at(torch.stack([log_determinant, promised], -1), end).T
        misfit = (observed + promised - 2 * cross.real).clamp(min=1e-3)
        ratio = log_determinant - misfit + self.at(self._null_misfit, 1 - end)
        cosine = cross * (observed * promised).rsqrt()
        return ForecastFit(cross, observed, promised, misfit, cosine, ratio)

    def forecast_fit(self, end: int) -> ForecastFit:
        """How the other end's snapshot fits the forecast from this ``end``'s side."""
        return self.once(("forecast", end), lambda: self._fit_of(self.sides.forecast, end))

    def bridge_fit(self, end: int) -> ForecastFit:
        """How the other end's snapshot fits the prediction from all of this ``end``'s track."""
        return self.once(("bridge", end), lambda: self._fit_of(self.sides.bridge, end))

    @cached_property
    def beam_power(self) -> Tensor:
        """``[L, N, B]``: the power of each node's snapshot in each beam."""
        return abs2(self.sides.beams)

    @cached_property
    def _beam_forecasts(self) -> tuple[Tensor, Tensor]:
        return self._forecaster(self.sides.history)

    def _beam_fit_of(self, end: int) -> BeamFit:
        mean, variance = (part[end] for part in self._beam_forecasts)
        precision, num_beams = 1 / variance, mean.shape[-1]
        own = [variance.log().mean(-1), (abs2(mean) * precision).mean(-1)]
        log_variance, promised = self.at(torch.stack(own, -1), end).T
        observed = self.inner(precision, self.beam_power, end) / num_beams
        cross = self.inner(mean * precision, self.sides.beams, end) / num_beams
        misfit = (observed + promised - 2 * cross.real).clamp(min=1e-3)
        power = self.at(self.beam_power.mean(-1), 1 - end).clamp(min=1e-20)
        return BeamFit(cross, observed, promised, misfit, log_variance, power.log())

    def beam_fit(self, end: int) -> BeamFit:
        """How the other end's snapshot fits the learned forecast of each beam from this ``end``."""
        return self.once(("beams", end), lambda: self._beam_fit_of(end))
