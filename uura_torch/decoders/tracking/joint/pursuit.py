"""The move that adds users: follow each strong leftover through the other sub-slots."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from uura_torch.decoders.matching import row_argmax
from uura_torch.decoders.tracking.joint.density import (
    WHITE,
    Expected,
    Habits,
    Misfit,
    Seen,
    absent,
    own_gain,
    rough_scores,
    standing,
)
from uura_torch.decoders.tracking.joint.frame import Frame
from uura_torch.decoders.tracking.joint.outlook import fitted_habits
from uura_torch.decoders.tracking.joint.reassign import Leftovers
from uura_torch.decoders.tracking.joint.scores import evidence
from uura_torch.decoders.tracking.joint.spectra import normalised
from uura_torch.decoders.tracking.joint.users import Course, Courses, Users
from uura_torch.decoders.tracking.rows import at, join, select
from uura_torch.decoders.tracking.settings import (
    DEEP_SEEDS,
    HOPELESS,
    LATER_FALSE_BIRTHS,
    SEEDS,
    SHARPENING,
    WORST_EVIDENCE,
)
from uura_torch.detectors.counting import idle_quantile
from uura_torch.model.messages import agreements

_PAIRS = 2**20
"""The most pairs of a candidate and a codeword that are scored at once."""


class _Shortlist(NamedTuple):
    """The leftovers of one sub-slot that stand out most, and which of them start a pursuit."""

    indices: Tensor
    seen: Seen
    seeds: Tensor
    cut_short: bool
    """Whether further codewords stand out as a weak user's would."""


def _shortlist(
    frame: Frame, left: Leftovers, weak: float, focus: Tensor | None, deep: bool
) -> _Shortlist:
    """Deep enough for users who stand out half as far as the ``weak`` ones among those known."""
    heard, depth = left.heard, len(frame.atoms.shapes)
    size, count = heard.slot.codebook.size, heard.slot.y.shape[-1]
    most = min(max(size // 128, SEEDS), DEEP_SEEDS) if deep else SEEDS
    # Missing users colour the noise, and whitening it then hides how strong they are.
    idle = LATER_FALSE_BIRTHS if frame.whitening is None else SEEDS / 2
    level = min((1 + weak) / 2, idle_quantile(count, idle / size))
    width = size * special.gammaincc(count, count * level * math.exp(-(count**-0.5)))
    further = heard.outstanding(round(min(max(width, 4 * SEEDS), 20 * most)), focus)
    further = further[~torch.isin(further, torch.cat([left.indices, heard.entries.indices]))]
    seen = join(left.seen.leading(depth), heard.beside(further, depth))
    merit, best = (standing(seen, frame.typical, focus) - level).topk(min(most, len(seen.noise)))
    cut_short = int((merit + level > (1 + weak) / 2).sum()) == most
    return _Shortlist(torch.cat([left.indices, further]), seen, best[merit > 0], cut_short)


def _seeds(frame: Frame, position: int, shortlist: _Shortlist) -> Users:
    seen = select(shortlist.seen, shortlist.seeds)
    gains = own_gain(seen, frame.typical)[0].clamp(min=frame.least_floor / 5)
    born = Users.unseen(
        gains[:, None, None] * frame.population, len(frame.slots), *seen.values.shape[1:]
    )
    born.write(slice(None), position, shortlist.indices[shortlist.seeds], 1.0, seen)
    return born


def _predicted(frame: Frame, found: Users, position: int, spatial: bool) -> Expected:
    """One sub-slot given those that are known. Their snapshots stand in for innovations."""
    span = frame.atoms.span
    near = (found.trust > 0).any(0)
    near[: max(position - span // 2, 0) * (len(near) > span)] = False
    near[position] = True
    first = int(near.int().argmax())
    run = slice(first, min(int(near.nonzero().max()) + 1, first + span))
    course, here = Course(found, frame.atoms, run), position - first
    expected = at(course.given_others(slice(here, here + 1), False), 0)
    if not spatial:
        return expected
    total = course.total[:, :, 0, :, 0].diagonal(dim1=1, dim2=2).real
    share = 1 - course.noise[..., 0, 0].real / total
    share[:, here] = 0
    rows = course.values[:, :, 0] * (share / total).clamp(min=0).sqrt()[..., None]
    return expected.with_samples(rows, share.sum(1))


def _extend(
    frame: Frame, found: Users, position: int, rows: Tensor, habits: Habits, shortlist: _Shortlist
) -> Tensor:
    """Give the candidates ``rows`` the leftover that they predict best; returns its log-odds."""
    expected = _predicted(frame, select(found, rows), position, habits.prior < WHITE)
    cost, every = frame.stranger_cost(position), torch.arange(len(rows), device=rows.device)
    parts = (
        select(expected, part) for part in every.split(max(1, _PAIRS // len(shortlist.indices)))
    )
    best = torch.cat(
        [row_argmax(rough_scores(part, shortlist.seen, habits, cost)) for part in parts]
    )
    chosen = select(shortlist.seen, best)
    ratio = Misfit(expected, chosen).density(habits, cost) - absent(chosen, frame.typical, cost)
    odds = ratio.nan_to_num(0) - frame.bit_costs[position]
    # Even a poor choice gets some trust, or a weak user's course would never take shape.
    found.write(rows, position, shortlist.indices[best], 0.2 + 0.8 * (odds + 2).sigmoid(), chosen)
    return odds.clamp(min=WORST_EVIDENCE)


def _habits(frame: Frame, known: Users) -> Habits:
    """How far directions help, as the known users show it when they are seen as candidates are."""
    if len(known.gains) == 0 or not frame.settings.uses("spatial"):
        return Habits()
    known = known._replace(spectra=known.gains[:, None, None] * frame.population)
    last = len(frame.slots) - 1
    return fitted_habits(
        _predicted(frame, known, last, True), at(known.seen, last), known.trust[:, last]
    )


def _pursue(
    frame: Frame, users: Users, leftovers: list[Leftovers], focus: Tensor | None, deep: bool
) -> tuple[Users, int, bool]:
    """The candidates, how many are credible, and whether a deep search has further seeds."""
    few = frame.leading
    known = select(users, users.trust.amin(1) > 0.5).leading(len(few.atoms.shapes), frame.atoms)
    weak = (
        float(standing(known.seen, few.typical, focus).quantile(0.05)) if len(known.gains) else 1.0
    )
    lists = [_shortlist(few, left, weak, focus, deep) for left in leftovers]
    wide = sum(len(each.seeds) for each in lists) * len(lists[0].indices) >= _PAIRS
    if wide:
        # Users so deep in the noise can only be followed if their channels hold still. The list
        # is then full of pieces of several users, which make the population look restless.
        few = replace(few, population=normalised(few.population**SHARPENING))
    found = join(*(_seeds(few, position, each) for position, each in enumerate(lists)))
    # Directions multiply the cost of each pair, which a wide search cannot afford.
    habits = _habits(few, known) if len(found.gains) and not wide else Habits()
    odds = torch.zeros_like(found.trust)
    # A wide search lacks some of a candidate's codewords at first, so it is more patient.
    bars = (3 * HOPELESS, 2 * HOPELESS, 2 * HOPELESS) if wide else (HOPELESS, HOPELESS)
    for count, least in enumerate(bars):
        for position in sorted(range(len(lists)), reverse=count == 1):
            placed = found.trust > 0
            # The first sweep only reaches the sub-slots after each seed.
            rows = placed.sum(1) > placed[:, position] if count else placed[:, :position].any(1)
            rows = (rows & (odds.sum(1) > least)).nonzero()[:, 0]
            if len(rows) and len(lists[position].indices):
                odds[rows, position] = _extend(few, found, position, rows, habits, lists[position])
        # Seeds of one user end on the same codewords.
        inside = agreements(found.indices, found.indices) == (found.trust > 0).sum(1, True)
        kept = (odds.sum(1) > least) & ~inside.tril(-1).any(1)
        found, odds = select(found, kept), odds[kept]
        gains = (own_gain(found.seen, few.typical)[0] * found.trust).sum(1) / found.trust.sum(1)
        gains = gains.maximum(found.gains / 10)
        found = found._replace(spectra=gains[:, None, None] * few.population)
    if frame.aliases is not None:
        found = select(found, ~frame.aliases.parallel(found.indices, users.indices).any(1))
    worth = found.gains
    if len(found.gains):
        past = Courses(found, few.atoms).expected(future=False, spatial=habits.prior < WHITE)
        worth = evidence(few, found, past, habits)
    found = select(found, worth > HOPELESS).widened(len(frame.atoms.shapes))
    return found, int((worth > 0).sum()), any(each.cut_short for each in lists)


def find_users(
    frame: Frame,
    users: Users,
    leftovers: list[Leftovers],
    habits: Habits,
    shortfall: int,
    deep: bool,
) -> tuple[Users, bool]:
    """Candidates for new users, and whether the search went as deep as it can.

    Unless it is ``deep`` at once, it only goes deep if it finds under a tenth of the ``shortfall``.
    """
    found, credible, deeper = _pursue(frame, users, leftovers, habits.focus, deep)
    if deep or not deeper or credible > shortfall / 10:
        return found, deep or not deeper
    return _pursue(frame, users, leftovers, habits.focus, True)[0], True
