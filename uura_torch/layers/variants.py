"""Optional layers that change the printed iteration. Each sees only ratios, never a scale."""

import math

import torch
from torch import Tensor, nn

from uura_torch.layers.state import Iterate, StepParameters
from uura_torch.likelihood import Statistics

_HIDDEN = 12
# Prior log-odds against a codeword being active: about 1 in 80, as for 50 users at J = 12.
_PRIOR = 4.4


class StepMetric(nn.Module):
    """A step of its own for each codeword: ηⱼ = η / aⱼ² and αⱼ = α aⱼ.

    aⱼ² is the Fisher information on γⱼ, so η = 1 minimises f exactly in each single coordinate.
    """

    def forward(self, step: StepParameters, known: Statistics) -> StepParameters:
        """Return the parameters per codeword, ``[..., 2^J]``."""
        expected = known.expected.clamp(min=1e-15)
        return step._replace(
            size=step.size / expected.square(), sparsity_weight=step.sparsity_weight * expected
        )


class Momentum(nn.Module):
    """Heavy-ball term: a + μ(γᵗ - γᵗ⁻¹), with μ learnable in (-1, 1) and 0 at first."""

    def __init__(self) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(()))

    def forward(self, point: Tensor, iterate: Iterate) -> Tensor:
        """Return the moved point, ``[..., 2^J]``."""
        return point + self.weight.tanh() * (iterate.gamma - iterate.previous)


class LearnedShrinkage(nn.Module):
    """In place of the soft threshold: z = p·max(a - αη, 0) + q·γ.

    Untrained, q is near 0 and p is the posterior probability that the codeword is active, from
    the likelihood ratio of its leave-one-out b/a against the level and spread of b/a over the
    whole codebook. A small network, zero at first, corrects the log-odds of p and q.
    """

    def __init__(self) -> None:
        super().__init__()
        self.local_weight = nn.Parameter(torch.empty(_HIDDEN, 4))
        self.context_weight = nn.Parameter(torch.empty(6, _HIDDEN))
        self.output_weight = nn.Parameter(torch.zeros(2, _HIDDEN))
        self.output_bias = nn.Parameter(torch.tensor([[0.0], [-3.0]]))
        self.initialise(torch.Generator().manual_seed(0))

    def initialise(self, generator: torch.Generator) -> None:
        """Draw the hidden weights from ``generator``, leaving torch's global one alone."""
        nn.init.normal_(self.local_weight, std=0.6, generator=generator)
        nn.init.normal_(self.context_weight, std=0.4, generator=generator)

    def forward(
        self,
        point: Tensor,
        step: StepParameters,
        gamma: Tensor,
        known: Statistics,
        num_antennas: int,
    ) -> Tensor:
        """Return z, ``[..., 2^J]``."""
        odds = self._log_odds(gamma, known, num_antennas)
        keep, carry = odds.sigmoid().to(point.dtype).unbind(-2)
        return torch.addcmul(
            carry * gamma, keep, torch.relu(point - step.size * step.sparsity_weight)
        )

    def _log_odds(self, gamma: Tensor, known: Statistics, num_antennas: int) -> Tensor:
        dtype = self.local_weight.dtype
        share = (gamma * known.expected).to(dtype).clamp(0, 1 - 1e-4)
        log_ratio = (known.measured / known.expected).to(dtype).clamp(1e-6, 1e15).log()
        level = log_ratio.mean(-1, keepdim=True)
        centred = log_ratio - level
        # An unexplained strong user makes b/a vary as if there were a single antenna.
        variance = centred.square().mean(-1, keepdim=True).clamp(min=1 / num_antennas)
        log_sinr = -torch.log(1 - share)
        excess = centred + log_sinr
        positive = excess.clamp(0, 8)
        evidence = ((positive.exp() - 1 - positive) / variance).clamp(max=40)

        scale = variance.rsqrt() / 3
        local = torch.stack(
            [(excess * scale).clamp(-2, 4), (centred * scale).tanh(), share, evidence / 10], -2
        )
        weight = share.square()
        typical = (weight * log_sinr).sum(-1, keepdim=True) / (weight.sum(-1, keepdim=True) + 0.1)
        context = torch.cat(
            [
                torch.ones_like(level),
                (2 * level).asinh() / 2,
                (variance * num_antennas).log() / 2,
                share.sum(-1, keepdim=True).log1p() - 3,
                (typical + 0.1).log(),
                torch.full_like(level, math.log(num_antennas / 32)),
            ],
            -1,
        )
        hidden = torch.relu(
            self.local_weight @ local + (context @ self.context_weight).unsqueeze(-1)
        )
        posterior = evidence - (_PRIOR + level.relu())
        return (
            self.output_weight @ hidden
            + self.output_bias
            + nn.functional.pad(posterior.unsqueeze(-2), (0, 0, 0, 1))
        )
