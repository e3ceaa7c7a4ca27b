"""The eigenvectors of Hermitian matrices, with derivatives that survive repeated eigenvalues."""

from typing import Any

import torch
from torch import Tensor

_RESOLUTION = 30
"""Eigenvalues that differ by fewer roundings of the largest count as one."""


class _Eigh(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor) -> tuple[Tensor, ...]:
        return tuple(torch.linalg.eigh(matrix))

    @staticmethod
    def setup_context(ctx: Any, _: Any, output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(*output)

    @staticmethod
    def backward(ctx: Any, grad_values: Tensor, grad_vectors: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        gaps = values.unsqueeze(-2) - values.unsqueeze(-1)
        least = _RESOLUTION * torch.finfo(gaps.dtype).eps * values.abs().amax(-1, True)[..., None]
        apart = gaps.abs() > least
        inner = vectors.mH @ grad_vectors * (apart / gaps.where(apart, 1))
        return vectors @ ((inner + inner.mH) / 2 + grad_values.diag_embed()) @ vectors.mH


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """As ``torch.linalg.eigh``, for a result that depends on eigenspaces and not on their bases."""
    values, vectors = _Eigh.apply(matrix) if matrix.requires_grad else torch.linalg.eigh(matrix)
    return values, vectors
