"""The power ladder that stitching by gain needs."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from uura_torch.evaluation.references.analytic import collision_probability, predicted_error
from uura_torch.support import limits
from uura_torch.support.checks import as_count, as_number, as_positive

_MAX_STEP_DB = 60.0
# The error per rung settles as a ladder grows, so longer ones are extrapolated from this many.
_MAX_RUNGS = 40


@dataclass(frozen=True)
class LadderDesign:
    """The smallest even ladder that meets a target; the numbers are None if none does."""

    practical: bool
    step_db: float | None
    dynamic_range_db: float | None
    p_e: float | None
    summary: str


def design_ladder(
    num_active: int,
    num_antennas: int,
    num_slots: int,
    target_p_e: float,
    num_bits: int = 12,
    max_range_db: float = 60.0,
) -> LadderDesign:
    """Find the step at which :func:`predicted_error` meets ``target_p_e``.

    That assumes perfect detection and a one-to-one match; the paper's nearest-class rule needs
    wider steps. A ladder that spans more than ``max_range_db`` is called impractical.
    """
    num_active = as_count("num_active", num_active, 1, limits.MAX_USERS)
    target = as_number("target_p_e", as_positive("target_p_e", target_p_e), 0, 2)
    max_range_db = as_positive("max_range_db", max_range_db)
    rungs = min(num_active, _MAX_RUNGS)
    erased = collision_probability(num_active, num_bits, num_slots) / 2 if num_slots > 1 else 0.0

    def p_e(step_db: float) -> float:
        wrong = predicted_error(
            10 ** (step_db / 10 * np.arange(rungs)), num_antennas, num_slots
        ).p_md
        if rungs < num_active:
            wrong = min(1.0, wrong * (1 - 1 / num_active) / (1 - 1 / rungs))
        return 1 - (1 - wrong) * (1 - erased) + wrong

    if (floor := p_e(_MAX_STEP_DB)) > target:
        summary = f"no ladder reaches P_e = {target:g}: collisions alone leave {floor:.2g}"
        return LadderDesign(False, None, None, None, summary)
    step = (
        0.0
        if p_e(0) <= target
        else float(optimize.brentq(lambda s: p_e(s) - target, 0, _MAX_STEP_DB, xtol=1e-4))
    )
    span = step * (num_active - 1)
    verdict = "practical" if span <= max_range_db else f"not practical (over {max_range_db:g} dB)"
    summary = f"steps of {step:.2f} dB, a dynamic range of {span:.1f} dB: {verdict}"
    return LadderDesign(span <= max_range_db, step, span, p_e(step), summary)
