"""Ψ⁻¹ of each sub-slot, where Ψ = (what is unknown of the tracks) + (C Γ Cᴴ) ∘ R + floor·I."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from uura_torch.maths import woodbury
from uura_torch.maths.inverse import invert
from uura_torch.model.codebook import abs2
from uura_torch.network import thresholds
from uura_torch.network.spectra import Modes
from uura_torch.network.window import Window


def _factor(matrices: Tensor) -> Tensor:
    """The Cholesky factors. A matrix that rounding left indefinite is taken as a white one."""
    factor, failed = torch.linalg.cholesky_ex(matrices)
    if failed.any():
        diagonal = matrices.diagonal(dim1=-2, dim2=-1)
        white = (diagonal.abs().amax(-1, True) + 1e-20).expand_as(diagonal).diag_embed()
        return torch.linalg.cholesky_ex(matrices.where(failed[..., None, None] == 0, white)).L
    return factor


def inverse_root(matrices: Tensor) -> Tensor:
    """The lower triangular A with AᴴA = matrix⁻¹.

    A batch goes by halves, since batched products run at several times LAPACK's speed. Unlike the
    inverse itself, its root can be found so without a loss of precision.
    """
    size = matrices.shape[-1]
    if size == 1:
        return matrices.real.clamp(min=1e-20).rsqrt() + 0j
    if size <= thresholds.LARGEST_DIRECT_INVERSE or matrices.numel() < thresholds.SMALL_BATCH:
        eye = torch.eye(size, dtype=matrices.dtype, device=matrices.device)
        return torch.linalg.solve_triangular(_factor(matrices), eye, upper=False)
    half = size // 2
    first = inverse_root(matrices[..., :half, :half])
    coupling = matrices[..., half:, :half] @ first.mH
    second = inverse_root(matrices[..., half:, half:] - coupling @ coupling.mH)
    lower = torch.cat([-(second @ coupling) @ first, second], -1)
    return torch.cat([pad(first, (0, size - half)), lower], -2)


def inverted(matrices: Tensor) -> Tensor:
    """The inverses of positive definite ``matrices [..., n, n]``."""
    if matrices.shape[-1] == 1:
        return matrices.real.clamp(min=1e-20).reciprocal() + 0j
    # LAPACK works by columns, so the transposes spare it a copy each way.
    return torch.cholesky_inverse(_factor(matrices.mT)).mT


def _inverse_of_few(window: Window, gains: Tensor, floor: Tensor) -> Tensor | None:
    """(C diag(``gains``) Cᴴ + floor·I)⁻¹ by Woodbury's identity, if few codewords have a gain."""
    count, length = int((gains > 0).sum(1).max()), window.y.shape[1]
    if count > thresholds.FEW_CODEWORDS * length:
        return None
    inverse = torch.eye(length).to(window.y).expand(len(gains), -1, -1)
    if count:
        largest, indices = (gains / floor[:, None]).topk(count, sorted=False)
        rows = (window.words(indices) * largest.sqrt()[..., None]).conj_physical()
        inner = rows @ rows.mH
        inner.diagonal(dim1=1, dim2=2).add_(1)
        root = inverse_root(inner) @ rows
        inverse = torch.baddbmm(inverse, root.mH, root, alpha=-1)
    return inverse * floor.reciprocal()[:, None, None]


class Known(NamedTuple):
    """The part of Ψ that is owed to the tracks."""

    gamma: Tensor
    """``[L, 2^J]``: in flat fading, the variance of each one's prediction."""
    matrix: Tensor | None
    """``[L, n0, n0]``: on a grid, the covariance of all that their predictions miss."""


class Precision:
    """Ψ⁻¹ as matrices; or in low rank, one sub-slot at a time, for long flat codewords."""

    def __init__(
        self, window: Window, modes: Modes, known: Known, gamma: Tensor, floor: Tensor
    ) -> None:
        self.window, self.modes, self.floor = window, modes, floor
        self._model: Tensor | None = None
        self.parts: list[woodbury.Inverse] = []
        # The low rank form leaves out small gains, and with them their gradients.
        constant = not any(x.requires_grad for x in (window.y, floor, gamma, known.gamma))
        may_skip = constant and window.shortcuts.low_rank and window.grid is None
        if may_skip and window.y.shape[1] >= thresholds.LOW_RANK_LENGTH:
            gains = (gamma + known.gamma) * window.energy / floor[:, None]
            pairs = zip(gains, window.codebooks, strict=True)
            self.parts = [
                woodbury.factorised(own[: book.size], book) or invert(own[: book.size], book)
                for own, book in pairs
            ]
            return
        if may_skip and (few := _inverse_of_few(window, gamma + known.gamma, floor)) is not None:
            self.matrix = few
            return
        model = window.covariance(gamma + known.gamma)
        if known.matrix is not None and modes.correlation is not None:
            model = torch.addcmul(known.matrix, model, modes.correlation)
        model.diagonal(dim1=1, dim2=2).add_(floor[:, None])
        self._model = model

    @cached_property
    def matrix(self) -> Tensor | None:
        """``[L, n0, n0]``, unless it is kept in low rank."""
        return None if self._model is None else inverted(self._model)

    def gram(self, signal: Tensor) -> Tensor:
        """XᴴΨ⁻¹X, ``[L, M, M]``, at a fraction of the cost of the inverse."""
        if self._model is None:
            return signal.mH @ (self @ signal)
        white = torch.linalg.solve_triangular(_factor(self._model), signal, upper=False)
        return white.mH @ white

    def __matmul__(self, signal: Tensor) -> Tensor:
        """Ψ⁻¹ times ``signal [L, n0, M]``."""
        if self.matrix is not None:
            return self.matrix @ signal
        weighted = torch.zeros_like(signal)
        for n, (part, book) in enumerate(zip(self.parts, self.window.codebooks, strict=True)):
            weighted[n, : book.length] = part @ signal[n, : book.length] / self.floor[n]
        return weighted

    def after(self, rows: Tensor) -> Tensor:
        """``rows [L, R, n0]`` times Ψ⁻¹."""
        return (self @ rows.mH).mH.contiguous() if self.matrix is None else rows @ self.matrix

    def moments(self) -> tuple[Tensor, Tensor]:
        """The trace of Ψ⁻¹ and that of its square, ``[L]`` each."""
        if self.matrix is None:
            trace, square = self.floor.new_tensor(list(map(woodbury.moments, self.parts))).T
            return trace / self.floor, square / self.floor.square()
        rows = self.window.rows
        diagonal = self.matrix.diagonal(dim1=1, dim2=2).real
        return (diagonal * rows).sum(1), (abs2(self.matrix).sum(2) * rows).sum(1)

    def statistics(self, weighted: Tensor) -> tuple[Tensor, Tensor]:
        """The paper's a and b, ``[L, 2^J]``, given Ψ⁻¹ times the residual."""
        window, correlation, count = self.window, self.modes.correlation, weighted.shape[-1]
        if self.matrix is None:
            expected = torch.zeros_like(window.energy)
            for n, (part, book) in enumerate(zip(self.parts, window.codebooks, strict=True)):
                expected[n, : book.size] = woodbury.forms(part, book) / self.floor[n]
            return expected * window.energy, window.energies(weighted) / count
        if correlation is None:
            return window.forms(self.matrix), window.energies(weighted) / count
        conjugate = correlation.conj_physical()
        return window.forms(self.matrix * conjugate), window.forms(
            weighted @ weighted.mH * conjugate
        ) / count
