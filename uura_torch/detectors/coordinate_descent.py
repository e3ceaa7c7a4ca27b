"""The usual rank-1 coordinate descent for P0 (Fengler et al., arXiv:1910.11266)."""

import torch
from torch import Tensor

from uura_torch.maths.inverse import factorize, whiten
from uura_torch.maths.likelihood import Observation
from uura_torch.model.codebook import abs2
from uura_torch.support.checks import as_count

_BLOCK = 32
# Modes weaker than this, against the strongest gain in noise units, are left out of a step.
_NEGLIGIBLE = 1e-3
_LINE_STEPS = 20


class CoordinateDescent:
    """Visit every codeword ``passes`` times in a seeded random order, minimising f exactly in it.

    The step is max((b - a) / a², -γ), followed by a Sherman-Morrison update of Ψ⁻¹. Where
    the channels vary within the sub-slot, the update has the rank of their correlation.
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
        step = _take_next_step if codebook.correlation is None else _take_next_step_in_modes
        for _ in range(self.passes):
            # A fresh factor in each pass clears the rounding that the updates accumulate.
            factor = factorize(gamma, codebook)
            root = whiten(factor, torch.eye(len(factor)).to(factor))
            order = torch.randperm(codebook.size, generator=generator).to(gamma.device)
            while len(order):
                order = order[step(gamma, root, samples, order[:_BLOCK], observation) :]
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


def _take_next_step_in_modes(
    gamma: Tensor, root: Tensor, samples: Tensor, block: Tensor, observation: Observation
) -> int:
    """The same where a codeword has one column per mode, and the step has no closed form."""
    codebook = observation.codebook
    modes = codebook.modes.leading(_NEGLIGIBLE / float(observation.energy() + 1), codebook.length)
    shapes = (modes.shapes * modes.shares.sqrt()[:, None]).to(root.device)
    white = root @ (codebook.columns(block).mT[:, None] * shapes).mT
    seen = white.mH @ (root @ samples)
    moving = ((abs2(seen).sum((1, 2)) > abs2(white).sum((1, 2))) | (gamma[block] > 0)).nonzero()
    if len(moving) == 0:
        return len(block)
    first = int(moving[0])
    left, singular, right = torch.linalg.svd(white[first], full_matrices=False)
    expected, measured = singular.square(), abs2(right @ seen[first]).sum(-1)
    # Fisher scoring on f(t) = Σ ln(1 + t·a) - t·b / (1 + t·a), over the eigenvalues a.
    step, lowest = 0.0, -float(gamma[block[first]])
    for _ in range(_LINE_STEPS):
        widening = (1 + step * expected).clamp(min=1e-15)
        slope = (measured / widening - expected) / widening
        step, before = (
            max(step + float(slope.sum() / (expected / widening).square().sum()), lowest),
            step,
        )
        if abs(step - before) <= 1e-4 * (step - lowest):
            break
    gamma[block[first]] += step
    shrink = (1 + step * expected).clamp(min=1e-15).rsqrt() - 1
    root += (left * shrink) @ (left.mH @ root)
    return first + 1
