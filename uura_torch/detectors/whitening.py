"""Learning the noise and interference across the antennas, and making them white.

The M x M covariance is modelled as in factor analysis: a variance per antenna, plus one rank for
each interferer. Nothing changes unless the data contradict the current model, so a frame whose
noise is as stated is decoded as it came.
"""

import math
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from uura_torch.detectors.ml import quick_detection
from uura_torch.detectors.residual import SlotResidual, SpatialResidual
from uura_torch.maths.random_matrices import marchenko_pastur_edge
from uura_torch.model.codebook import Codebook, abs2, total_energy

# A departure counts from this many standard deviations, and for the level also from this factor.
_DEVIATIONS = 4.0
_LEVEL_TOLERANCE = 1.2
# An eigenvalue is an interferer this far above the Marchenko-Pastur edge of white noise.
_EDGE_MARGIN = 1.3
_MIN_FREEDOM = 4.0
# A standard deviation of ln(variance) across the antennas that costs under 0.2 dB to ignore.
_EVEN_ENOUGH = 0.3
_DEAD = 1e-9
_FACTOR_STEPS = 3
_MAX_ROUNDS = 6
# A smaller departure than this leaves the detected codewords as they are.
_DETECT_AGAIN = 1.6
# Users that an overstated noise hides give eigenvalues of up to this many times that noise.
_HIDDEN_USERS = 3.0
# Per round. A dead antenna or a silent sub-slot must not be amplified without bound.
_LARGEST_DROP = 30.0
# Beyond this ratio of received energy to noise, Ψ cannot be inverted in double precision.
_MAX_ENERGY = 1e13


class Whitening(NamedTuple):
    """y ↦ suppress(y·balance) / √level."""

    level: float = 1.0
    """The variance of the white noise that remains, over the stated one."""
    balance: Tensor | None = None
    """``[M]``, with a median of 1."""
    interferers: Tensor | None = None
    """``[M, I]``, orthonormal."""
    damping: Tensor | None = None
    """``[I]``: the share of the amplitude that is taken out along each interferer."""
    peak: float = 1.0
    """The highest level so far, the stated one included."""

    @property
    def as_stated(self) -> bool:
        """Whether the noise is white and as strong as it was stated."""
        return self.level == 1 and self.interferers is None and self.balance is None

    def apply(self, y: Tensor) -> Tensor:
        """``y [n0, M]`` with white noise of variance 1."""
        if self.balance is not None:
            y = y * self.balance
        if self.interferers is not None and self.damping is not None:
            y = y - ((y @ self.interferers) * self.damping) @ self.interferers.mH
        return y if self.level == 1 else y * self.level**-0.5


class _Factors(NamedTuple):
    level: float
    vectors: Tensor
    values: Tensor


def _edge(num_antennas: int, freedom: float) -> float:
    return _EDGE_MARGIN * marchenko_pastur_edge(num_antennas, freedom)


def _factors(rows: Tensor, freedom: float, vectors: bool = True) -> _Factors:
    """The eigenvalues of rowsᴴ·rows that stand out, and the mean of the others."""
    count = rows.shape[-1]
    gram = rows.mH @ rows if count <= len(rows) else rows @ rows.mH
    values = torch.linalg.eigvalsh(gram).flip(0).clamp(min=0).tolist()
    edge = _edge(count, freedom)
    # Several interferers would each hide behind the others in a plain mean, so the search runs
    # from the most that can be told from noise down to none.
    most = int(min(count - 1, freedom / 2, len(values) / 2)) if freedom >= _MIN_FREEDOM else 0
    for rank in range(most, -1, -1):
        level = sum(values[rank:]) / (count - rank) / (1 - rank / max(freedom, 1))
        if rank == 0 or values[rank - 1] > edge * level > 0:
            break
    strongest = rows.real.new_tensor(values[:rank])
    if rank == 0 or not vectors:
        return _Factors(level, rows.new_zeros(count, 0), strongest)
    leading = torch.linalg.eigh(gram).eigenvectors[:, -rank:].flip(1)
    return _Factors(
        level, leading if count <= len(rows) else rows.mH @ leading / strongest.sqrt(), strongest
    )


def _uneven(variances: Tensor, freedom: float) -> bool:
    """Whether the antennas' variances spread clearly more than sampling explains."""
    relative = (variances / variances.median()).nan_to_num(1.0)
    # An antenna that records nothing has no noise to even out.
    live = relative[relative > _DEAD]
    if len(live) < 2 or freedom < _MIN_FREEDOM:
        return False
    sampling = float(special.polygamma(1, freedom))
    allowed = sampling * (1 + 1.5 * _DEVIATIONS * math.sqrt(2 / (len(live) - 1)))
    return float(live.log().var()) > allowed + _EVEN_ENOUGH**2


def _own_variances(rows: Tensor, freedom: float) -> Tensor:
    """Each antenna's variance without the interferers, ``[M]``."""
    variances = abs2(rows).sum(0)
    for _ in range(_FACTOR_STEPS):
        variances = variances.clamp(min=1e-300)
        scaled = rows * variances.rsqrt()
        vectors = _factors(scaled, freedom).vectors
        left = abs2(scaled - (scaled @ vectors) @ vectors.mH).sum(0)
        variances = variances * left / (1 - abs2(vectors).sum(1)).clamp(min=0.05)
    return variances


def _less_users(level: float, assumed: float, share: float) -> float:
    """Raising the noise by what undetected users add would only hide more of them."""
    return min(level, max(level * (1 - share), assumed))


def _departure(residual: SpatialResidual, undetected: float = 0.0, peak: float = 1.0) -> float:
    """0 if the residual is white, and else the factor by which its worst direction is off."""
    rows, freedom, _ = residual
    level, _, values = _factors(rows, freedom, vectors=False)
    if level == 0:
        return 0.0
    if _uneven(abs2(rows).sum(0), freedom):
        return math.inf
    noise = _less_users(level, peak, undetected / freedom)
    allowed = max(math.log(_LEVEL_TOLERANCE), _DEVIATIONS / math.sqrt(freedom * rows.shape[-1]))
    off = max(noise, 1 / noise) if abs(math.log(noise)) > allowed else 0.0
    return max([off, *(values / (level * _edge(rows.shape[-1], freedom))).tolist()])


def is_white(residual: SpatialResidual) -> bool:
    """Whether the residual is as white and as strong as the model has it."""
    return _departure(residual) == 0


def refitted(
    whitening: Whitening, y: Tensor, residual: SlotResidual, may_fall: bool = True
) -> Whitening:
    """The whitening that the unwhitened ``y`` asks for, with the users of ``residual``."""
    rows, freedom, _ = SpatialResidual.of(residual.inverse, residual.inverse @ y)
    balance = torch.ones_like(rows[0].real) if whitening.balance is None else whitening.balance
    variances = abs2(rows * balance).sum(0)
    if _uneven(variances, freedom) and _uneven(
        variances := _own_variances(rows * balance, freedom), freedom
    ):
        relative = variances / variances.median()
        balance = balance * relative.clamp(min=1 / _LARGEST_DROP).where(relative > _DEAD, 1).rsqrt()
        balance = balance / balance.median()
        whitening = whitening._replace(balance=balance)
    level, vectors, values = _factors(rows * balance, freedom)
    resolvable = float(total_energy(y * balance)) / (y.shape[-1] * _MAX_ENERGY)
    level = max(level, whitening.level / _LARGEST_DROP, resolvable)
    noise = _less_users(level, whitening.peak, residual.undetected / freedom)
    noise = noise if may_fall else max(noise, whitening.level)
    whitening = Whitening(noise, whitening.balance, peak=max(noise, whitening.peak))
    if len(values) == 0:
        return whitening
    return whitening._replace(interferers=vectors, damping=1 - (noise / values).clamp(max=1).sqrt())


def learn_whitening(
    y: Tensor, codebook: Codebook, whitening: Whitening, gamma: Tensor, entry_deviations: float
) -> tuple[Whitening, Tensor]:
    """Learn the noise from what the users leave over, and detect again, in turn.

    ``gamma`` was detected under ``whitening``. Returns both as they fit ``y [n0, M]``.
    """
    for count in range(_MAX_ROUNDS):
        residual = SlotResidual.beside_clear(gamma, whitening.apply(y), codebook)
        departure = _departure(
            residual.spatial, residual.undetected, whitening.peak / whitening.level
        )
        # An estimate made beside a poor detection is refined once, even if it passes the test.
        if departure == 0 and count == 0:
            break
        # ML spends dimensions on a strong interferer, which leaves too little noise to be seen.
        rows, freedom, _ = residual.spatial
        strong = (_factors(rows, freedom, False).values > _HIDDEN_USERS).any()
        coloured = departure > _DETECT_AGAIN and bool(strong)
        before, whitening = whitening, refitted(whitening, y, residual, not coloured)
        rescale = before.level / whitening.level
        # Without noise the level stops at what can be resolved, though the residual lies far lower.
        stuck = before.interferers is whitening.interferers and before.balance is whitening.balance
        if departure < _DETECT_AGAIN or (stuck and abs(rescale - 1) < 1e-3):
            return whitening, gamma * rescale
        start = None if coloured else residual.gamma * rescale
        gamma = quick_detection(whitening.apply(y), codebook, entry_deviations, start)
    return whitening, gamma
