"""Learning each class's complex correlation ρ from its own steps and from all classes together.

|ρ| lives on a grid. For each grid value the log-likelihood of a class's steps is
fit + Re(exp(-i·phase)·turn), so two numbers sum up any number of steps, and the phase can be
integrated out against a von Mises prior. The priors of |ρ| and of the phase are fitted to the
whole population, which lets weak users borrow what the others show.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.decoders.tracking.channel import Belief, Measurement, Motion, phasor
from uura_torch.decoders.tracking.rows import select
from uura_torch.maths.geometry import scalar_distance
from uura_torch.model.codebook import abs2

_MAGNITUDES = torch.tensor(
    [0, 0.5, 0.7, 0.8, 0.87, 0.92, 0.95, 0.97, 0.985, 0.993, 0.997, 0.999, 0.9998, 1],
    dtype=torch.float64,
)
_CONCENTRATIONS = torch.tensor([0, 1, 3, 10, 30, 100, 300, 1e3, 1e4], dtype=torch.float64)
_EM_STEPS = 6
# Prior mass that keeps any class free to differ from the population.
_OUTLIER_SHARE = 1e-3
# Fewer classes than this say too little of other users, who are then taken to fade slowly.
_FEW_CLASSES = 3
_SLOW = 0.95
_TRACKABLE = 0.55


class Steps(NamedTuple):
    """The sufficient statistics, each ``[K, grid]``."""

    fit: Tensor
    turn: Tensor

    @classmethod
    def none(cls, like: Tensor) -> "Steps":
        """No step seen yet, for as many classes as ``like`` has rows."""
        zeros = like.real.new_zeros(len(like), len(_MAGNITUDES))
        return cls(zeros, zeros.to(torch.complex128))

    def add(self, before: Belief, after: Measurement, gain: Tensor) -> "Steps":
        """Count the step from the belief in one sub-slot to the measurement in the next."""
        grid = _MAGNITUDES.to(gain.device)
        squared = grid.square()
        spread = torch.lerp(gain[..., None], before.variance[..., None], squared)
        spread = spread + after.noise[..., None]
        energy = abs2(after.value).sum(-1, True) + squared * abs2(before.mean).sum(-1, True)
        # The filter's own phase lags or leads with any error in ρ. Measuring the turn from it
        # would feed that error back with a gain above one, so the last measurement is the origin.
        inner = (before.mean.conj() * after.value).sum(-1, True)
        turn = (inner / spread).sum(1) * before.anchor.conj()[:, None]
        trust = after.trust[:, None]
        fit = (after.value.shape[-1] * spread.log() + energy / spread).sum(1)
        fit[:, 0] -= _log_lookalikes(gain.sum(-1), after.value.shape[-1])
        return Steps(self.fit - trust * fit, self.turn + turn * (2 * trust * grid))


def _log_lookalikes(gain: Tensor, num_antennas: int) -> Tensor:
    """ln(n!) / n ≈ ln n - 1, for the n users whose gain resembles each class's.

    At ρ = 0 any of their codewords would have fitted as well as the chosen one. Without this
    credit, picking the best of many unrelated channels would pass for correlation.
    """
    log_gain = gain.log()
    return (
        (scalar_distance(log_gain[:, None], log_gain, num_antennas) / -4).logsumexp(1).sub(1).relu()
    )


def _log_i0(x: Tensor) -> Tensor:
    return torch.special.i0e(x).log() + x


def _phase_prior(turn: Tensor) -> Tensor:
    """κ·exp(iθ) of the von Mises distribution that best explains the classes' turns, ``[K]``."""
    strength = turn.abs()
    heading = phasor((turn / (strength + 30)).sum())
    concentrations = _CONCENTRATIONS.to(turn.device).clamp(max=strength.sum() / 2)
    joint = _log_i0((turn[:, None] + concentrations * heading).abs())
    ratio = joint - _log_i0(concentrations) - _log_i0(strength)[:, None]
    return concentrations[(ratio.exp() + _OUTLIER_SHARE).log().sum(0).argmax()] * heading


def infer_motion(steps: Steps) -> Motion:
    """The posterior of each class's ρ."""
    grid = _MAGNITUDES.to(steps.fit.device)
    if len(steps.fit) == 0:
        return Motion(steps.turn[:, 0], steps.fit[:, 0])
    log_likelihood = steps.fit + _log_i0(steps.turn.abs())
    likelihood = log_likelihood.softmax(-1)
    # EM alone is slow where each class says little, so it starts near the best common value.
    common = (likelihood + _OUTLIER_SHARE).log().sum(0)
    prior = common.softmax(0) + _OUTLIER_SHARE
    for _ in range(_EM_STEPS):
        posterior = likelihood * prior
        posterior /= posterior.sum(-1, keepdim=True)
        prior = posterior.mean(0) + _OUTLIER_SHARE
    turn = (posterior * steps.turn).sum(-1)
    turn = turn + _phase_prior(turn)
    strength = turn.abs()
    magnitude = (posterior @ grid.square()).sqrt()
    coherence = torch.special.i1e(strength) / torch.special.i0e(strength)
    return Motion(torch.polar(magnitude, turn.angle()), coherence.clamp(max=1))


def typical_motion(motion: Motion) -> Motion:
    """One row: how a user who has not been seen yet is likely to move."""
    motion = select(motion, motion.rho.abs() > _TRACKABLE)
    if len(motion.rho) < _FEW_CLASSES:
        return Motion(motion.rho.new_full((1,), _SLOW), motion.coherence.new_full((1,), 0.5))
    heading = (phasor(motion.rho) * motion.coherence).mean(0, keepdim=True)
    magnitude = motion.rho.abs().median()
    return Motion(torch.polar(magnitude.expand(1), heading.angle()), heading.abs().clamp(max=1))
