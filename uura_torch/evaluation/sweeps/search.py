"""The value of one field at which P_e crosses a target, found on a lattice of steps."""

import math
from collections.abc import Callable, Generator, Mapping
from itertools import pairwise
from typing import Any

from uura_torch.evaluation.sweeps.config import Search

Row = dict[str, Any]
Walk = Generator[int, Row, dict[int, Row]]

# Steps beyond the crossing that may be spent on closing each side of its interval.
_EXTRA_STEPS = 1


def walk(search: Search) -> Walk:
    """Ask for the row of one step after another; a higher step is a harder one.

    The steps asked for follow from the rows alone, so a search resumes like any sweep.
    """
    rows: dict[int, Row] = {}

    def holds(step: int) -> Generator[int, Row, bool | None]:
        if step not in rows:
            rows[step] = yield step
        return None if rows[step]["p_e"] is None else rows[step]["p_e"] <= search.target

    first = yield from holds(0)
    direction, near, far, stride = 1 if first else -1, 0, 0, 1
    while (found := (yield from holds(far))) == first:
        if first is None or abs(far) >= search.max_steps:
            return rows
        near, far = far, direction * min(abs(far) + stride, search.max_steps)
        stride = max(1, abs(far) - 1)
    while found is not None and abs(far - near) > 1:
        middle = (near + far) // 2
        found = yield from holds(middle)
        near, far = (middle, far) if found == first else (near, middle)
    for step, outward, bound in ((min(near, far), -1, "p_e_high"), (max(near, far), 1, "p_e_low")):
        for _ in range(_EXTRA_STEPS if found is not None else 0):
            if rows[step][bound] is not None and (rows[step][bound] - search.target) * outward <= 0:
                step += outward
                yield from holds(step)
    return rows


def _crossings(rows: Mapping[int, Row], name: str, target: float) -> list[float]:
    """The steps at which the column rises through ``target``, interpolated in its logarithm."""
    known = [(step, row[name], row) for step, row in sorted(rows.items()) if row[name] is not None]
    found = []
    for (step, below, row), (following, above, _) in pairwise(known):
        if below <= target < above:
            # No error at all counts as half of one.
            below = max(below, min(0.5 / max(row["messages"], 1), target))
            found.append(
                step + (following - step) * math.log(target / below) / math.log(above / below)
            )
    return found


def crossing_row(
    rows: Mapping[int, Row], search: Search, value_at: Callable[[float], float]
) -> Row:
    """The crossing, and those of the two limits of P_e's interval. An open side is None."""
    steps = {
        name: pick(_crossings(rows, name, search.target), default=None)
        for name, pick in (("p_e", min), ("p_e_high", max), ("p_e_low", min))
    }
    value, safe, bold = (None if step is None else value_at(step) for step in steps.values())
    low, high = (safe, bold) if search.harder == "up" else (bold, safe)
    holding = [
        step for step, row in rows.items() if row["p_e"] is not None and row["p_e"] <= search.target
    ]
    skipped = next((row["status"] for row in rows.values() if row["p_e"] is None), None)
    return {
        "status": "ok" if value is not None else skipped or "no crossing within max_steps",
        "target": search.target,
        search.field: value,
        f"{search.field}_low": low,
        f"{search.field}_high": high,
        "hardest_holding": value_at(max(holding)) if holding else None,
        "frames": sum(row["frames"] for row in rows.values()),
    }
