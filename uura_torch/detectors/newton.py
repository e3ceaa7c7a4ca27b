"""The quadratic model of one Newton step of ML."""

import torch
from torch import Tensor

MIN_ENTRANTS = 64
NEWTON_BELOW = 20.0
"""Far from the optimum the Hessian is indefinite. The Fisher matrix stands in for it until a step
gains less than this much of f."""
MIN_STEP = 1e-6
# Steps and largest momentum of the inner solver.
_INNER = (10, 0.6)
_COHERENT_INNER = (100, 0.95)
_COHERENT = 0.6


def packed_products(left: Tensor, right: Tensor) -> Tensor:
    """Re G + Im G for the Hermitian G = left·rightᴴ, by one real product at half the cost.

    The two parts are symmetric and antisymmetric, so Re(G ∘ conj(G')) is the symmetric part of
    the elementwise product of two such matrices.
    """
    turned = torch.view_as_real((left * (1 - 1j)).to(torch.complex64)).flatten(-2)
    return turned @ torch.view_as_real(right.to(torch.complex64)).flatten(-2).mT


def is_coherent(curvature: Tensor) -> bool:
    """Whether some codewords of ``curvature [S, S]`` are nearly parallel."""
    diagonal = curvature.diagonal()
    kept = diagonal.clone()
    diagonal.zero_()
    largest = float(curvature.amax())
    diagonal.copy_(kept)
    return largest > _COHERENT


def minimise_model(
    curvature: Tensor, slope: Tensor, here: Tensor, upper: Tensor, coherent: bool
) -> Tensor:
    """Accelerated projected gradient on ½ dᵀHd - slopeᵀd, for 0 ≤ here + d ≤ upper.

    H is close to the identity plus one rank, so a few steps do. Nearly parallel codewords spoil
    that, and get many more. ``curvature`` is overwritten.
    """
    steps = 1 / curvature.abs().sum(-1).clamp_(min=0.1)
    offset = torch.addmv(slope, curvature, here).mul_(steps)
    update = curvature.mul_(-steps.unsqueeze(-1))
    update.diagonal().add_(1)
    lower = torch.zeros_like(upper)
    current = ahead = here
    num_steps, momentum = _COHERENT_INNER if coherent else _INNER
    for count in range(num_steps):
        following = torch.addmv(offset, update, ahead).clamp_(lower, upper)
        ahead = torch.lerp(current, following, 1 + min(count / (count + 3), momentum))
        current = following
    return current
