"""The four steps of one iteration of the paper's Algorithm 1."""

import torch
from torch import Tensor, nn

from uura_torch.layers.state import GAIN_FLOOR, Classes, Iterate, StepParameters
from uura_torch.maths.likelihood import Observation, Statistics, gradient


class GradientStep(nn.Module):
    """Descent on the likelihood, with the dual correction: a = γ - η∇f(γ) - ηβu."""

    def forward(
        self,
        iterate: Iterate,
        observation: Observation,
        step: StepParameters,
        known: Statistics | None = None,
    ) -> Tensor:
        """Return a, ``[..., 2^J]``. ``known`` spares a caller who has them the statistics at γ."""
        slope = gradient(iterate.gamma, observation) if known is None else known.gradient
        return iterate.gamma - step.size * (slope + step.stitching_weight * iterate.dual)


class SoftThreshold(nn.Module):
    """Prox of the sparsity term on the non-negative orthant: z = max(a - αη, 0)."""

    def forward(self, point: Tensor, step: StepParameters) -> Tensor:
        """Return z for the point a, both ``[..., 2^J]``."""
        return torch.relu(point - step.size * step.sparsity_weight)


class StitchingProx(nn.Module):
    """The paper's prox of the MIG term: γ⁺ = max(z + ηβu - ηβ ∂φ(γ), 0).

    For the K largest entries of γ, ∂φⱼ = (ln γⱼ - r) / γⱼ, with r the nearest class centre. It is
    zero for all others.
    """

    def forward(
        self, sparse: Tensor, iterate: Iterate, classes: Classes, step: StepParameters
    ) -> Tensor:
        """Return γ⁺ for the point z, both ``[..., 2^J]``."""
        pull = iterate.dual - self.subgradient(iterate.gamma, classes)
        return torch.relu(sparse + step.size * step.stitching_weight * pull)

    @staticmethod
    def offsets(gamma: Tensor, classes: Classes) -> tuple[Tensor, Tensor]:
        """The K largest entries of γ and their ln γⱼ - r, which is 0 for an entry at zero."""
        values, listed = gamma.topk(min(classes.log_centres.shape[-1], gamma.shape[-1]))
        log_gains = classes.log_gains(gamma, listed)
        if listed.shape[-1] == 0:
            return listed, log_gains
        nearest = classes.distances(log_gains.detach()).argmin(-1)
        centres = classes.log_centres.expand(*gamma.shape[:-1], -1).gather(-1, nearest)
        # In a batch, a frame with fewer classes has infinite centres as padding.
        own = torch.arange(
            listed.shape[-1], device=gamma.device
        ) < classes.log_centres.isfinite().sum(-1, True)
        return listed, (log_gains - centres).where(own & (values > 0), 0)

    def subgradient(self, gamma: Tensor, classes: Classes) -> Tensor:
        """∂φ(γ), ``[..., 2^J]``."""
        listed, offsets = self.offsets(gamma, classes)
        slopes = offsets / gamma.gather(-1, listed).clamp(min=GAIN_FLOOR)
        if torch.compiler.is_compiling():
            # Inductor can fuse a scatter with its readers, which then see it unfinished.
            places = torch.arange(gamma.shape[-1], device=gamma.device)
            return (slopes[..., None] * (listed[..., None] == places)).sum(-2)
        return torch.zeros_like(gamma).scatter(-1, listed, slopes)


class DualUpdate(nn.Module):
    """The Douglas-Rachford error signal: u⁺ = u + (z - γ⁺) / (ηβ), unchanged where ηβ = 0."""

    def forward(self, dual: Tensor, sparse: Tensor, gamma: Tensor, step: StepParameters) -> Tensor:
        """Return u⁺ from u, z and γ⁺, all ``[..., 2^J]``."""
        weight = step.size * step.stitching_weight
        return dual + (sparse - gamma) / torch.where(weight > 0, weight, torch.inf)
