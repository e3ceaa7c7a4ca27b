"""Factorising and inverting the model covariance Ψ = C diag(γ) Cᴴ + I."""

import math

import torch
from torch import Tensor

from uura_torch.model.codebook import Codebook

# Batched products run at several times LAPACK's speed on matrices this small, so a batch is
# inverted by halves. That squares the condition number, hence the limit on it.
_MIN_BATCH = 8
_MAX_CONDITION = 100.0
_SMALLEST_HALF = 20
# LAPACK's rounding depends on where a matrix begins. At multiples of this size, all those of a
# batch are aligned like the first.
_ALIGNED = 4
# Woodbury's identity pays from this n0 on, and up to this many gains per row.
LONG_CODEWORD = 200
_LOW_RANK = 0.6


def _covariance(gamma: Tensor, codebook: Codebook) -> Tensor:
    covariance = codebook.covariance(gamma)
    covariance.diagonal(dim1=-2, dim2=-1).add_(1)
    return covariance


def _upper_factor(matrix: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(matrix, upper=True)
    if not factor.is_meta and failed.any():
        return factor.masked_fill(failed[..., None, None] != 0, math.nan)
    return factor


def factorize(gamma: Tensor, codebook: Codebook) -> Tensor:
    """The upper triangular U with UᴴU = Ψ; NaN for a frame where rounding left Ψ indefinite."""
    return _upper_factor(_covariance(gamma, codebook))


def whiten(factor: Tensor, signal: Tensor) -> Tensor:
    """U⁻ᴴ·signal."""
    return torch.linalg.solve_triangular(factor.mH, signal, upper=False)


def log_determinant(factor: Tensor) -> Tensor:
    """ln|Ψ|."""
    return 2 * factor.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)


def invert_plainly(gamma: Tensor, codebook: Codebook) -> Tensor:
    """Ψ⁻¹ without a look at the values, so that it has all derivatives and can be traced.

    torch's compiler gets the layout of complex triangular solves wrong, so this takes none.
    """
    eye = torch.eye(codebook.length, dtype=gamma.dtype, device=gamma.device)
    return torch.linalg.inv_ex(codebook.covariance(gamma) + eye)[0]


def _invert_whole(matrix: Tensor) -> Tensor:
    size = matrix.shape[-1]
    if matrix.dtype == torch.complex64 and matrix.ndim > 2 and (extra := -size % _ALIGNED):
        padded = torch.nn.functional.pad(matrix, (0, extra, 0, extra))
        padded.diagonal(dim1=-2, dim2=-1)[..., size:] = 1
        return _invert_whole(padded)[..., :size, :size].mT.contiguous().mT
    return torch.cholesky_inverse(_upper_factor(matrix), upper=True)


def invert_covariance(signal_part: Tensor) -> Tensor:
    """(``signal_part`` + I)⁻¹. The argument is overwritten."""
    signal_part.diagonal(dim1=-2, dim2=-1).add_(1)
    return _invert_whole(signal_part)


def invert_low_rank(gamma: Tensor, codebook: Codebook) -> tuple[Tensor, Tensor] | None:
    """Ψ⁻¹ and ln|Ψ| by Woodbury's identity, if γ ``[2^J]`` is sparse and weak enough for that."""
    if codebook.length < LONG_CODEWORD or codebook.correlation is not None or gamma.ndim > 1:
        return None
    support = gamma.nonzero()[:, 0]
    if len(support) > _LOW_RANK * codebook.length or float(gamma.amax()) > _MAX_CONDITION:
        return None
    words = codebook.columns(support, gamma.dtype.to_complex()) * gamma[support].sqrt()
    inner = words.mH @ words
    inner.diagonal().add_(1)
    factor = _upper_factor(inner)
    root = whiten(factor, words.mH)
    transposed = root.mT @ root.conj().neg()
    transposed.diagonal().add_(1)
    return transposed.mT, log_determinant(factor)


def _invert_by_halves(matrix: Tensor) -> Tensor:
    """The inverse of row-major HPD matrices ``[B, n, n]`` through the Schur complement."""
    half = matrix.shape[-1] // (2 * _ALIGNED) * _ALIGNED
    if half < _SMALLEST_HALF:
        return _invert_whole(matrix.mT).mT
    first = _invert_by_halves(matrix[:, :half, :half])
    solved = first @ matrix[:, :half, half:]
    second = _invert_by_halves(
        torch.baddbmm(matrix[:, half:, half:], matrix[:, half:, :half], solved, alpha=-1)
    )
    corner = (solved @ second).neg_()
    # Nothing reads the matrix any more, so its memory can take the inverse.
    matrix[:, :half, :half] = first.baddbmm_(corner, solved.mH, alpha=-1)
    matrix[:, :half, half:], matrix[:, half:, :half], matrix[:, half:, half:] = (
        corner,
        corner.mH,
        second,
    )
    return matrix


def invert(gamma: Tensor, codebook: Codebook) -> Tensor:
    """Ψ⁻¹ as a new column-major tensor, ``[..., n0, n0]``. Not for use under autograd."""
    length = codebook.length
    if not gamma.is_meta and gamma.numel():
        largest = float(gamma.amax())
        if largest == 0:
            identity = torch.eye(length, dtype=gamma.dtype.to_complex(), device=gamma.device)
            return identity.repeat(*gamma.shape[:-1], 1, 1).mT
        if (found := invert_low_rank(gamma, codebook)) is not None:
            return found[0]
        # In single precision even a batch of one goes by halves, so that a frame is rounded alike.
        single = gamma.dtype == torch.float32 and gamma.ndim > 1
        if single or gamma.shape[:-1].numel() >= _MIN_BATCH:
            mild = torch.add(gamma.amax(-1), gamma.sum(-1), alpha=2 / length) < _MAX_CONDITION
            if mild.all():
                transposed = _covariance(gamma, codebook).mT.reshape(-1, length, length)
                return _invert_by_halves(transposed).view(*gamma.shape[:-1], length, length).mT
            if single and mild.any():
                inverse = gamma.new_empty(*mild.shape, length, length, dtype=torch.complex64).mT
                for group in (mild, ~mild):
                    inverse[group] = invert(gamma[group], codebook)
                return inverse
    return invert_covariance(codebook.covariance(gamma))
