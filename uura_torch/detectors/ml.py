"""Maximum-likelihood detection (the paper's P0) by steps on a working set."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from uura_torch.detectors.ml_batch import solve_together, suits
from uura_torch.detectors.newton import (
    MIN_ENTRANTS,
    MIN_STEP,
    NEWTON_BELOW,
    is_coherent,
    minimise_model,
    packed_products,
)
from uura_torch.errors import ConvergenceWarning
from uura_torch.maths.inverse import (
    LONG_CODEWORD,
    factorize,
    invert_low_rank,
    log_determinant,
    whiten,
)
from uura_torch.maths.likelihood import Observation, observe_normalised
from uura_torch.maths.woodbury import Inverse, forms_and_energy, low_rank
from uura_torch.model.codebook import VERY_LONG, Codebook, total_energy
from uura_torch.support.checks import as_choice, as_count, as_positive
from uura_torch.support.notices import notify

# Beside nearly parallel codewords the steps zigzag, and each promises far less than is left.
_COHERENT_TOLERANCE = 0.003
# More entries of Ψ than this would leave the processor's cache.
_BATCH_ENTRIES = 160_000
# The received energy over the noise, and the strongest codeword's: this much, or this share of n0.
_LIGHT_LOAD, _WEAK_USER, _WEAK_SHARE = 1.4, 8.0, 0.015
_IDLE_ENTRANTS = 32
# The curvature takes at most this many modes of a codeword, and always those above this share.
_MAX_MODES = 8
_MAJOR_MODE = 0.2


class _Point(NamedTuple):
    gamma: Tensor
    factor: Tensor | None
    inverse: Inverse
    filtered: Tensor
    value: float


class MLDetector:
    """Minimise f(γ) over γ ≥ 0.

    Each iteration takes the support and the codewords with the largest b/a, and minimises a
    quadratic model of f on them. Where they suit, the cheap steps of ``ml_batch`` come first.
    Newton's method does the rest, halving each step until f falls. It stops once a step promises
    less than ``tolerance``; convergence is then quadratic, so the gap left is far smaller.
    ``precision="auto"`` works in single precision when the received energy allows it.
    """

    def __init__(
        self, *, tolerance: float = 0.1, max_iterations: int = 200, precision: str = "auto"
    ) -> None:
        self.tolerance = as_positive("tolerance", tolerance)
        self.max_iterations = as_count("max_iterations", max_iterations, 1)
        self.precision = as_choice("precision", precision, ("auto", "double"))

    @torch.no_grad()
    def __call__(self, observation: Observation, within: Tensor | None = None) -> Tensor:
        """γ of shape ``[..., 2^J]``. Each sub-slot takes the steps that it would take alone.

        ``within`` is a γ to start from, whose zeros stay zero.
        """
        codebook, samples, num_antennas = observation
        slots = observation._replace(samples=samples.reshape(-1, *samples.shape[-2:]))
        closed = within is not None
        gamma = slots.zeros() if within is None else within.reshape(-1, codebook.size).clone()
        pending = torch.ones(len(gamma), dtype=torch.bool, device=gamma.device)
        if suits(codebook, num_antennas):
            for rows, dtype in self._batches(slots):
                part = slots._replace(samples=slots.samples[rows].to(dtype))
                start = gamma[rows].to(dtype.to_real())
                found = solve_together(part, start, closed, self.tolerance, self.max_iterations)
                gamma[rows], pending[rows] = found.gamma.to(gamma), ~found.converged
        for row in pending.nonzero()[:, 0]:
            gamma[row] = self.solve(
                slots._replace(samples=slots.samples[row]),
                gamma[row] if gamma[row].any() else None,
                math.inf if closed else 1.0,
            )
        return gamma.view(*samples.shape[:-2], codebook.size)

    def _batches(self, slots: Observation) -> Iterator[tuple[Tensor, torch.dtype]]:
        """The rows of each batch, and its precision."""
        single = slots.fits_single_precision() & (self.precision == "auto")
        for group, dtype in ((single, torch.complex64), (~single, torch.complex128)):
            members = group.nonzero()[:, 0]
            if parts := math.ceil(len(members) * slots.codebook.length**2 / _BATCH_ENTRIES):
                yield from ((rows, dtype) for rows in members.tensor_split(parts))

    def solve(
        self, observation: Observation, start: Tensor | None = None, entry_ratio: float = 1.0
    ) -> Tensor:
        """One frame. Only codewords with b/a above ``entry_ratio`` may join the support."""
        dtype = observation.samples.real.dtype
        single = self.precision == "auto" and bool(observation.fits_single_precision())
        observation = observation.to(torch.complex64 if single else torch.complex128)
        rough = entry_ratio > 1
        point = _evaluate(start, observation, rough)
        # While strong users are still unexplained, a step can ask for gains far above all that
        # was received, and Ψ would leave double precision.
        ceiling = float(observation.gain_ceiling())
        promised, tolerance = math.inf, self.tolerance
        for _ in range(self.max_iterations):
            expected, measured = forms_and_energy(
                point.inverse, point.filtered, observation.codebook
            )
            ratio = measured / expected
            chosen = _working_set(point.gamma, ratio, entry_ratio, observation.codebook.length)
            if len(chosen) == 0:
                return point.gamma.to(dtype)
            # In the variables x = γ·a every gain is of order one, whatever its size in dB.
            scale, slope = expected[chosen], ratio[chosen] - 1
            here = point.gamma[chosen] * scale
            newton = promised < NEWTON_BELOW
            curvature = _curvature(point, observation, chosen, scale, newton).to(here.dtype)
            coherent = newton and is_coherent(curvature)
            move = minimise_model(curvature, slope, here, ceiling * scale, coherent) - here
            promised = float(move @ slope) / 2
            if coherent and entry_ratio == 1:
                tolerance = self.tolerance * _COHERENT_TOLERANCE
            if abs(promised) < tolerance and newton:
                return point.gamma.index_put((chosen,), (here + move) / scale).to(dtype)
            step = 1.0
            while step > MIN_STEP:
                values = torch.add(here, move, alpha=step) / scale
                trial = _evaluate(point.gamma.index_put((chosen,), values), observation, rough)
                if trial.value < point.value + tolerance / 100:
                    point = trial
                    break
                step /= 2
            else:
                if not newton:
                    break
            if newton and step < 1:
                promised = math.inf
        notify(
            ConvergenceWarning(
                "ML detection stopped before it converged; the gains are its last estimate"
            )
        )
        return point.gamma.to(dtype)


def quick_detection(
    y: Tensor, codebook: Codebook, entry_deviations: float, start: Tensor | None = None
) -> Tensor:
    """A rough, sparse γ for ``y [n0, M]``: b/a must stand out for a codeword to join."""
    entry_ratio = 1 + entry_deviations / math.sqrt(y.shape[-1])
    observation, length = observe_normalised(y, codebook), codebook.length
    if length >= VERY_LONG:
        # A step costs n0·S², so idle codewords must not fill the support.
        rarity = min(_IDLE_ENTRANTS / codebook.size, 0.5)
        entry_ratio = max(entry_ratio, special.gammainccinv(y.shape[-1], rarity) / y.shape[-1])
    level = float(observation.energy()) / length
    if length >= LONG_CODEWORD and level < _LIGHT_LOAD and codebook.correlation is None:
        # Where users hardly interfere, the matched filter is as good as ML and far cheaper.
        energy = codebook.correlation_energy(observation.samples.to(torch.complex64)).double()
        best, found = energy.topk(min(min(length, VERY_LONG) // 2, codebook.size), sorted=False)
        if best.max() < max(_WEAK_USER, _WEAK_SHARE * length):
            gains = (best - level) * (best > entry_ratio * level)
            return torch.zeros_like(energy).index_put((found,), gains)
    return MLDetector(tolerance=1.0).solve(observation, start, entry_ratio)


def _evaluate(gamma: Tensor | None, observation: Observation, rough: bool) -> _Point:
    samples = observation.samples
    start = observation.zeros() if gamma is None else gamma.to(samples.real.dtype)
    if rough and (sparse := low_rank(start, observation.codebook)):
        filtered = sparse @ samples
        fit = torch.vdot(samples.flatten(), filtered.flatten()).real
        return _Point(start, None, sparse, filtered, float(sparse.log_volume + fit))
    if gamma is None:
        identity = torch.eye(len(samples), dtype=samples.dtype, device=samples.device)
        return _Point(start, identity, identity, samples, float(observation.energy()))
    gamma = start
    if samples.dtype == torch.complex64 and (found := invert_low_rank(gamma, observation.codebook)):
        inverse, log_volume = found
        filtered = inverse @ samples
        fit = torch.vdot(samples.flatten(), filtered.flatten()).real
        return _Point(gamma, None, inverse, filtered, float(log_volume + fit))
    factor = factorize(gamma, observation.codebook)
    inverse = torch.cholesky_inverse(factor, upper=True)
    filtered = inverse @ samples
    if samples.dtype == torch.complex64:
        fit = torch.vdot(samples.flatten(), filtered.flatten()).real
    else:
        # Beside a user 100 dB over the noise only the triangular solve keeps f accurate.
        fit = total_energy(whiten(factor, samples))
    return _Point(gamma, factor, inverse, filtered, float(log_determinant(factor) + fit))


def _working_set(gamma: Tensor, ratio: Tensor, entry_ratio: float, length: int) -> Tensor:
    support = gamma.nonzero()[:, 0]
    count = min(max(MIN_ENTRANTS, min(length, VERY_LONG) // 2), len(gamma))
    best, entrants = ratio.index_fill(0, support, 0).topk(count, sorted=False)
    return torch.cat([support, entrants[best > entry_ratio]])


def _curvature(
    point: _Point, observation: Observation, chosen: Tensor, scale: Tensor, newton: bool
) -> Tensor:
    """|A|² (Fisher) or 2 Re(A ∘ conj B) - |A|² (Hessian), A and B being a and b as matrices.

    It only shapes the step, so single precision is enough once the columns are whitened. Where
    the channels vary, a codeword has one column for each of its modes that matters.
    """
    words = observation.codebook.columns(chosen, point.filtered.dtype).mT
    torch.view_as_real(words).flatten(1).mul_(scale.rsqrt()[:, None])
    owners = None
    if observation.codebook.correlation is not None:
        words, owners = _in_modes(words, point.gamma[chosen] * scale, observation.codebook)
    if words.dtype == torch.complex64 or point.factor is None:
        gram = packed_products(_filtered_rows(point.inverse, words), words)
    else:
        white = whiten(point.factor, words.mT).mT.contiguous()
        gram = packed_products(white, white)
    other = gram
    if newton:
        seen = words @ point.filtered.conj()
        other = torch.lerp(gram, packed_products(seen, seen), 2.0)
    product = gram * other
    if owners is not None:
        rows = product.new_zeros(len(chosen), len(owners)).index_add_(0, owners, product)
        product = rows.new_zeros(len(chosen), len(chosen)).index_add_(
            0, owners, rows.T.contiguous()
        )
        # The modes left out have the rest of aⱼ. As if they were one, they overstate the
        # curvature, which keeps the step safe.
        kept = rows.new_zeros(len(chosen)).index_add_(0, owners, gram.diagonal())
        product.diagonal().add_((1 - kept).square() / 2)
    return (product + product.T).mul_(0.5)


def _filtered_rows(inverse: Inverse, words: Tensor) -> Tensor:
    return (
        words @ inverse.mT if isinstance(inverse, Tensor) else (inverse @ words.mT).mT.contiguous()
    )


def _in_modes(words: Tensor, share: Tensor, codebook: Codebook) -> tuple[Tensor, Tensor]:
    """Each of ``words [S, n0]`` times its weighted modes, and the word that each row came from.

    ``share`` is γⱼaⱼ, which counts the modes of codeword j that stand above the interference.
    """
    shapes, shares = (part.to(words.device) for part in codebook.modes.leading(0, _MAX_MODES))
    least = int((shares > _MAJOR_MODE).sum().clamp(min=1))
    wanted = (share + 0.2).clamp(min=least)
    owners, modes = (torch.arange(len(shares), device=words.device) < wanted[:, None]).nonzero().T
    return words[owners] * (shapes * shares.sqrt()[:, None]).to(words.dtype)[modes], owners
