"""Optional layers that change the printed iteration. Each sees only ratios, never a scale."""

import math

import torch
from torch import Tensor, nn

from uura_torch.layers.state import Iterate, StepParameters
from uura_torch.maths.likelihood import Statistics

_HIDDEN = 8
# The hidden layer of more entries than this would leave the processor's cache.
_ENTRIES = 2**15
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
        generator = torch.Generator().manual_seed(0)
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
        size = gamma.shape[-1]
        parts = (x.reshape(-1, size).split(max(1, _ENTRIES // size)) for x in (gamma, *known))
        chances = [
            self._log_odds(own, Statistics(*rest), num_antennas).sigmoid()
            for own, *rest in zip(*parts, strict=True)
        ]
        keep, carry = (x.view(point.shape) for x in torch.cat(chances).to(point.dtype).unbind(1))
        sparse = torch.addcmul(point, step.size, step.sparsity_weight, value=-1).relu()
        return torch.addcmul(carry * gamma, keep, sparse)

    def _log_odds(self, gamma: Tensor, known: Statistics, num_antennas: int) -> Tensor:
        """The log-odds of p and q, ``[B, 2, 2^J]``."""
        dtype, batch = self.local_weight.dtype, len(gamma)
        share = (gamma * known.expected).to(dtype).clamp(0, 1 - 1e-4)
        ratio = (known.measured / known.expected).to(dtype).clamp(1e-6, 1e15)
        log_ratio = ratio.log()
        level = log_ratio.mean(-1, keepdim=True)
        centred = log_ratio - level
        # An unexplained strong user makes b/a vary as if there were a single antenna.
        variance = centred.square().mean(-1, keepdim=True).clamp(min=1 / num_antennas)
        log_rest = torch.log(1 - share)
        excess = centred - log_rest
        positive = excess.clamp(0, 8)
        evidence = ((positive.exp() - 1 - positive) / variance).clamp(max=40)

        scale = variance.rsqrt() / 3
        local = [
            (excess * scale).clamp(-2, 4),
            (centred * scale).clamp(-2, 2),
            share,
            evidence / 10,
        ]
        weight = share.square()
        typical = (weight * log_rest).sum(-1, keepdim=True) / (-0.1 - weight.sum(-1, keepdim=True))
        context = [
            torch.ones_like(level),
            (2 * level).asinh() / 2,
            (variance * num_antennas).log() / 2,
            share.sum(-1, keepdim=True).log1p() - 3,
            (typical + 0.1).log(),
            torch.full_like(level, math.log(num_antennas / 32)),
        ]
        bias = (torch.cat(context, -1) @ self.context_weight).unsqueeze(-1)
        hidden = torch.baddbmm(bias, self.local_weight.expand(batch, -1, -1), torch.stack(local, 1))
        found = torch.baddbmm(
            self.output_bias, self.output_weight.expand(batch, -1, -1), hidden.relu_()
        )
        keep, carry = found.unbind(1)
        return torch.stack([keep + (evidence - (_PRIOR + level.relu())), carry], 1)
