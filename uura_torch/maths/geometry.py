"""Log-Euclidean geometry of Hermitian positive definite (HPD) matrices, ``[..., n, n]``."""

from typing import Any

import torch
from torch import Tensor

_NODES, _MARGIN = 160, 33.0
"""The derivative's integral takes so many nodes, up to this many nepers beyond the eigenvalues."""


def _log_derivative(matrix: Tensor, direction: Tensor) -> Tensor:
    """∫ (A + t)⁻¹ E (A + t)⁻¹ dt over t > 0, by the trapezoidal rule in ln t.

    Unlike a formula in the eigenvectors, it has derivatives of its own at repeated eigenvalues.
    """
    logs = torch.linalg.eigvalsh(matrix.detach()).log()[..., None]
    low, high = logs[..., :1, :] - _MARGIN, logs[..., -1:, :] + _MARGIN
    step, total = (high - low) / _NODES, torch.zeros_like(direction)
    eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    for node in range(_NODES + 1):
        root = ((low + node * step) / 2).exp()
        resolvent = torch.linalg.inv(matrix / root + root * eye)
        total = total + resolvent @ direction @ resolvent
    return total * step


class _HermitianLog(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(matrix)
        return (vectors * values.log().unsqueeze(-2)) @ vectors.mH

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], _: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return _log_derivative(ctx.saved_tensors[0], grad)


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
