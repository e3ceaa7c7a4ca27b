"""Closed forms for independent Rayleigh fading, where ‖h‖² is a Gamma(M) variable."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

from uura_torch.errors import InputError
from uura_torch.support.checks import as_count, as_number, as_positive, as_real

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)


class DetectionError(NamedTuple):
    """Error probabilities of one codeword's energy test."""

    miss: float
    false_alarm: float


class PredictedError(NamedTuple):
    """Predicted message error rates; ``p_e`` is the sum of the other two."""

    p_md: float
    p_fa: float
    p_e: float


def detection_error(
    snr_db: float, num_antennas: int, threshold: float | None = None
) -> DetectionError:
    """Exact error of the test ‖Yᴴc‖² / (Mσ²) > ``threshold`` for a user that is alone.

    Other users can only add interference, so this bounds any multi-user detector from below.
    The default threshold, (1 + 1/γ) ln(1 + γ), minimises the sum of the two errors.
    """
    gamma = 10 ** (as_number("snr_db", snr_db, -300, 300) / 10)
    count = as_count("num_antennas", num_antennas, 1)
    level = (
        (1 + 1 / gamma) * math.log1p(gamma)
        if threshold is None
        else as_positive("threshold", threshold)
    )
    miss = special.gammainc(count, count * level / (1 + gamma))
    return DetectionError(float(miss), float(special.gammaincc(count, count * level)))


def collision_probability(num_active: int, num_bits: int, num_slots: int = 1) -> float:
    """Exact chance that a given user shares its codeword in at least one sub-slot."""
    draws = max(as_count("num_active", num_active) - 1, 0) * as_count("num_slots", num_slots, 1)
    return -math.expm1(draws * math.log1p(-(2.0 ** -as_count("num_bits", num_bits, 1))))


def swap_probability(gap_db: float, num_antennas: int) -> float:
    """Exact chance that a user appears stronger than one whose gain is ``gap_db`` above its own.

    The ratio of two received energies is the ratio of the gains times an F(2M, 2M) variable.
    """
    freedom = 2 * as_count("num_antennas", num_antennas, 1)
    return float(
        stats.f.sf(10 ** (as_number("gap_db", gap_db, -3000, 3000) / 10), freedom, freedom)
    )


def _rank_distribution(gains: NDArray[np.float64], num_antennas: int) -> NDArray[np.float64]:
    """``[K, K]``: the chance that exactly r users appear weaker than user k.

    Given k's own energy the others are independent, so r is a sum of Bernoulli variables. The
    own energy is integrated out by Gauss-Hermite quadrature over its quantiles.
    """
    lower = special.gammaincinv(num_antennas, special.ndtr(_NODES))
    own = np.where(_NODES < 0, lower, special.gammainccinv(num_antennas, special.ndtr(-_NODES)))
    ranks = np.zeros((len(gains), len(gains), len(own)))
    ranks[0] = 1
    for other, gain in enumerate(gains):
        weaker = special.gammainc(num_antennas, gains[:, None] / gain * own)
        weaker[other] = 0
        top = min(other + 1, len(gains) - 1)
        moved = ranks[:top] * weaker
        ranks[:top] -= moved
        ranks[1 : top + 1] += moved
    return (ranks @ _WEIGHTS).T / _WEIGHTS.sum()


def predicted_error(
    gains: Any, num_antennas: int, num_slots: int, num_bits: int | None = None
) -> PredictedError:
    """Error of stitching by gain, with perfect detection, no noise and a one-to-one match.

    The best one-to-one match sorts the energies, so a message is right when its user has the
    same rank in every sub-slot. That is exact without collisions (``num_bits=None``). With them
    it is an approximation: the weaker of two colliding users is erased.
    """
    values = as_real("gains", gains).flatten().numpy()
    if (values <= 0).any():
        raise InputError("gains must be positive")
    num_antennas, num_slots = (
        as_count("num_antennas", num_antennas, 1),
        as_count("num_slots", num_slots, 1),
    )
    if len(values) == 0:
        return PredictedError(0.0, 0.0, 0.0)
    right = min(float((_rank_distribution(values, num_antennas) ** num_slots).sum(1).mean()), 1.0)
    # With one sub-slot, two users on one codeword sent the same message, and both are served.
    erased = 0.0
    if num_bits is not None and num_slots > 1:
        erased = collision_probability(len(values), num_bits, num_slots) / 2
    p_md, p_fa = 1 - right * (1 - erased), 1 - right
    return PredictedError(p_md, p_fa, p_md + p_fa)
