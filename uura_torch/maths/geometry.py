"""Log-Euclidean geometry of Hermitian positive definite (HPD) matrices, ``[..., n, n]``."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


class _HermitianLog(torch.autograd.Function):
    """Log with the Daleckii-Krein derivative, which stays finite at repeated eigenvalues."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(matrix)
        ctx.save_for_backward(values, vectors)
        return (vectors * values.log().unsqueeze(-2)) @ vectors.mH

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        low = torch.minimum(values.unsqueeze(-1), values.unsqueeze(-2))
        gap = (values.unsqueeze(-1) - values.unsqueeze(-2)).abs() / low
        # (ln a - ln b) / (a - b), written so that it tends to 1 / a without cancellation.
        slopes = torch.where(gap > 0, gap.log1p() / gap, 1.0) / low
        return vectors @ (slopes * (vectors.mH @ grad @ vectors)) @ vectors.mH


def _hermitian(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mH) / 2


def logm(matrix: Tensor) -> Tensor:
    """Log(A) of HPD matrices."""
    return _HermitianLog.apply(_hermitian(matrix))


def expm(matrix: Tensor) -> Tensor:
    """Exp(A) of Hermitian matrices."""
    return torch.linalg.matrix_exp(_hermitian(matrix))


def distance(first: Tensor, second: Tensor, squared: bool = False) -> Tensor:
    """D(A, B) = ‖Log A - Log B‖_F, shape ``[...]``; the leading axes broadcast."""
    norm = torch.linalg.matrix_norm(logm(first) - logm(second))
    return norm.square() if squared else norm


def mean(matrices: Tensor, dim: int = -3) -> Tensor:
    """The geometric centre Exp(mean of Log A) along ``dim``."""
    return expm(logm(matrices).mean(dim))


def scalar_distance(log_gain: Tensor, log_centre: Tensor, num_antennas: int = 1) -> Tensor:
    """D²(γI, gI) = M (ln γ - ln g)², from the two logarithms."""
    return num_antennas * (log_gain - log_centre).square()


def running_centre(log_centre: Tensor, count: Tensor, log_point: Tensor, weight: Tensor) -> Tensor:
    """Log of the centre of ``count`` points after one more joins with ``weight`` (0: none).

    The logarithms may be scalars or matrices, as long as ``count`` and ``weight`` broadcast.
    """
    return log_centre + weight / (count + weight).clamp(min=1e-12) * (log_point - log_centre)
