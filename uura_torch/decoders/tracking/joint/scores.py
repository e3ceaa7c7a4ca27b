"""The terms of the objective: the score of a choice, and the evidence for a message."""

import torch
from torch import Tensor

from uura_torch.decoders.matching import chosen_scores
from uura_torch.decoders.tracking.joint.density import (
    Expected,
    Habits,
    Misfit,
    Seen,
    absent,
)
from uura_torch.decoders.tracking.joint.frame import Frame
from uura_torch.decoders.tracking.joint.users import Users
from uura_torch.decoders.tracking.rows import select
from uura_torch.decoders.tracking.settings import (
    ERASURE,
    FAR_BEHIND,
    RIVALS,
    SHARED,
    STRANGER,
    WORST_EVIDENCE,
)
from uura_torch.model.messages import ERASED

NEVER = -1e4
"""The score of a choice that is ruled out."""


def scores_of(
    frame: Frame,
    position: int,
    expected: Expected,
    seen: Seen,
    habits: Habits,
    rough: Tensor,
    own: Tensor,
) -> Tensor:
    """ln p(x | user) - ln p(x | no user), ``[K, S]``, for each user's ``own`` column and rivals."""
    cost = frame.stranger_cost(position)
    best, columns = rough.topk(min(RIVALS, rough.shape[1]))
    close = (best > best[:, :1] - FAR_BEHIND) & (best > NEVER)
    wanted = torch.zeros_like(rough, dtype=torch.bool).scatter_(1, columns, close)
    holders = (own != ERASED).nonzero()[:, 0]
    pairs = holders[:, None], own[holders]
    # An exchange with a rival's holder needs the score of the opposite pair too.
    wanted[pairs] |= wanted[pairs].T & (rough[pairs] > NEVER)
    wanted[holders, own[holders]] = True
    # The columns that fit best may be better still for their holders, which leaves the free ones.
    best, columns = rough.index_fill(1, own[holders], NEVER).topk(columns.shape[1])
    close = (
        best > torch.maximum(best[:, 0], chosen_scores(rough, own, ERASURE))[:, None] - FAR_BEHIND
    )
    wanted.scatter_(1, columns, wanted.gather(1, columns) | close & (best > NEVER))
    scores = rough.double().masked_fill_(~wanted, NEVER)
    in_doubt = (wanted.sum(1) > 1) | (chosen_scores(rough, own, 0) < cost + FAR_BEHIND)
    rows, columns = (wanted & in_doubt[:, None]).nonzero().T
    if len(rows) == 0:
        return scores
    used, back = columns.unique(return_inverse=True)
    present = Misfit(select(expected, rows), select(seen, columns)).density(habits, cost)
    ratio = present - absent(select(seen, used), frame.typical, cost)[back]
    return scores.index_put_((rows, columns), ratio.nan_to_num(NEVER).clamp(min=NEVER))


def evidence(frame: Frame, users: Users, past: Expected, habits: Habits) -> Tensor:
    """By how many nats each user lowers the objective, its bits paid for, ``[K]``.

    By the chain rule this is a sum over the sub-slots, each given those before it.
    """
    cost = frame.bit_costs + STRANGER
    ratio = Misfit(past, users.seen).density(habits, cost) - absent(users.seen, frame.typical, cost)
    ratio = ratio.nan_to_num(0).where(users.indices != ERASED, 0)
    terms = (ratio - frame.bit_costs).clamp(min=WORST_EVIDENCE)
    # What a codeword shows is evidence for one user only, or a copy would live on its original.
    rank = terms.sum(1).argsort(stable=True).argsort()
    for position, held in enumerate(users.indices.T) if frame.settings.uses("shared") else ():
        _, group = held.unique(return_inverse=True)
        first = rank.new_zeros(len(rank)).scatter_reduce(0, group, rank, "amax")[group] == rank
        terms[~first, position] = terms[~first, position].clamp(max=SHARED)
    return terms.sum(1)
