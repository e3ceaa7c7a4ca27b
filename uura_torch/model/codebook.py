"""Codebooks: a partial DFT through FFTs, or any dense matrix, behind one interface."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.support import limits
from uura_torch.support.checks import as_count, as_integers, as_tensor
from uura_torch.support.tracing import traced

# From this size on, a few columns give C diag(γ) Cᴴ sooner than an FFT does.
_LONG_FFT = 2**15
_PRODUCTS_PER_FFT_POINT = 64
# From this n0 on, an FFT for each antenna may be cheaper than a matrix of n0 x n0.
_LONG = 256
_FFT_ENTRIES = 2**16
VERY_LONG = 1024
"""From this n0 on, matrices of n0 x n0 are avoided."""


def abs2(x: Tensor) -> Tensor:
    """|x|² of a complex tensor, without the square root that ``abs`` takes."""
    real, imag = x.real, x.imag
    return torch.addcmul(real * real, imag, imag)


def energy_of(x: Tensor) -> Tensor:
    """Σ|x|² over the last axis of a complex tensor."""
    return torch.view_as_real(x.resolve_conj()).flatten(-2).square().sum(-1)


def power_of(x: Tensor) -> Tensor:
    """The mean of |x|² over the last axis of a complex tensor."""
    return energy_of(x) / x.shape[-1]


def total_energy(x: Tensor) -> Tensor:
    """Σ|x|² over the last two axes of a complex tensor."""
    return torch.view_as_real(x.resolve_conj()).square().sum((-3, -2, -1))


def _constant(gamma: Tensor) -> bool:
    """Whether its zeros may be skipped."""
    return not (gamma.requires_grad or traced())


class FadingModes(NamedTuple):
    """The eigenvectors of the channels' correlation within a sub-slot, strongest first."""

    shapes: Tensor
    """``[R, n0]``, each of unit mean square."""
    shares: Tensor
    """``[R]``: the share of a user's power that each carries."""

    def leading(self, least_share: float, most: int) -> "FadingModes":
        """The first mode and those above ``least_share``, at most ``most`` in all."""
        count = min(max(int((self.shares > least_share).sum()), 1), most)
        return FadingModes(self.shapes[:count], self.shares[:count])


class Codebook(ABC):
    """The shared codebook C, of shape ``[length, size]`` = ``[n0, 2^J]``.

    For detection alone the size may be any number.

    Every operation acts on the columns scaled to unit norm; :attr:`energy` keeps their squared
    norms as given. Operations follow their argument's device and precision. A codebook is not
    an ``nn.Module``, so no cast of a module that holds one can drop its imaginary part.
    """

    correlation: Tensor | None = None
    """The channels' correlation over the rows, ``[n0, n0]``; None for flat fading."""
    unit_norms = True
    """Whether all columns are known to have the norm 1, whatever becomes of them in training."""

    def __init__(self, length: int, size: int) -> None:
        if size < 2:
            raise InputError(f"the codebook must have at least 2 columns, got {size}")
        if length < 1:
            raise InputError("the codebook has no rows")
        limits.check_at_most("J (bits per sub-block)", (size - 1).bit_length(), limits.MAX_BITS)
        limits.check_at_most("n0 (codeword length)", length, limits.MAX_LENGTH)
        self.length = length
        self.size = size
        self.energy = torch.ones((), dtype=torch.float64).expand(size)
        self._tables: dict[tuple[Any, ...], Tensor] = {}

    @property
    def num_bits(self) -> int:
        """J, the bits that one codeword carries."""
        if self.size.bit_count() != 1:
            raise InputError(
                f"to carry bits the codebook size must be a power of two, got {self.size}; "
                "`detect` takes any size"
            )
        return self.size.bit_length() - 1

    @cached_property
    def mean_energy(self) -> float:
        """The mean squared norm of the columns as given."""
        return float(self.energy.detach().mean())

    @property
    def requires_grad(self) -> bool:
        """Whether a gradient is to reach the entries."""
        return self.energy.requires_grad

    @cached_property
    def concentration(self) -> float:
        """Σ share² over the modes. γⱼaⱼ sums over all modes, and this scales it back to one."""
        if self.correlation is None:
            return 1.0
        return float(total_energy(self.correlation.detach() + 0j)) / self.length**2

    @cached_property
    def equal_norms(self) -> bool:
        """Whether all columns have the same norm, to within a percent."""
        return bool(self.energy.max() < 1.02 * self.energy.min())

    @property
    def flat(self) -> "Codebook":
        """The same codewords under flat fading."""
        return self

    @cached_property
    def modes(self) -> FadingModes:
        """Flat fading has a single, constant mode."""
        with torch.inference_mode(False):
            ones = torch.ones(1, self.length, dtype=torch.complex128)
            return FadingModes(ones, torch.ones(1, dtype=torch.float64))

    @abstractmethod
    def covariance(self, gamma: Tensor) -> Tensor:
        """C diag(γ) Cᴴ: ``[..., size]`` to ``[..., n0, n0]``."""

    @abstractmethod
    def quadratic_forms(self, matrix: Tensor) -> Tensor:
        """cⱼᴴ A cⱼ for every j and Hermitian A: ``[..., n0, n0]`` to real ``[..., size]``."""

    @abstractmethod
    def columns(self, indices: Tensor, dtype: torch.dtype = torch.complex128) -> Tensor:
        """The chosen codewords: ``[..., S]`` to ``[..., n0, S]``."""

    @abstractmethod
    def correlate(self, signal: Tensor) -> Tensor:
        """Cᴴ X: ``[..., n0, P]`` to ``[..., size, P]``."""

    def gram(self, indices: Tensor) -> Tensor:
        """cᵢᴴcⱼ of the chosen codewords, in double precision: ``[S]`` to ``[S, S]``."""
        words = self.columns(indices)
        return words.mH @ words

    def real_correlation(self, waves: Tensor) -> Tensor:
        """Re(cⱼᴴx) for every j and each row x: ``[P, n0]`` to ``[P, size]``."""
        return self.correlate(waves.mT).mT.real

    def correlation_energy(self, signal: Tensor) -> Tensor:
        """‖Xᴴcⱼ‖² for every j: ``[..., n0, P]`` to ``[..., size]``."""
        return self.quadratic_forms(signal @ signal.mH)

    def forms_and_energy(self, matrix: Tensor, signal: Tensor) -> tuple[Tensor, Tensor]:
        """:meth:`quadratic_forms` and :meth:`correlation_energy` together."""
        return self.quadratic_forms(matrix), self.correlation_energy(signal)

    def matrix(self) -> Tensor:
        """The ``[n0, size]`` matrix with its columns' own norms, for export."""
        limits.check_bytes("the dense codebook", 16 * self.length * self.size)
        return self.columns(torch.arange(self.size)) * self.energy.sqrt()

    def _table(self, key: tuple[Any, ...], build: Callable[[], Tensor]) -> Tensor:
        if key not in self._tables:
            if traced():
                return build()
            # A table first built during validation must stay usable by autograd afterwards.
            with torch.inference_mode(False):
                self._tables[key] = build().clone()
        return self._tables[key]

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached, so that using a codebook does not change its pickle."""
        kept = {
            k: v
            for k, v in vars(self).items()
            if not isinstance(getattr(type(self), k, None), cached_property)
        }
        return {**kept, "_tables": {}}

    def __repr__(self) -> str:
        return f"{type(self).__name__}(length={self.length}, size={self.size})"


class DFTCodebook(Codebook):
    """Rows of the DFT matrix, C[a, j] = exp(-2πi·rows[a]·j / size) / √n0, never formed.

    Entry (a, b) of C diag(γ) Cᴴ depends only on the lag rows[a] - rows[b], so the whole matrix
    is one FFT of γ read at those lags. The quadratic forms are the adjoint of that map.
    """

    def __init__(self, rows: Any, size: int) -> None:
        rows = as_integers("codebook rows", rows).cpu()
        if rows.numel() and rows.numel() != max(rows.shape, default=1):
            raise InputError(f"codebook rows must be a vector, got shape {list(rows.shape)}")
        super().__init__(rows.numel(), as_count("codebook size", size))
        if rows.min() < 0 or rows.max() >= self.size:
            raise InputError(
                f"codebook rows are zero-based and must lie in 0..{self.size - 1}, "
                f"but span {int(rows.min())}..{int(rows.max())}"
            )
        values, counts = rows.unique(return_counts=True)
        if counts.max() > 1:
            raise InputError(f"codebook rows repeat row {int(values[counts.argmax()])}")
        self.rows = rows.flatten()

    @classmethod
    def random(cls, length: int, size: int, generator: torch.Generator) -> "DFTCodebook":
        """Draw ``length`` distinct rows of the ``size``-point DFT."""
        size = as_count("codebook size", size, 2, 2**limits.MAX_BITS)
        length = as_count("codeword length", length, 1, size)
        return cls(torch.randperm(size, generator=generator)[:length].sort().values, size)

    @cached_property
    def coherence(self) -> float:
        """The largest |cᵢᴴcⱼ|² of two different codewords."""
        return float(abs2(self.correlate(self.columns(torch.tensor([0])))[1:]).max())

    def gram(self, indices: Tensor) -> Tensor:
        """cᵢᴴcⱼ of the chosen codewords, which depends on i - j alone."""

        def build() -> Tensor:
            return self.correlate(self.columns(indices.new_zeros(1)))[:, 0]

        return self._table(("gram", indices.device), build)[indices[:, None] - indices]

    def correlation_energy(self, signal: Tensor) -> Tensor:
        if self.length < _LONG or 2 * self.length**2 < signal.shape[-1] * self.size:
            return super().correlation_energy(signal)
        total = signal.real.new_zeros(*signal.shape[:-2], self.size)
        for columns in signal.split(max(_FFT_ENTRIES // max(total.numel(), 1), 1), -1):
            total = total + abs2(self.correlate(columns).mT).sum(-2)
        return total

    def _lags(self, device: torch.device) -> Tensor:
        def build() -> Tensor:
            return ((self.rows[:, None] - self.rows) % self.size).flatten().to(device)

        return self._table(("lags", device), build)

    def _folded_lags(self, device: torch.device) -> Tensor:
        """The transposed lags, as positions in a real FFT that is followed by its conjugate."""

        def build() -> Tensor:
            lags, half = -self._lags(device) % self.size, self.size // 2
            return torch.where(lags <= half, lags, self.size - lags + half + 1)

        return self._table(("folded lags", device), build)

    def covariance(self, gamma: Tensor) -> Tensor:
        if self.size >= _LONG_FFT and gamma.ndim == 1 and _constant(gamma):
            support = gamma.nonzero()[:, 0]
            if len(support) * self.length**2 < _PRODUCTS_PER_FFT_POINT * self.size:
                words = self.columns(support, gamma.dtype.to_complex()).mT
                return (words.mH @ (words * gamma[support, None])).mT
        half = torch.fft.rfft(gamma / self.length)
        spectrum = torch.cat([half, half.conj_physical()], dim=-1)
        lags = self._folded_lags(gamma.device).expand(*gamma.shape[:-1], -1)
        # Column-major, which is the layout that LAPACK wants.
        return spectrum.gather(-1, lags).unflatten(-1, (self.length, self.length)).mT

    def quadratic_forms(self, matrix: Tensor) -> Tensor:
        return self._from_lags(self._lag_sums(matrix))

    def forms_and_energy(self, matrix: Tensor, signal: Tensor) -> tuple[Tensor, Tensor]:
        # Planning an FFT costs more than running it, so both share one call.
        sums = torch.broadcast_tensors(self._lag_sums(matrix), self._lag_sums(signal @ signal.mH))
        forms, energy = self._from_lags(torch.stack(sums))
        return forms, energy

    def _lag_sums(self, matrix: Tensor) -> Tensor:
        if not matrix.is_contiguous() and matrix.mT.is_contiguous():
            # LAPACK returns column-major matrices. Reading one as it lies conjugates it.
            return self._lag_sums(matrix.mT).conj_physical()
        entries = matrix.flatten(-2)
        sums = entries.new_zeros(*entries.shape[:-1], self.size)
        sums.scatter_add_(-1, self._lags(matrix.device).expand_as(entries), entries)
        return sums[..., : self.size // 2 + 1]

    def _from_lags(self, sums: Tensor) -> Tensor:
        return torch.fft.irfft(sums, self.size, norm="forward").mul_(1 / self.length)

    def columns(self, indices: Tensor, dtype: torch.dtype = torch.complex128) -> Tensor:
        def build() -> Tensor:
            phase = torch.arange(self.size, dtype=torch.float64) * (-2 * math.pi / self.size)
            return (torch.exp(1j * phase) / math.sqrt(self.length)).to(indices.device, dtype)

        roots = self._table(("roots", indices.device, dtype), build)
        if self.size.bit_count() == 1:
            # An overflow of 32 bits is harmless, since the size divides 2^32.
            powers = indices.int().unsqueeze(-1) * self.rows.to(indices.device, torch.int32)
            powers &= self.size - 1
        else:
            powers = indices.unsqueeze(-1) * self.rows.to(indices.device) % self.size
        return roots.index_select(0, powers.flatten()).view(powers.shape).mT

    def correlate(self, signal: Tensor) -> Tensor:
        spread = signal.new_zeros(*signal.shape[:-2], signal.shape[-1], self.size)
        spread[..., self.rows.to(signal.device)] = signal.mT / math.sqrt(self.length)
        return torch.fft.ifft(spread, norm="forward").mT

    def real_correlation(self, waves: Tensor) -> Tensor:
        # The real part has a Hermitian spectrum, which halves the transform.
        rows, half = self.rows.to(waves.device), self.size // 2
        weight = torch.where(2 * rows % self.size == 0, 1.0, 0.5) / math.sqrt(self.length)
        folded = torch.where(rows > half, waves.conj(), waves) * weight
        spectrum = waves.new_zeros(len(waves), half + 1)
        spectrum.index_add_(1, torch.minimum(rows, self.size - rows), folded)
        return torch.fft.irfft(spectrum, self.size, norm="forward")


class DenseCodebook(Codebook):
    """Any ``[n0, 2^J]`` matrix without a zero column.

    A matrix that requires grad is read anew by each call that is given the codebook, so an
    optimiser may change it in place.
    """

    _source: Tensor | None = None

    def __init__(self, matrix: Any) -> None:
        matrix = as_tensor("codebook", matrix, differentiable=True)
        if matrix.ndim != 2:
            raise InputError(f"the codebook must have shape [n0, 2^J], got {list(matrix.shape)}")
        super().__init__(*matrix.shape)
        limits.check_bytes("the dense codebook", 16 * matrix.numel())
        words = matrix.to("cpu", torch.complex128).mT.contiguous()
        self.energy, self.unit_norms = abs2(words).sum(-1), False
        if not traced():
            if self.energy.min() == 0:
                raise InputError(f"codebook column {int(self.energy.argmin())} is zero")
            if not self.energy.isfinite().all():
                raise InputError("the codebook's entries are too large to square")
            self.unit_norms = not matrix.requires_grad and bool(
                (self.energy - 1).abs().max() < 1e-12
            )
        self._unit_words = words / self.energy.sqrt()[:, None]
        self._source = matrix if matrix.requires_grad else None

    def _words(self, device: torch.device, dtype: torch.dtype) -> Tensor:
        """Cᵀ, with each codeword contiguous."""
        return self._table((device, dtype), lambda: self._unit_words.to(device, dtype))

    def covariance(self, gamma: Tensor) -> Tensor:
        words = self._words(gamma.device, torch.promote_types(gamma.dtype, torch.complex64))
        if _constant(gamma):
            used = gamma.reshape(-1, self.size).ne(0).any(0).nonzero()[:, 0]
            words, gamma = words[used], gamma[..., used]
        return (words * gamma.unsqueeze(-1)).mT @ words.conj()

    def quadratic_forms(self, matrix: Tensor) -> Tensor:
        words = self._words(matrix.device, matrix.dtype)
        mapped = torch.view_as_real(words @ matrix.mT).flatten(-2)
        return (mapped * torch.view_as_real(words).flatten(-2)).sum(-1)

    def columns(self, indices: Tensor, dtype: torch.dtype = torch.complex128) -> Tensor:
        return self._words(indices.device, dtype)[indices].mT

    def correlate(self, signal: Tensor) -> Tensor:
        return (self._words(signal.device, signal.dtype) @ signal.conj()).conj_physical()

    def correlation_energy(self, signal: Tensor) -> Tensor:
        products = self._words(signal.device, signal.dtype) @ signal.conj()
        return torch.view_as_real(products).square().sum((-2, -1))


def as_codebook(codebook: Any, differentiable: bool = False) -> Codebook:
    """Accept a codebook or a plain matrix. A matrix that is a partial DFT takes the FFT path.

    If it is to be ``differentiable``, a gradient reaches a matrix that requires one.
    """
    if isinstance(codebook, DenseCodebook) and codebook._source is not None:
        codebook = codebook._source
    if isinstance(codebook, Codebook):
        return codebook
    dense = DenseCodebook(as_tensor("codebook", codebook, differentiable))
    dense._source = None
    if dense.requires_grad or traced() or dense.size.bit_count() != 1:
        return dense
    return _recognise_dft(dense) or dense


def _recognise_dft(dense: DenseCodebook) -> DFTCodebook | None:
    """The partial DFT that equals ``dense`` up to column norms and single-precision rounding."""
    # Column 2^k turns by rows·2^k / size, which gives away one more bit of each row, lowest
    # first. Unlike the phase of column 1 alone, this survives rounding at any J.
    rows = torch.zeros(dense.length, dtype=torch.int64)
    for bit in range(dense.num_bits):
        column = dense.columns(torch.tensor([dense.size >> (bit + 1)]))[:, 0]
        rows += ((column * torch.exp(1j * math.pi * rows.double() / 2**bit)).real < 0) * 2**bit
    if len(rows.unique()) < dense.length:
        return None
    dft = DFTCodebook(rows, dense.size)
    for chunk in torch.arange(dense.size).split(1024):
        if abs2(dft.columns(chunk) - dense.columns(chunk)).max() * dense.length > 1e-11:
            return None
    dft.energy, dft.unit_norms = dense.energy, dense.unit_norms
    return dft
