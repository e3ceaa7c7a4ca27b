"""The shipped detector's layers, less those in the middle where a sub-slot is already clear."""

import torch
from torch import Tensor

from uura_torch.layers.solver import Solution
from uura_torch.layers.state import Iterate, StepParameters, map_tensors
from uura_torch.layers.unrolled import UnrolledSolver
from uura_torch.maths.likelihood import Observation

_FIRST, _LAST = 2, 2
"""The layers that always run. The last ones were trained to settle the gains."""
_IDLE, _ACTIVE, _STRONG = 0.7, 2.0, 100.0
"""Gains between the first two are in doubt. Behind one above the third, others may hide."""


def _in_doubt(gamma: Tensor) -> Tensor:
    return (((gamma > _IDLE) & (gamma < _ACTIVE)) | (gamma > _STRONG)).any(-1)


def solve_skipping(solver: UnrolledSolver, start: Tensor, observation: Observation) -> Solution:
    """``solver`` on ``start [B, N]``, where each row takes a middle layer only while in doubt."""
    iterate, ceiling = Iterate.start(start), observation.gain_ceiling()[:, None]
    rows = everyone = torch.arange(len(start), device=start.device)
    taken, depth = torch.zeros_like(everyone), len(solver.layers)
    schedule = zip(solver.layers, *solver.schedule(start.dtype), strict=True)
    for number, (layer, *step) in enumerate(schedule):
        middle = _FIRST <= number < depth - _LAST
        rows = rows[_in_doubt(iterate.gamma[rows])] if middle else everyone
        if len(rows) == 0:
            continue
        own = map_tensors(lambda field, rows=rows: field[rows], iterate) if middle else iterate
        seen = observation._replace(samples=observation.samples[rows])
        gamma = layer(own, seen, None, StepParameters(*step)).gamma.clamp(max=ceiling[rows])
        gamma = iterate.gamma.index_copy(0, rows, gamma) if middle else gamma
        iterate, taken[rows] = Iterate(gamma, iterate.dual, iterate.gamma), taken[rows] + 1
    finite = iterate.gamma.sum(-1).isfinite()
    return Solution(iterate.gamma.where(finite[:, None], start), taken, finite)
