"""Approximate message passing for multiple measurement vectors, with the MMSE denoiser.

This is the baseline of Liu and Yu, arXiv:1706.06438. With R the residual and τ² its variance,

    X ← η(X + CᴴR),    R ← Y - CX + (N / n0)·R·⟨η′⟩,

where η takes each row to its posterior mean, given that it is 0 or CN(0, gain·I).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.maths.likelihood import Observation
from uura_torch.model.codebook import abs2, total_energy
from uura_torch.support.checks import as_count, as_number, as_positive

# A prior that is learned mixes gains this far apart, from the noise up.
_LEVEL_RATIO = 2.0
_NEGLIGIBLE = 1e-9
_SETTLED = 1e-5


class AmpState(NamedTuple):
    """One iteration: each codeword's posterior mean gain, and the τ² that it was found under."""

    gamma: Tensor
    noise: float


class MmvAmp:
    """``gain`` (in noise variances) and ``num_active`` fix the prior; without them EM learns it.

    ``damping`` is the share of the previous iterate that is kept. State evolution holds at 0, but
    codewords as short as 100 need some.
    """

    def __init__(
        self,
        *,
        num_active: int | None = None,
        gain: float | None = None,
        iterations: int = 60,
        damping: float = 0.5,
    ) -> None:
        self.num_active = None if num_active is None else as_count("num_active", num_active, 1)
        self.gain = None if gain is None else as_positive("gain", gain)
        self.iterations = as_count("iterations", iterations, 1)
        self.damping = as_number("damping", damping, 0, 0.99)

    @torch.no_grad()
    def __call__(self, observation: Observation) -> Tensor:
        """γ of shape ``[..., N]``."""
        if observation.codebook.correlation is not None:
            raise InputError("the detector 'amp' assumes flat fading, and takes no grid")
        # An iteration that turns unstable has passed its best point, where τ² was least.
        return observation.solve_each(
            lambda one: min(self.states(one), key=lambda s: s.noise).gamma
        )

    def _levels(self, observation: Observation) -> Tensor:
        if self.gain is not None:
            return observation.samples.real.new_tensor([0, self.gain])
        count = math.ceil(math.log(float(observation.energy()) + 2, _LEVEL_RATIO)) + 1
        gains = _LEVEL_RATIO ** torch.arange(count).to(observation.samples.real)
        return torch.nn.functional.pad(gains, (1, 0))

    def states(self, observation: Observation) -> Iterator[AmpState]:
        """The iterations on one sub-slot."""
        codebook, samples, num_antennas = observation
        y, levels = samples * math.sqrt(num_antennas), self._levels(observation)
        active = min((self.num_active or codebook.length / 4) / codebook.size, 0.5)
        prior = torch.full_like(levels, active / (len(levels) - 1))
        prior[0] = 1 - active
        estimate, residual, before = y.new_zeros(codebook.size, y.shape[1]), y, math.inf
        for count in range(self.iterations):
            noise = max(float(total_energy(residual)) / (len(y) * num_antennas), 1e-3)
            rows = estimate + codebook.correlate(residual)
            precision = 1 / (levels + noise)
            fit = num_antennas * precision.log() - abs2(rows).sum(-1, True) * precision
            posterior = (fit + prior.log()).softmax(-1)
            yield AmpState(posterior @ levels, noise)
            if abs(noise / before - 1) < _SETTLED or not math.isfinite(noise):
                return
            before, shrink = noise, posterior @ (levels * precision)
            # The derivative of the shrinkage with respect to ‖row‖².
            slope = shrink * (posterior @ precision) - posterior @ (levels * precision.square())
            used = (shrink > _NEGLIGIBLE).nonzero()[:, 0]
            jacobian = rows[used].mH @ (rows[used] * slope[used, None])
            jacobian.diagonal().add_(shrink.sum())
            fresh = rows * shrink[:, None]
            explained = codebook.columns(used, y.dtype) @ fresh[used]
            following = y - explained + residual @ jacobian / len(y)
            kept = self.damping if count else 0
            estimate, residual = fresh.lerp(estimate, kept), following.lerp(residual, kept)
            learned = posterior.mean(0) + _NEGLIGIBLE
            if self.num_active is None:
                prior = learned
            else:
                prior[1:] = active * learned[1:] / learned[1:].sum()
