"""The move that decides each sub-slot again, from what all the others predict."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.decoders.matching import best_match, chosen_scores, match_probability, take
from uura_torch.decoders.tracking.joint.density import (
    WHITE,
    Expected,
    Habits,
    Seen,
    own_gain,
    rough_scores,
    standing,
)
from uura_torch.decoders.tracking.joint.frame import Activity, Frame
from uura_torch.decoders.tracking.joint.scores import NEVER, scores_of
from uura_torch.decoders.tracking.joint.slots import Heard
from uura_torch.decoders.tracking.joint.users import Users
from uura_torch.decoders.tracking.rows import at, join, select
from uura_torch.decoders.tracking.settings import (
    ERASURE,
    FALSE_STRANGERS,
    LEAST_MISFIT,
    SEARCH_WIDTH,
    SEEDS,
)
from uura_torch.detectors.counting import idle_quantile
from uura_torch.layers.forecast import to_antennas
from uura_torch.layers.state import map_tensors
from uura_torch.model.messages import ERASED


class Leftovers(NamedTuple):
    """A sub-slot after its users have chosen."""

    heard: Heard
    indices: Tensor
    seen: Seen
    """What no user took: free codewords, and what lies beside the users on theirs."""


def _search(heard: Heard, expected: Expected, habits: Habits) -> Tensor:
    """The codewords that stand out, and those that lie best along what each user expects."""
    found = [heard.outstanding(SEEDS, habits.focus), heard.along(expected.mean, SEARCH_WIDTH)]
    if expected.directions is not None and habits.prior < WHITE:
        found.append(heard.along(expected.directions[:, -1:], SEARCH_WIDTH, phase_known=False))
    if expected.forecast is not None and habits.learned:
        forecast = to_antennas(expected.forecast.mean.nan_to_num(0))
        found.append(heard.along(forecast[:, None], SEARCH_WIDTH))
    return torch.cat(found).unique()


def _active(frame: Frame, heard: Heard, indices: Tensor, seen: Seen, habits: Habits) -> Activity:
    """Those of the codewords that stand out. Users who share one add their gains."""
    level = idle_quantile(seen.values.shape[-1], FALSE_STRANGERS / heard.slot.codebook.size)
    # False strangers absorb noise. Judged against what is then left, they would admit more.
    ratio = standing(seen, frame.typical, habits.focus) * min(max(heard.misfit, LEAST_MISFIT), 1)
    gains = own_gain(seen, frame.typical)[0][ratio > level]
    distinct, back = indices[ratio > level].unique(return_inverse=True)
    return Activity(distinct, gains.new_zeros(len(distinct)).index_add(0, back, gains))


def _choose(
    frame: Frame, position: int, users: Users, expected: Expected, habits: Habits
) -> tuple[tuple[Tensor, Tensor, Seen], Activity, Leftovers]:
    cost = frame.stranger_cost(position)
    heard, held = frame.hear(position, users, expected), users.indices[:, position]
    entries, placed = heard.entries.indices, (held != ERASED).nonzero()[:, 0]
    own = torch.full_like(held, ERASED).index_put((placed,), torch.arange(len(placed)).to(held))

    # Only a user who is unsure of its codeword searches the whole codebook.
    staying = rough_scores(expected, heard.instead, habits, cost)
    unsure = chosen_scores(staying, own, 0) < cost + 1
    free = _search(heard, select(expected, unsure), habits)
    free = free[~torch.isin(free, entries)]

    # A user can take an entry's place, take a free codeword, or join an entry on its codeword.
    indices = torch.cat([entries, free, entries])
    further = join(heard.beside(free), heard.beside_entries)
    seen = join(heard.instead, further)
    rough = torch.cat([staying, rough_scores(expected, further, habits, cost)], 1)
    columns = torch.arange(len(indices), device=held.device)
    rough.masked_fill_((held[:, None] == indices) & (own[:, None] != columns), NEVER)
    scores = scores_of(frame, position, expected, seen, habits, rough, own)
    choice = best_match(scores, ERASURE) if frame.settings.uses("reassign") else own
    trust = match_probability(scores, choice, ERASURE)

    alone = len(entries) + len(free)
    activity = _active(frame, heard, indices[:alone], Seen(*(x[:alone] for x in seen)), habits)
    chosen = take(indices, choice, ERASED)
    # A codeword is accounted for even if it is unclear which of several users it belongs to.
    explained = chosen_scores(scores, choice, 0) > frame.bit_costs[position] + ERASURE
    occupied = torch.isin(indices, chosen[(trust > 0.9) | explained])
    stayed = torch.isin(indices, chosen[(chosen == held) & (trust > 0.9)])
    left = torch.where(columns < alone, ~occupied, stayed & ~torch.isin(columns, choice))
    leftovers = Leftovers(heard, indices[left], select(seen, left))
    return (chosen, trust, select(seen, choice.clamp(min=0))), activity, leftovers


def reassign(
    frame: Frame, users: Users, expected: Expected, habits: Habits
) -> tuple[Frame, Users, list[Leftovers]]:
    """Give each user the codeword of each sub-slot that its other sub-slots predict best."""
    found = [_choose(frame, n, users, at(expected, n), habits) for n in range(len(frame.slots))]
    columns, activity, leftovers = zip(*found, strict=True)
    indices, trust, seen = zip(*columns, strict=True)
    stacked = map_tensors(lambda *fields: torch.stack(fields, 1), *seen)
    users = Users(torch.stack(indices, 1), torch.stack(trust, 1), stacked, users.spectra)
    return replace(frame, activity=activity), users, list(leftovers)
