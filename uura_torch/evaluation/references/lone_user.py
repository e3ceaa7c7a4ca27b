"""The error of one user on a static Rayleigh channel that the receiver must learn.

With zₗ the matched-filter output of a candidate's codeword, maximum likelihood maximises
T = ‖Σₗ √pₗ zₗ‖². Given the true message's T, which is a scaled Gamma(M) variable, the sum r over
all other sub-slots is noncentral χ², and so is a rival's T given r. That leaves two integrals.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import optimize, special, stats

from uura_torch.errors import InputError
from uura_torch.support.checks import as_count, as_number, as_slot_power

_OUTER, _INNER = (np.polynomial.hermite_e.hermegauss(count) for count in (48, 40))


def _nodes(rule: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Probabilities at which to take any distribution's quantiles, and their weights."""
    kept = np.abs(rule[0]) < 7
    return special.ndtr(rule[0][kept]), rule[1][kept] / rule[1][kept].sum()


@lru_cache(maxsize=1024)
def _error(energy: float, count: int, bits: tuple[int, ...], shares: tuple[float, ...]) -> float:
    (outer, outer_weights), (inner, inner_weights) = _nodes(_OUTER), _nodes(_INNER)
    total = (1 + energy) * stats.gamma.ppf(outer, count)[:, None]
    right = np.ones(len(outer))
    for width, share in set(zip(bits, shares, strict=True)):
        if share == 1:
            beaten = stats.gamma.sf(total, count) + 0 * inner
        else:
            rest = (
                share
                * (1 - share)
                / 2
                * stats.ncx2.ppf(inner, 2 * count, 2 * (1 - share) * total / share)
            )
            beaten = stats.ncx2.sf(2 * total / share, 2 * count, 2 * rest / share)
        survives = np.exp((2**width - 1) * np.log1p(-beaten.clip(0, 1 - 1e-16))) @ inner_weights
        right *= survives ** list(zip(bits, shares, strict=True)).count((width, share))
    return float(np.clip((1 - right) @ outer_weights, 0, 1))


def lone_user_error(
    ebn0_db: float,
    num_antennas: int,
    slot_bits: Sequence[int],
    slot_power: Sequence[float] | None = None,
) -> float:
    """The probability that some message with one other sub-block is likelier than the one sent.

    Codewords count as orthogonal, and the sub-blocks' errors as independent given T. Other users
    and rivals that differ in several sub-blocks only add to it. A receiver that always lists a
    message has P_md = P_fa = this.
    """
    bits = tuple(as_count("slot_bits", width, 1, 62) for width in slot_bits)
    power = as_slot_power([1.0] * len(bits) if slot_power is None else slot_power)
    if len(power) != len(bits):
        raise InputError(f"slot_power has {len(power)} entries for {len(bits)} sub-blocks")
    energy = sum(bits) * 10 ** (as_number("ebn0_db", ebn0_db, -300, 300) / 10)
    count = as_count("num_antennas", num_antennas, 1)
    if count * math.log1p(energy / len(bits)) > 40 * (count + max(bits)) or energy * count > 1e7:
        return 0.0
    return _error(energy, count, bits, tuple((power / power.sum()).tolist()))


def lone_user_ebn0_db(
    target_p_e: float,
    num_antennas: int,
    slot_bits: Sequence[int],
    slot_power: Sequence[float] | None = None,
) -> float:
    """The Eb/N0 at which P_md + P_fa of that receiver falls to ``target_p_e``."""
    target = as_number("target_p_e", target_p_e, 1e-4, 1)

    def excess(ebn0_db: float) -> float:
        return 2 * lone_user_error(ebn0_db, num_antennas, slot_bits, slot_power) - target

    return float(optimize.brentq(excess, -60, 60, xtol=1e-3))
