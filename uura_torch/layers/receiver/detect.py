"""Detect: cancel the tracks, and run the paper's gradient step and soft threshold on the rest."""

from statistics import NormalDist

import torch
from torch import Tensor, nn

from uura_torch.layers.custom import Custom
from uura_torch.layers.receiver.precision import Known, Precision
from uura_torch.layers.receiver.spectra import Modes
from uura_torch.layers.receiver.state import Clutter, Residual, State, at_nodes, compacted
from uura_torch.layers.receiver.whitening import burst_damping, fit_whitener, interest
from uura_torch.layers.receiver.window import MOST_ANTENNAS, Window
from uura_torch.layers.state import Iterate, StepParameters
from uura_torch.layers.steps import GradientStep, SoftThreshold
from uura_torch.maths.likelihood import Observation, Statistics

_STEP, _PENALTY = 0.7, 3.0
"""Before training: the share of Newton's step, and the threshold in standard deviations."""
_USUAL_SIZE, _IDLE = 4096, 10
_MOST_HELD = 0.9
_FLOOR_POWER = 1.3
_QUIETEST = 0.35
"""A residual below this share of the floor is rounding, as in a device's own file, and no noise."""


def cancelled(window: Window, state: State) -> tuple[Tensor, Known]:
    """The window without the tracks' predictions, and what those leave uncertain."""
    tracks, modes, nothing = state.tracks, state.modes, torch.zeros_like(window.energy)
    track = compacted(tracks.present)
    indices = at_nodes(tracks.indices, track, -1)
    mean, cov = (at_nodes(part, track) for part in tracks.prediction)
    waves = window.words(indices)[:, :, None] * modes.shapes
    residual = window.y - waves.flatten(1, 2).mT @ mean.flatten(1, 2)
    if modes.correlation is None:
        doubt = cov[..., 0, 0].real.clamp(min=0)
        return residual, Known(nothing.scatter_add(1, indices.clamp(min=0), doubt), None)
    matrix = waves.flatten(1, 2).mT @ (cov @ waves.conj()).flatten(1, 2)
    if len(tracks.indices):
        leaks = (tracks.spectra * modes.leak).sum((1, 2))
        outside = -modes.shapes.mT @ modes.shapes.conj() / modes.shapes.shape[1]
        outside.diagonal().add_(1)
        rest = modes.atoms.correlation(tracks.spectra.sum(0) / leaks.sum().clamp(min=1e-3))
        by_word = nothing.scatter_add(1, indices.clamp(min=0), leaks[track] * (track >= 0))
        matrix = torch.addcmul(matrix, window.covariance(by_word), outside @ rest @ outside)
    return residual, Known(nothing, matrix)


def _favoured(window: Window, modes: Modes, known: Known, residual: Tensor) -> Tensor | None:
    if window.y.shape[-1] > MOST_ANTENNAS:
        return None
    plain = Precision(window, modes, known, torch.zeros_like(known.gamma), window.noise)
    return interest(plain.gram(residual).sum(0) / window.rows.sum())


def _refitted(
    window: Window, modes: Modes, clutter: Clutter, precision: Precision, weighted: Tensor
) -> Tensor:
    """One step w ← w·b/a on the spectrum that the clutter shares, in which Ψ is linear too."""
    if precision.matrix is None or modes.correlation is None or not clutter.gamma.any():
        return clutter.spectrum
    users = window.covariance(clutter.gamma).conj()
    seen = weighted @ weighted.mH / weighted.shape[-1]
    a, b = (
        modes.atoms.forms((x * users).sum(0)).clamp(min=1e-20) for x in (precision.matrix, seen)
    )
    spectrum = clutter.spectrum * b / a
    return torch.lerp(spectrum / spectrum.sum(), modes.atoms.prior, 0.02)


def _surcharge(size: int, freedom: Tensor) -> Tensor | float:
    """How much higher b/a must be in a large codebook, for as few idle codewords to reach it."""
    if size <= _USUAL_SIZE:
        return 0.0
    # Wilson and Hilferty: the cube root of a χ² variable is nearly normal.
    large, usual = (
        1 - 1 / (9 * freedom) - NormalDist().inv_cdf(_IDLE / n) / (3 * freedom.sqrt())
        for n in (size, _USUAL_SIZE)
    )
    return large**3 - usual**3


def _levelled(window: Window, precision: Precision, weighted: Tensor) -> tuple[Statistics, Tensor]:
    """The paper's a and b, with b divided by the excess that all codewords share; and that."""
    (expected, measured), real = precision.statistics(weighted), window.energy > 0
    expected = expected.clamp(min=1e-15).where(real, 1)
    # A thousand codewords fix the median well enough.
    stride = max(real.shape[1] // 1024, 1)
    ratios = (measured / expected).where(real, torch.nan)[:, ::stride]
    level = ratios.nanmedian(1).values.clamp(1e-3, 1e12)
    return Statistics(expected, measured / level.clamp(min=1)[:, None]), level


class Detect(nn.Module):
    """``count`` proximal steps on γ, each with a learned step size and penalty."""

    def __init__(self, count: int, custom: Custom, fits_spectrum: bool = False) -> None:
        super().__init__()
        self.fits_spectrum = fits_spectrum
        self.gradient_step = custom.get("gradient_step", GradientStep)()
        self.soft_threshold = custom.get("soft_threshold", SoftThreshold)()
        self.log_factors = nn.Parameter(torch.zeros(count, 2))

    def schedule(self) -> Tensor:
        """Each step's η and α, ``[count, 2]``. Both stay within a factor of e of their start."""
        return self.log_factors.tanh().exp() * self.log_factors.new_tensor([_STEP, _PENALTY])

    def _stepped(
        self, clutter: Clutter, seen: Observation, known: Statistics, weights: Tensor
    ) -> Tensor:
        gamma, expected = clutter.gamma, known.expected
        # 1/a² is Newton's step. On a grid a large γ needs the multiplicative one, γ/a.
        size = weights[0] * torch.maximum(1 / expected, gamma) / expected
        idle = 1 - (gamma * expected).clamp(max=_MOST_HELD)
        freedom = clutter.whitener.freedom
        penalty = (
            (weights[1] * freedom**-0.5 + _surcharge(gamma.shape[1], freedom)) * idle * expected
        )
        step = StepParameters(size, penalty, gamma.new_zeros(()))
        point = self.gradient_step(Iterate.start(gamma), seen, step, known)
        return self.soft_threshold(point, step)

    def forward(self, window: Window, state: State) -> tuple[Clutter, Residual, Precision]:
        """The clutter after the steps, and the residual and Ψ⁻¹ under it."""
        clutter, modes, count = state.clutter, state.modes, window.y.shape[-1]
        (received, known), schedule = cancelled(window, state), self.schedule()
        favoured, damping, least = None, None, window.noise.new_ones(())
        for number, weights in enumerate((*schedule, None)):
            precision = Precision(window, modes, known, clutter.gamma, clutter.floor)
            raw, refit = precision @ received, (len(schedule) - number) % 2 == 1
            if number % 2 == 0 and weights is not None:
                damping = burst_damping(precision, received, raw, state.tracks)
            residual, weighted = (
                x if damping is None else x - x @ damping for x in (received, raw)
            )
            favoured = favoured if number else _favoured(window, modes, known, residual)
            if refit:
                whitener, least = fit_whitener(
                    weighted, precision.moments(), window.noise, favoured
                )
                clutter = clutter._replace(whitener=whitener)
            weighted = clutter.whitener.apply(weighted)
            statistics, level = _levelled(window, precision, weighted)
            if weights is not None:
                samples = clutter.whitener.apply(residual) / count**0.5
                gamma = self._stepped(
                    clutter, Observation(window.codebooks[0], samples, count), statistics, weights
                )
                floor = clutter.floor * level ** torch.where(level < 3, _FLOOR_POWER, 1)
                clutter = clutter._replace(gamma=gamma, floor=floor.maximum(least * window.noise))
        if self.fits_spectrum:
            clutter = clutter._replace(
                spectrum=_refitted(window, modes, clutter, precision, weighted)
            )
        (expected, measured), freedom = statistics, clutter.whitener.freedom
        held = (clutter.gamma * expected).clamp(max=_MOST_HELD)
        absent = (_QUIETEST - level).relu()
        ratio, level = measured / expected + absent[:, None], level + absent
        excess = ratio - 1 + held / (1 - held) - _surcharge(held.shape[1], freedom)
        excess = excess * freedom**0.5
        raw = raw * (window.rows.sum(1) / precision.moments()[1]).sqrt()[:, None, None]
        excess = excess.where(window.energy > 0, -1e3)
        return clutter, Residual(weighted, expected, excess, level, raw), precision
