"""The moves that change the users on the list. Each compares terms of one objective."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.decoders.matching import best_match, chosen_scores, match_probability, take
from uura_torch.decoders.tracking.joint.density import (
    WHITE,
    Expected,
    Habits,
    Misfit,
    Seen,
    absent,
    energy,
    own_gain,
    rough_scores,
    standing,
)
from uura_torch.decoders.tracking.joint.frame import Activity, Frame
from uura_torch.decoders.tracking.joint.outlook import Outlook
from uura_torch.decoders.tracking.joint.slots import Heard
from uura_torch.decoders.tracking.joint.users import Users, at
from uura_torch.decoders.tracking.rows import join, select
from uura_torch.decoders.tracking.scoring import STRANGER
from uura_torch.detectors.counting import idle_quantile
from uura_torch.layers.forecast import to_antennas
from uura_torch.layers.state import map_tensors
from uura_torch.model.messages import ERASED

NEVER = -1e4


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
    settings, cost = frame.settings, frame.stranger_cost(position)
    best, columns = rough.topk(min(settings.rivals, rough.shape[1]))
    close = (best > best[:, :1] - settings.decisive) & (best > NEVER)
    wanted = torch.zeros_like(rough, dtype=torch.bool).scatter_(1, columns, close)
    holders = (own != ERASED).nonzero()[:, 0]
    pairs = holders[:, None], own[holders]
    # An exchange with a rival's holder needs the score of the opposite pair too.
    wanted[pairs] |= wanted[pairs].T & (rough[pairs] > NEVER)
    wanted[holders, own[holders]] = True
    scores = rough.double().masked_fill_(~wanted, NEVER)
    in_doubt = (wanted.sum(1) > 1) | (chosen_scores(rough, own, 0) < cost + settings.decisive)
    rows, columns = (wanted & in_doubt[:, None]).nonzero().T
    if len(rows) == 0:
        return scores
    used, back = columns.unique(return_inverse=True)
    present = Misfit(select(expected, rows), select(seen, columns)).density(habits, cost)
    ratio = present - absent(select(seen, used), frame.typical, cost)[back]
    return scores.index_put_((rows, columns), ratio.nan_to_num(NEVER).clamp(min=NEVER))


class Leftovers(NamedTuple):
    """A sub-slot after its users have chosen."""

    heard: Heard
    indices: Tensor
    seen: Seen
    """What no user took: free codewords, and what lies beside the users on theirs."""


def _search(heard: Heard, expected: Expected, habits: Habits, count: int) -> Tensor:
    """The codewords that stand out, and those that lie best along what each user expects."""
    found = [heard.outstanding(count, habits.focus), heard.along(expected.mean, 3)]
    if expected.directions is not None and habits.prior < WHITE:
        found.append(heard.along(expected.directions[:, -1:], 3, phase_known=False))
    if expected.forecast is not None and habits.learned:
        found.append(heard.along(to_antennas(expected.forecast.mean.nan_to_num(0))[:, None], 3))
    return torch.cat(found).unique()


def _choose(
    frame: Frame, position: int, users: Users, expected: Expected, habits: Habits
) -> tuple[tuple[Tensor, Tensor, Seen], Activity, Leftovers]:
    settings, cost = frame.settings, frame.stranger_cost(position)
    heard, held = frame.hear(position, users, expected), users.indices[:, position]
    entries, placed = heard.entries.indices, (held != ERASED).nonzero()[:, 0]
    own = torch.full_like(held, ERASED).index_put((placed,), torch.arange(len(placed)).to(held))

    # Only a user who is unsure of its codeword searches the whole codebook.
    staying = rough_scores(expected, heard.instead, habits, cost)
    unsure = chosen_scores(staying, own, 0) < cost + 1
    free = _search(heard, select(expected, unsure), habits, settings.seeds)
    free = free[~torch.isin(free, entries)]

    # A user can take an entry's place, take a free codeword, or join an entry on its codeword.
    indices = torch.cat([entries, free, entries])
    further = join(heard.beside(free), heard.beside_entries)
    seen = join(heard.instead, further)
    rough = torch.cat([staying, rough_scores(expected, further, habits, cost)], 1)
    columns = torch.arange(len(indices), device=held.device)
    rough.masked_fill_((held[:, None] == indices) & (own[:, None] != columns), NEVER)
    scores = scores_of(frame, position, expected, seen, habits, rough, own)
    choice = best_match(scores, settings.erasure) if settings.uses("reassign") else own
    trust = match_probability(scores, choice, settings.erasure)

    alone = len(entries) + len(free)
    single = Seen(*(field[:alone] for field in seen))
    gains, ratio = own_gain(single, frame.typical)[0], standing(single, frame.typical, habits.focus)
    level = idle_quantile(
        seen.values.shape[-1], settings.false_strangers / heard.slot.codebook.size
    )
    ratio = ratio * min(max(heard.misfit, 0.6), 1)
    distinct, back = indices[:alone][ratio > level].unique(return_inverse=True)
    activity = Activity(
        distinct, gains.new_zeros(len(distinct)).index_add(0, back, gains[ratio > level])
    )
    chosen = take(indices, choice, ERASED)
    # A codeword is accounted for even if it is unclear which of several users it belongs to.
    explained = chosen_scores(scores, choice, 0) > frame.bit_costs[position] + settings.erasure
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


def evidence(frame: Frame, users: Users, past: Expected, habits: Habits) -> Tensor:
    """By how many nats each user lowers the objective, its bits paid for, ``[K]``.

    By the chain rule this is a sum over the sub-slots, each given those before it.
    """
    cost = frame.bit_costs + STRANGER
    ratio = Misfit(past, users.seen).density(habits, cost) - absent(users.seen, frame.typical, cost)
    terms = (ratio.nan_to_num(0).where(users.indices != ERASED, 0) - frame.bit_costs).clamp(
        min=frame.settings.worst_term
    )
    # What a codeword shows is evidence for one user only, or a copy would live on its original.
    rank = terms.sum(1).argsort(stable=True).argsort()
    for position, held in enumerate(users.indices.T) if frame.settings.uses("shared") else ():
        _, group = held.unique(return_inverse=True)
        first = rank.new_zeros(len(rank)).scatter_reduce(0, group, rank, "amax")[group] == rank
        terms[~first, position] = terms[~first, position].clamp(max=-2)
    return terms.sum(1)


def _link_scores(
    frame: Frame, position: int, expected: Expected, seen: Seen, trust: Tensor, habits: Habits
) -> Tensor:
    """``[K, K]``: how well each user's expectation fits each user's snapshot."""
    expected, seen = at(expected, position), at(seen, position)
    rough = rough_scores(expected, seen, habits, frame.stranger_cost(position)).clamp(min=NEVER + 1)
    own = torch.arange(len(rough), device=rough.device)
    return (
        scores_of(frame, position, expected, seen, habits, rough, own).clamp(min=-40)
        * trust[:, position]
    )


def relink(frame: Frame, users: Users, outlook: Outlook, habits: Habits) -> tuple[Users, Tensor]:
    """At each cut, match heads with tails. Gives the users, and how sure their links are.

    Choosing one sub-slot at a time cannot undo a crossing, since each half agrees with itself.
    """
    count, num_slots = users.trust.shape
    stay = torch.arange(count, device=users.trust.device)
    fragment = frame.settings.fragment * frame.settings.uses("fragments")
    sources, certainty = [stay], users.trust.new_ones(count)
    for cut in range(1, num_slots if count > 1 and frame.settings.uses("relink") else 0):
        onward = _link_scores(frame, cut, outlook.past, outlook.seen, users.trust, habits)
        back = _link_scores(frame, cut - 1, outlook.future, outlook.seen, users.trust, habits)
        # Both directions estimate the same likelihood ratio.
        links, tails = (onward + back.T) / 2, stay
        # Two pieces that make one whole message save the bits of the other.
        heads, rest = users.trust[:, :cut].mean(1), users.trust[:, cut:].mean(1)
        favoured = links + torch.eye(count).to(links) + fragment * heads[:, None] * rest
        if (favoured.argmax(1) != stay).any():
            tails = best_match(favoured, -1e3)
        certainty *= match_probability(links, tails, -200)[sources[-1]]
        sources.append(tails[sources[-1]])
    origin = torch.stack(sources, 1)
    if (origin == stay[:, None]).all():
        return users, certainty
    slots = torch.arange(num_slots, device=stay.device)
    seen = map_tensors(lambda field: field[origin, slots], users.seen)
    spectra = users.spectra[origin].mean(1)
    return Users(users.indices[origin, slots], users.trust[origin, slots], seen, spectra), certainty


def shift(frame: Frame, users: Users, worth: Tensor, heard: list[Heard]) -> tuple[Users, Tensor]:
    """Move whole messages to the alias under which their channels are smoothest.

    Also gives the probability of each offset, which is 0 for a user who has just moved. A user
    who runs parallel to one of more ``worth`` is its echo, and gives up its codewords.
    """
    aliases, shapes = frame.aliases, frame.atoms.shapes
    if aliases is None or len(worth) == 0 or not frame.settings.uses("shift"):
        return users, torch.ones_like(worth)
    leaders = aliases.leaders(users.indices, worth)
    echo = leaders != torch.arange(len(worth), device=worth.device)
    values = users.seen.values
    weights = (values[:, :, 0] * users.trust[..., None]).conj()
    weights = weights / energy(weights.flatten(1)).sqrt().clamp(min=1e-150)[:, None, None]
    # A user's channel over the grid: its modes, and what its codewords hold outside them.
    rough = sum(
        weights[:, n] @ each.leftover().mT * aliases.waves(users.indices[:, n]).conj()
        for n, each in enumerate(heard)
    )
    smooth = (values @ weights[..., None]).sum(1)[..., 0] - rough @ shapes.mH / shapes.shape[
        1
    ] ** 0.5
    noise = users.seen.noise[..., 0, 0].real.median(1).values
    probability, offsets = aliases.likeliest(
        smooth @ shapes / shapes.shape[1] ** 0.5 + rough, noise
    )
    moved = (offsets != 0) | echo
    indices = (users.indices + offsets[:, None]) % aliases.codebook.size
    erased = (users.indices == ERASED) | echo[:, None]
    gains = torch.zeros_like(worth).index_add(0, leaders, users.gains).where(~echo, users.gains)
    unseen = users._replace(spectra=gains[:, None, None] * frame.population).leading(0, frame.atoms)
    unseen = unseen.widened(len(shapes))._replace(
        indices=indices.masked_fill(erased, ERASED), trust=users.trust * ~erased
    )
    mixed = map_tensors(
        lambda new, old: new.where(moved.view(-1, *[1] * (old.ndim - 1)), old), unseen, users
    )
    return mixed, probability * ~moved
