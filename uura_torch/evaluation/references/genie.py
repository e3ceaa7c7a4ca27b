"""Stitching by gain with perfect detection. This reads the truth: it is a reference, no decoder."""

import torch
from torch import Tensor

from uura_torch.maths.geometry import running_centre, scalar_distance
from uura_torch.maths.matching import best_match, nearest_class, take
from uura_torch.model.codebook import abs2
from uura_torch.model.messages import ERASED
from uura_torch.simulation import SimulatedFrame
from uura_torch.support.checks import as_choice

_MAX_MISFIT = 28.0
# A user's own channel function may block a user altogether.
_SILENT = 1e-300


def genie_indices(frame: SimulatedFrame, rule: str = "matching") -> Tensor:
    """Stitch the sent codewords by their noise-free received energies; returns ``[K̂, L]``.

    ``rule`` is ``matching`` (the best one-to-one match) or ``nearest`` (the paper's).
    """
    as_choice("rule", rule, ("matching", "nearest"))
    columns: list[Tensor] = []
    for sent, channels in zip(frame.true_indices.T, frame.channels, strict=True):
        listed, rows = sent.unique(return_inverse=True)
        entries = channels.movedim(-2, 0).flatten(1) * frame.gains.sqrt()[:, None]
        received = entries.new_zeros(len(listed), entries.shape[1]).index_add(0, rows, entries)
        log_gains = abs2(received).mean(-1).clamp(min=_SILENT).log()
        if not columns:
            centres, counts = log_gains, torch.ones_like(log_gains)
            columns.append(listed)
            continue
        distances = scalar_distance(centres[:, None], log_gains)
        if rule == "nearest":
            choice = nearest_class(distances)
        else:
            # After a collision in the first sub-slot one user has no class, and forcing a full
            # match would shift every class between that user and the next collision.
            full = len(centres) == len(sent)
            limit = float(distances.sum()) + 1 if full else _MAX_MISFIT / channels.shape[-1]
            choice = best_match(-distances, -limit)
        joined = (choice != ERASED).double()
        centres = running_centre(centres, counts, take(log_gains, choice, 0), joined)
        counts = counts + joined
        columns.append(take(listed, choice, ERASED))
    return torch.stack(columns, 1)
