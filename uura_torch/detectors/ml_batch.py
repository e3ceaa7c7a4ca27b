"""ML on many flat sub-slots at once, by steps that need no curvature matrix.

In the variables xⱼ = γⱼaⱼ the Fisher matrix has a unit diagonal. Between codewords that are far
from parallel it is close to c·uᵢuⱼ, where uⱼ = (1 - xⱼ)² and c = ‖Ψ⁻¹‖² / (tr Ψ⁻¹)². A step
minimises that model, which takes a few sums. No shape depends on the data, so a sub-slot is
rounded in a batch as it is alone.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.detectors.newton import MIN_ENTRANTS
from uura_torch.layers.state import map_tensors
from uura_torch.maths.inverse import LONG_CODEWORD, invert
from uura_torch.maths.likelihood import Observation, statistics_from_inverse
from uura_torch.model.codebook import Codebook, DFTCodebook, total_energy

_MAX_STEPS = 16
_MAX_COHERENCE = 0.3
# With fewer antennas the Hessian strays too far from the Fisher matrix.
_MIN_ANTENNAS = 8
# With more codewords the FFTs outweigh the curvature, and Newton's fewer steps win.
_MAX_SIZE = 2**13
# The model leaves out the scatter about c·uᵢuⱼ. More of c and of the diagonal make up for it.
_COUPLING, _DAMPING = 2.0, 0.15
_MOMENTUM = 0.2
# With less of f than this to gain, steps take momentum, and Newton's method may go on from them.
_NEAR = 4.0
_LEVEL_STEPS = 2


class _Points(NamedTuple):
    """The sub-slots that are still being solved."""

    rows: Tensor
    samples: Tensor
    ceiling: Tensor
    gamma: Tensor
    previous: Tensor
    left: Tensor
    """``[B, 1]``: what steps in single coordinates would have gained before the last step."""


class BatchFit(NamedTuple):
    """γ ``[B, N]``, and which rows have converged. The others are starts for Newton's method."""

    gamma: Tensor
    converged: Tensor


def suits(codebook: Codebook, num_antennas: int) -> bool:
    """Whether these steps beat Newton's: gradients are cheap, and no codewords nearly parallel."""
    return (
        isinstance(codebook, DFTCodebook)
        and codebook.length < LONG_CODEWORD
        and codebook.size <= _MAX_SIZE
        and num_antennas >= _MIN_ANTENNAS
        and codebook.coherence < _MAX_COHERENCE
    )


def _minimise_model(here: Tensor, slope: Tensor, idle: Tensor, coupling: Tensor) -> Tensor:
    """The x ≥ 0 that minimises the model, by Newton's method on its one unknown, Σ uⱼ·dxⱼ."""
    reach = 1 - _DAMPING * idle
    target, push = torch.addcmul(here, slope, reach), coupling * idle * reach
    base, moved = (idle * here).sum(1, True), target
    for _ in range(_LEVEL_STEPS):
        free = idle * (moved > 0)
        level = ((free * target).sum(1, True) - base) / (1 + (free * push).sum(1, True))
        moved = target - push * level
    return moved.relu_()


def _step(points: _Points, codebook: Codebook, count: int, closed: bool) -> tuple[_Points, Tensor]:
    """One step on the support and the best others, ``count`` in all, and whether they sufficed."""
    inverse = invert(points.gamma, codebook)
    expected, measured = statistics_from_inverse(inverse, inverse @ points.samples, codebook)
    ratio, support = measured.div_(expected), points.gamma.sign()
    if closed:
        ratio *= support
    priority, chosen = torch.add(ratio, support, alpha=1e20).topk(count, sorted=False)
    scale, slope = expected.gather(1, chosen), ratio.gather(1, chosen) - 1
    here, before = (gains.gather(1, chosen) * scale for gains in (points.gamma, points.previous))
    left = torch.maximum(slope, -here).square().sum(1, True) / 2
    idle = (1 - here).relu_().square_()
    slope += (here - before) * idle * (_MOMENTUM * (points.left < _NEAR))
    trace = inverse.diagonal(dim1=1, dim2=2).real.sum(1)
    coupling = _COUPLING * total_energy(inverse.mT) / trace.square()
    gains = (_minimise_model(here, slope, idle, coupling[:, None]) / scale).minimum(points.ceiling)
    gamma = torch.zeros_like(points.gamma).scatter_(1, chosen, gains)
    if closed:
        gamma *= support
    complete = (priority.amin(1) <= 1) | (count == codebook.size)
    return points._replace(gamma=gamma, previous=points.gamma, left=left), complete


def solve_together(
    observation: Observation, start: Tensor, closed: bool, tolerance: float, max_steps: int
) -> BatchFit:
    """Step from ``start [B, N]`` until each row converges. If ``closed``, no codeword may join."""
    codebook, samples, _ = observation
    gamma, ceiling = start.clone(), observation.gain_ceiling()[:, None]
    rows = torch.arange(len(gamma), device=gamma.device)
    converged = torch.zeros_like(rows, dtype=torch.bool)
    points = _Points(rows, samples.contiguous(), ceiling, start, start, ceiling + math.inf)
    for step in range(min(max_steps, _MAX_STEPS)):
        # The support of the optimum grows with the n0² entries of Ψ.
        count = MIN_ENTRANTS + (codebook.length**2 // 25 if step or closed else 0)
        earlier = points.left
        points, complete = _step(points, codebook, min(count, codebook.size), closed)
        # The slower the steps converge, the more is left beyond the next one.
        rate = points.left / earlier
        done = complete & (points.left * (1 + (6 * rate).square()) < tolerance / 3)[:, 0]
        if done.any():
            gamma[points.rows[done]], converged[points.rows[done]] = points.gamma[done], True
            going = (~done).nonzero()[:, 0]
            if len(going) == 0:
                return BatchFit(gamma, converged)
            points = map_tensors(lambda field, going=going: field[going], points)
    gamma[points.rows] = points.previous.where(points.left < _NEAR, start[points.rows])
    return BatchFit(gamma, converged)
