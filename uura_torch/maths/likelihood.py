"""The negative log-likelihood f(γ) = ln|Ψ| + tr(Ψ⁻¹Ψ̂) and its derivatives, in noise units.

Ψ = C diag(γ) Cᴴ + I is the model covariance and Ψ̂ = YYᴴ / M the sample covariance. Where
the channels vary within a sub-slot, ``selective`` puts their correlation into the codebook.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import register_pytree_node

from uura_torch.maths.inverse import factorize, invert, invert_plainly, log_determinant, whiten
from uura_torch.model.codebook import (
    Codebook,
    DenseCodebook,
    DFTCodebook,
    as_codebook,
    total_energy,
)
from uura_torch.model.scaled import ScaledCodebook
from uura_torch.model.selective import SelectiveCodebook
from uura_torch.model.signals import as_signal
from uura_torch.support.tracing import traced


def _childless(codebook: Codebook) -> tuple[list[Any], Codebook]:
    return [], codebook


# As a part of an observation, a codebook is a constant of a program that is exported.
for _kind in (DFTCodebook, DenseCodebook, ScaledCodebook, SelectiveCodebook):
    register_pytree_node(_kind, _childless, lambda _, book: book, flatten_with_keys_fn=_childless)

# Ψ⁻¹ loses about one digit per 10 dB of received energy over the noise.
SINGLE_PRECISION_ENERGY = 5e3
_MAX_GAIN_OVER_ENERGY = 8.0


class Observation(NamedTuple):
    """One sub-slot, or a batch of them, as the likelihood sees it."""

    codebook: Codebook
    samples: Tensor
    """``[..., n0, P]`` with samples·samplesᴴ = Ψ̂."""
    num_antennas: int

    def to(self, dtype: torch.dtype) -> "Observation":
        """The same observation in another complex precision."""
        return self._replace(samples=self.samples.to(dtype))

    def zeros(self) -> Tensor:
        """γ = 0 in the matching shape, precision and device."""
        return self.samples.real.new_zeros(*self.samples.shape[:-2], self.codebook.size)

    def energy(self) -> Tensor:
        """tr Ψ̂, per frame."""
        return total_energy(self.samples)

    def gain_ceiling(self) -> Tensor:
        """Per frame, a bound on any gain: a step far above all that was received has overshot."""
        return _MAX_GAIN_OVER_ENERGY * self.energy()

    def normalised(self) -> tuple["Observation", Tensor | None]:
        """The same for columns of norm 1, and the factors ``[2^J]`` by which γ then grows."""
        if not isinstance(self.codebook, ScaledCodebook):
            return self, None
        return self._replace(codebook=self.codebook.unit), self.codebook.scales(self.samples)

    def solve_each(self, solve: Callable[["Observation"], Tensor]) -> Tensor:
        """γ, ``[..., 2^J]``, from a solver that takes one frame at a time."""
        gamma = self.zeros()
        frames = self.samples.reshape(-1, *self.samples.shape[-2:])
        for row, frame in zip(gamma.view(-1, gamma.shape[-1]), frames, strict=True):
            row.copy_(solve(self._replace(samples=frame)))
        return gamma

    def fits_single_precision(self) -> Tensor:
        """Per frame, whether the signal is weak enough for single precision."""
        return self.energy() < SINGLE_PRECISION_ENERGY


def observe_normalised(
    y: Tensor, codebook: Codebook, correlation: Tensor | None = None
) -> Observation:
    """:func:`observe` without checks, and with γ for the columns scaled to a norm of 1."""
    if correlation is not None:
        codebook = SelectiveCodebook(codebook, correlation)
    num_antennas = y.shape[-1]
    samples = y * (1 / math.sqrt(num_antennas))
    if num_antennas > codebook.length and not (y.requires_grad or traced()):
        samples = torch.linalg.qr(samples.mH, mode="r").R.mH.resolve_conj()
    return Observation(codebook, samples, num_antennas)


def observe(y: Any, codebook: Any, correlation: Tensor | None = None) -> Observation:
    """Wrap ``y``, ``[..., n0, M]`` in noise units. γ refers to the codebook's columns as given.

    ``correlation`` is R, ``[n0, n0]``, for channels that vary within the sub-slot.
    """
    codebook = as_codebook(codebook, differentiable=True)
    y = as_signal(y, codebook, "[..., n0, M]", range(2, 65), differentiable=True)
    y = y if y.is_complex() else y.to(torch.promote_types(y.dtype, torch.complex64))
    found = observe_normalised(y, codebook, correlation)
    return found if codebook.unit_norms else found._replace(codebook=ScaledCodebook(found.codebook))


class Statistics(NamedTuple):
    """aⱼ = cⱼᴴΨ⁻¹cⱼ and bⱼ = cⱼᴴΨ⁻¹Ψ̂Ψ⁻¹cⱼ, each ``[..., 2^J]``."""

    expected: Tensor
    measured: Tensor

    @property
    def gradient(self) -> Tensor:
        """∇f = a - b."""
        return self.expected - self.measured


def objective(gamma: Tensor, observation: Observation) -> Tensor:
    """f(γ), shape ``[...]``."""
    if traced():
        inverse, samples = invert_plainly(gamma, observation.codebook), observation.samples
        fit = (samples.conj() * (inverse @ samples)).real.sum((-2, -1))
        return fit - torch.linalg.slogdet(inverse)[1]
    factor = factorize(gamma, observation.codebook)
    return log_determinant(factor) + total_energy(whiten(factor, observation.samples))


def statistics_from_inverse(inverse: Tensor, filtered: Tensor, codebook: Codebook) -> Statistics:
    """a and b from Ψ⁻¹ and Ψ⁻¹·samples."""
    return Statistics(*codebook.forms_and_energy(inverse, filtered))


class _Statistics(torch.autograd.Function):
    """a and b with a closed-form backward, which avoids differentiating the factorisation."""

    @staticmethod
    def forward(
        ctx: Any, gamma: Tensor, samples: Tensor, correlation: Tensor | None, codebook: Codebook
    ) -> tuple[Tensor, ...]:
        inverse = invert(gamma, codebook)
        filtered = inverse @ samples
        ctx.codebook = codebook
        ctx.save_for_backward(gamma, samples, inverse, filtered)
        return tuple(statistics_from_inverse(inverse, filtered, codebook))

    @staticmethod
    def backward(ctx: Any, grad_a: Tensor, grad_b: Tensor) -> tuple[Tensor | None, ...]:
        (gamma, samples, inverse, filtered), codebook = ctx.saved_tensors, ctx.codebook
        if torch.is_grad_enabled():
            # A second derivative is to follow, for which the saved results have no history.
            inverse = invert_plainly(gamma, codebook)
            filtered = inverse @ samples
        pulled = inverse @ (codebook.covariance(grad_b) @ filtered)
        cross = pulled @ filtered.mH
        through_a = inverse @ codebook.covariance(grad_a) @ inverse
        # The triple product is Hermitian only up to rounding, which strong users magnify.
        half = through_a / 2 + cross
        grad_model, grad_correlation = -(half + half.mH), None
        if ctx.needs_input_grad[2]:
            terms = ((grad_model, gamma), (inverse, grad_a), (filtered @ filtered.mH, grad_b))
            total = torch.stack([m * codebook.flat.covariance(by).conj() for m, by in terms])
            grad_correlation = total.sum_to_size(inverse.shape[-2:]).to(codebook.correlation)
        return codebook.quadratic_forms(grad_model), 2 * pulled, grad_correlation, None


def statistics(gamma: Tensor, observation: Observation) -> Statistics:
    """a and b at ``gamma``, ``[..., 2^J]``; differentiable in γ and in the whole observation."""
    observation, scales = observation.normalised()
    if scales is not None:
        expected, measured = statistics(gamma * scales, observation)
        return Statistics(expected * scales, measured * scales)
    codebook, samples, _ = observation
    if traced() or codebook.requires_grad:
        inverse = invert_plainly(gamma, codebook)
        return statistics_from_inverse(inverse, inverse @ samples, codebook)
    if not (torch.is_grad_enabled() or gamma.is_meta or gamma.any()):
        # A cold start: Ψ is the identity.
        return Statistics(torch.ones_like(gamma), codebook.correlation_energy(samples))
    return Statistics(*_Statistics.apply(gamma, samples, codebook.correlation, codebook))


def gradient(gamma: Tensor, observation: Observation) -> Tensor:
    """∇f(γ) = a - b. Without autograd the difference is taken first, which saves one transform."""
    codebook, samples, _ = observation
    inputs = gamma, samples, codebook, codebook.correlation
    recorded = torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in inputs)
    if recorded or traced() or isinstance(codebook, ScaledCodebook):
        return statistics(gamma, observation).gradient
    inverse = invert(gamma, codebook)
    filtered = inverse @ samples
    # Transposed, the inverse is row-major and can take the update in place.
    rows = filtered.reshape(-1, *filtered.shape[-2:])
    update = inverse.mT.reshape(-1, codebook.length, codebook.length)
    update.baddbmm_(rows.conj_physical(), rows.mT, alpha=-1)
    return codebook.quadratic_forms(update.mT).view(gamma.shape)
