"""The usual rank-1 coordinate descent for P0 (Fengler et al., arXiv:1910.11266)."""

import torch
from torch import Tensor

from uura_torch.checks import as_count
from uura_torch.codebook import abs2
from uura_torch.inverse import factorize, whiten
from uura_torch.likelihood import Observation

_BLOCK = 32


class CoordinateDescent:
    """Visit every codeword ``passes`` times in a seeded random order, minimising f exactly in it.

    The step is max((b - a) / a², -γ), followed by a Sherman-Morrison update of Ψ⁻¹.
    """

    def __init__(self, *, passes: int = 10, seed: int = 0) -> None:
        self.passes = as_count("passes", passes, 1)
        self.seed = as_count("seed", seed)

    @torch.no_grad()
    def __call__(self, observation: Observation) -> Tensor:
        """γ of shape ``[..., 2^J]``."""
        return observation.solve_each(lambda frame: self._solve(frame.to(torch.complex128)))

    def _solve(self, observation: Observation) -> Tensor:
        codebook, samples, _ = observation
        gamma = observation.zeros()
        generator = torch.Generator().manual_seed(self.seed)
        for _ in range(self.passes):
            # A fresh factor in each pass clears the rounding that the updates accumulate.
            factor = factorize(gamma, codebook)
            root = whiten(factor, torch.eye(len(factor)).to(factor))
            order = torch.randperm(codebook.size, generator=generator).to(gamma.device)
            while len(order):
                order = order[_take_next_step(gamma, root, samples, order[:_BLOCK], observation) :]
        return gamma


def _take_next_step(
    gamma: Tensor, root: Tensor, samples: Tensor, block: Tensor, observation: Observation
) -> int:
    """Apply the first non-zero step in ``block``; return how many codewords that dealt with.

    Most steps are zero and change nothing, so a block of them can be tested at once. ``root``
    is a square root of Ψ⁻¹ = rootᴴ·root, which unlike Ψ⁻¹ itself cannot turn indefinite.
    """
    white = root @ observation.codebook.columns(block)
    filtered = root.mH @ white
    expected = abs2(white).sum(0)
    measured = abs2(samples.mH @ filtered).sum(0)
    steps = torch.maximum((measured - expected) / expected.square(), -gamma[block])
    moving = steps.nonzero()
    if len(moving) == 0:
        return len(block)
    first = int(moving[0])
    step, scale = float(steps[first]), float(expected[first])
    gamma[block[first]] += step
    shrink = (max(1 + step * scale, 1e-15) ** -0.5 - 1) / scale
    root.addr_(white[:, first], filtered[:, first].conj(), alpha=shrink)
    return first + 1
