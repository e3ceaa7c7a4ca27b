"""The whole search: find paths, let them claim their nodes, and search again among the rest."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.list_search.beam import beam_search
from uura_torch.list_search.beliefs import Beliefs, final_log_odds, weighed
from uura_torch.list_search.graph import CROWD, Graph, users_left
from uura_torch.model.messages import agreements
from uura_torch.model.outer_code import OuterCode


class Attempt(NamedTuple):
    """How one round searches."""

    width: int
    """Of the beam."""
    caution: float = 0.0
    """By so much are the known paths' log-odds lowered, so that wrong guesses give way."""


ATTEMPTS = (Attempt(500), Attempt(4000), Attempt(24000), Attempt(24000, 4.0), Attempt(24000, 8.0))
"""A round that finds too little is followed by the next of these, if there is one."""
_MOST_WORK, _LEAST_WORK = 160_000, 4000
"""The most that the widths of all rounds add up to, and the least that one round counts as."""
_UNSEEN_RIVALS = 3.0
"""Beyond a few, each user who is left has a true path that the search lacks, and whose nodes a
wrong one may have taken. It adds this to the odds against every path."""
_PROGRESS = 0.4
"""A round must raise the expected number of messages by this."""
_LEAST_LOG_ODDS = -6.0
"""Paths that are less likely than this are forgotten."""
_MOST_PATHS = 4096
"""The most that compete in one round."""
_USUALLY_UNFINDABLE = 0.03
"""The odds that a user's packet cannot be found, as far as they steer the search."""
LEAST_LEFT = 0.4
"""The search ends once they make less of a message than this."""
_PLAUSIBLE = 0.05
"""A decoder's own row is only taken without a search if it has this probability by itself."""
_BESIDE_A_LOSS = 3.0
"""Where a user stays unfound, paths need so much higher log-odds to be spared a search for
rivals."""
_GUESS = 5.0
"""Paths under these log-odds are guesses, and do not count as found when a crowd is sized."""


class Found(NamedTuple):
    """The paths that are listed, the likeliest first."""

    paths: Tensor
    """``[Q, L]``: their nodes."""
    confidence: Tensor
    """``[Q]``, in double precision."""
    owned: Tensor
    """``[Q, L]``: false where a user hides under another's node."""
    bounded: bool
    """Whether several users were left, and even the last round's beam was too narrow."""


def listing_log_odds(code: OuterCode) -> float:
    """From where a path is listed. Strong checks make true paths sure, so they can afford more."""
    return min(code.num_checks / 3, 8) * math.log(2)


def _final_from(code: OuterCode) -> float:
    """The log-odds from which a message needs no search for its rivals."""
    return max(min(code.closing_bits, 12) * math.log(2) + 2, listing_log_odds(code))


def plainly_right(code: OuterCode, indices: Tensor, chance: Tensor) -> tuple[Tensor, Tensor]:
    """Which of a decoder's rows ``indices [P, L]`` hold and need no search; and how surely.

    ``chance [P]`` is the decoder's probability of each. However a row is wrong, the closing check
    tests it anew, and so raises its odds.
    """
    log_odds = chance.double().logit(1e-12) + code.closing_bits * math.log(2)
    plain = code.holds(indices) & (log_odds > _final_from(code)) & (chance > _PLAUSIBLE)
    rows = plain.nonzero()[:, 0]
    repeated = (2 * agreements(indices[rows], indices[rows]).tril(-1) > indices.shape[1]).any(1)
    return plain.index_put((rows,), ~repeated), log_odds.sigmoid()


def unlike(indices: Tensor, known: Tensor) -> Tensor:
    """Which rows of ``indices`` are neither one of the ``known`` messages nor a version of one."""
    return (2 * agreements(indices, known) <= indices.shape[1]).all(1)


def _distinct(graph: Graph, paths: Tensor) -> Tensor:
    """The rows of ``paths`` that are the first to spell their message."""
    kinds = graph.along(graph.words, paths).unique(dim=0, return_inverse=True)[1]
    rows = torch.arange(len(paths), device=paths.device)
    return rows[rows.scatter_reduce(0, kinds, rows, "amin", include_self=False)[kinds] == rows]


def _with_paths(
    graph: Graph, code: OuterCode, beliefs: Beliefs, new: Tensor, free: Tensor, caution: float
) -> Beliefs:
    """The beliefs once the ``new`` paths have competed with the known ones.

    ``free [L, N]`` is how far the nodes were taken to be free when the new paths were found.
    ``caution`` is that of the round.
    """
    # A codeword may have several nodes. The path through the likeliest stands for its message.
    merit = graph.along(graph.presence * free + graph.hiding, new).log().sum(1)
    new = new[merit.argsort(descending=True)]
    paths = torch.cat([beliefs.paths, new])
    if not len(paths):
        return beliefs
    own_free = torch.cat([beliefs.free, graph.along(free, new).double()])
    rows = _distinct(graph, paths)[:_MOST_PATHS]
    beliefs = weighed(
        graph,
        code,
        paths[rows],
        own_free[rows],
        beliefs.free_nodes(graph, caution),
        _USUALLY_UNFINDABLE,
    )
    return beliefs.where(beliefs.log_odds > _LEAST_LOG_ODDS)


def _unfindable_odds(graph: Graph, beliefs: Beliefs) -> Tensor:
    """``[P]``: the odds that a user has no packet to find, going by how the other users fared.

    If nobody else's checks hold, as with a wrong cell, a path that holds is probably chance.
    """
    chance, found_before = beliefs.log_odds.sigmoid(), graph.found_before
    others = chance.sum() - chance
    unfound = (graph.presence[0].sum() - 1 - others).relu()
    left = users_left(graph.presence * beliefs.free_nodes(graph))
    return (
        unfound / (others + found_before + 0.2)
        + _USUALLY_UNFINDABLE
        + _UNSEEN_RIVALS * max(left - 3, 0)
    )


def find_messages(
    graph: Graph,
    code: OuterCode,
    known: Tensor | None = None,
    attempts: Sequence[Attempt] = ATTEMPTS,
) -> Found:
    """The messages in ``graph`` whose checks hold. Paths ``known [P, L]`` to hold start it off.

    Even doubtful paths claim their nodes, as far as they are likely. That narrows the choice for
    the others, so each round reaches further. All are weighed again in every round.
    """
    none = graph.presence.new_zeros(0, len(graph.words), dtype=torch.float64)
    beliefs = Beliefs(none.long(), none[:, 0], none, none)
    if known is not None:
        beliefs = _with_paths(graph, code, beliefs, known, beliefs.free_nodes(graph), 0.0)
    level, best, bounded = 0, float(beliefs.log_odds.sigmoid().sum()), False
    work = 0
    while work < _MOST_WORK:
        width, caution = attempts[level]
        work += max(width, _LEAST_WORK)
        free = beliefs.free_nodes(graph, caution)
        if users_left(graph.presence * free) < LEAST_LEFT:
            break
        paths, truncated = beam_search(graph, code, free, width)
        beliefs = _with_paths(graph, code, beliefs, paths, free, caution)
        crowded = users_left(graph.presence * beliefs.free_nodes(graph, _GUESS)) >= CROWD
        bounded = truncated and crowded
        if (expected := float(beliefs.log_odds.sigmoid().sum())) >= best + _PROGRESS:
            level, best = min(level, int(crowded)), expected
        elif not crowded or (level := level + 1) == len(attempts):
            break
    left = users_left(graph.presence * beliefs.free_nodes(graph))
    doubtful = beliefs.log_odds < _final_from(code) + _BESIDE_A_LOSS * (left >= 1)
    if (doubtful & (beliefs.log_odds > 0)).any():
        # A wrong version of a message may have taken its first nodes before the right one was
        # found.
        free = beliefs.where(~doubtful).free_nodes(graph)
        rivals = beam_search(graph, code, free, attempts[min(1, len(attempts) - 1)].width)[0]
        beliefs = _with_paths(graph, code, beliefs, rivals, free, 0.0)
    # Each weighing takes the others' nodes, and who owns them, from the one before.
    beliefs = _with_paths(graph, code, beliefs, beliefs.paths[:0], graph.presence, 0.0)
    if not len(beliefs.paths):
        return Found(beliefs.paths, beliefs.log_odds, beliefs.owned > 0.5, bounded)
    log_odds = final_log_odds(graph, code, beliefs, _unfindable_odds(graph, beliefs))
    rows = log_odds.argsort(descending=True)[: int((log_odds > listing_log_odds(code)).sum())]
    return Found(beliefs.paths[rows], log_odds[rows].sigmoid(), beliefs.owned[rows] > 0.5, bounded)
