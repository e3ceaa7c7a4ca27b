"""The probability of each whole path that holds, given that paths compete for their nodes.

A path's weight W is the product of its steps' probabilities, times 2 for each check bit that it
has passed. Against it stands the null hypothesis: that its first node is nobody's, or that the true
path left it at some step and was never found. The more paths a search must try, the smaller each
step's probability, and so the odds W / null allow for that number.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from uura_torch.list_search.graph import OWNS_FIRST, UNDETECTED, Graph
from uura_torch.model.outer_code import OuterCode

_PRUNED = 0.003
"""The probability that a true path is lost in a step although its next node is there."""
_ITERATIONS = 10
_LISTING_CAUTION = 5.0
"""Doubtful paths narrow the choice for each other, so they count less when paths are listed."""


class _Steps(NamedTuple):
    """The weights of P paths' steps under each of S scores, ``[S, P, L]``, in double precision."""

    fit: Tensor
    """That of the path's node, if it is free."""
    hidden: Tensor
    """That of hiding under the node."""
    others: Tensor
    """That of going on in any other way."""
    bonus: Tensor
    """``[L]``: ln 2 for each check bit of the step."""


class Beliefs(NamedTuple):
    """What is known of P paths."""

    paths: Tensor
    """``[P, L]``: their nodes."""
    log_odds: Tensor
    """``[P]``: that each is a message."""
    free: Tensor
    """``[P, L]``: the probability that no other path owns its node."""
    owned: Tensor
    """``[P, L]``: the probability that it owns its node, if it is a message."""

    def where(self, rows: Tensor) -> "Beliefs":
        """Those of the paths that a mask or an index picks."""
        return Beliefs(*(field[rows] for field in self))

    def free_nodes(self, graph: Graph, caution: float = 0.0) -> Tensor:
        """``[L, N]``: the probability that none of these paths owns each node.

        Each path counts as if its log-odds were lower by ``caution``.
        """
        claims = ((self.log_odds - caution).sigmoid()[:, None] * self.owned).to(graph.presence)
        return (1 - torch.zeros_like(graph.presence).scatter_add(1, self.paths.T, claims.T)).relu()


def _steps(graph: Graph, code: OuterCode, paths: Tensor, own_free: Tensor, free: Tensor) -> _Steps:
    """``own_free [P, L]`` is as in :class:`Beliefs`, and ``free [L, N]`` holds for other nodes."""
    hidden, first = graph.along(graph.hiding, paths), graph.presence[0, paths[:, 0]]
    own_free, fits, others = own_free.to(hidden), [], []
    for score in graph.scores:
        memory, fit = score.start(len(paths)), first
        for slot, nodes in enumerate(paths.T):
            rest = torch.ones_like(first)
            if slot:
                weights = score.fits(memory, slot)
                fit = weights.gather(1, nodes[:, None])[:, 0]
                rest = weights.scatter_(1, nodes[:, None], 0) @ free[slot] + graph.elsewhere[slot]
            else:
                # Gains cannot say yet who owns a first node, so it stays with whoever has it.
                fit = fit * (own_free[:, 0] > OWNS_FIRST)
            owning = fit * own_free[:, slot]
            memory = score.updated(memory, slot, nodes, owning / (owning + hidden[:, slot] + 1e-20))
            fits.append(fit)
            others.append(rest)
    fit, rest = (torch.stack(x).unflatten(0, (len(graph.scores), -1)).mT for x in (fits, others))
    bonus = hidden.new_tensor(code.profile, dtype=torch.float64) * math.log(2)
    bonus[-1] += code.closing_bits * math.log(2)
    return _Steps(fit.double(), hidden.double().expand_as(fit) + 1e-20, rest.double(), bonus)


def _probabilities(steps: _Steps, free: Tensor | float) -> tuple[Tensor, Tensor]:
    """Each step's probability, and one over the sum of weights that it was normalised by.

    Both are means over whether the node is free. A first node is not normalised.
    """
    if_free, if_taken = 1 / (steps.others + pad(steps.fit[..., 1:], (1, 0))), 1 / steps.others
    scale = free * if_free + (1 - free) * if_taken
    return free * steps.fit * if_free + steps.hidden * scale, scale


def _weights(steps: _Steps, free: Tensor, unfindable: Tensor | float) -> tuple[Tensor, ...]:
    """The steps' probabilities, ln W ``[S, P]``, and ln of the null's term for each step.

    ``unfindable`` is the prior odds that a user sends no packet which the search could find.
    """
    chance, scale = _probabilities(steps, free)
    prefixes = (chance.log() + steps.bonus).cumsum(2)
    losses = UNDETECTED * scale[..., 1:] + _PRUNED
    absent = (1 - chance[..., 0]).relu() + unfindable * chance[..., 0]
    null = torch.cat([absent.log()[..., None], prefixes[..., :-1] + losses.log()], 2)
    return chance, prefixes[..., -1], null


def _log_odds(steps: _Steps, free: Tensor, unfindable: Tensor | float) -> Tensor:
    _, weight, null = _weights(steps, free, unfindable)
    return weight.logsumexp(0) - null.logsumexp((0, 2))


def _claims(steps: _Steps, free: Tensor, unfindable: float) -> Tensor:
    """``[P, L]``: the odds that each path is a message and owns its node, were that node free."""
    chance, weight, null = _weights(steps, free, unfindable)
    # A step's probability is a factor of W, and of the null's terms for all later steps.
    scale = null.amax((0, 2), True)
    terms = (null - scale).exp()
    earlier = terms.cumsum(2)
    later = pad(terms[..., 1:].flip(2).cumsum(2).flip(2), (0, 1))
    whole = (weight[..., None] - scale).clamp(max=80).exp()
    owning, hiding = (
        (whole * factor).sum(0) / (earlier + later * factor).sum(0).clamp(min=1e-200)
        for factor in (_probabilities(steps, state)[0] / chance for state in (1.0, 0.0))
    )
    return ((owning - hiding).relu() / (1 + hiding)).clamp(max=1e12)


def weighed(
    graph: Graph, code: OuterCode, paths: Tensor, own_free: Tensor, free: Tensor, unfindable: float
) -> Beliefs:
    """Belief propagation between ``paths [P, L]`` and their nodes, starting from ``own_free``."""
    steps, own_free = _steps(graph, code, paths, own_free, free), torch.ones_like(own_free)
    places = (paths + free.shape[1] * torch.arange(len(free), device=paths.device)).flatten()
    for _ in range(_ITERATIONS):
        claims = _claims(steps, own_free, unfindable)
        totals = claims.new_zeros(free.numel()).index_add_(0, places, claims.flatten())
        unclaimed = 1 / (1 + (totals[places].view_as(claims) - claims).relu())
        # Damping in the logarithm keeps two rivals from taking turns.
        own_free = (own_free.clamp(min=1e-6) * unclaimed).sqrt()
    # A path that hides under its first node goes on doing so while another has that node.
    hides = steps.fit[0, :, 0] == 0
    own_free[:, 0] = own_free[:, 0].where(~hides, free[0, paths[:, 0]].to(own_free))
    owning = steps.fit.amax(0) * own_free
    owned = owning / (owning + steps.hidden[0])
    return Beliefs(paths, _log_odds(steps, own_free, unfindable), own_free, owned)


def final_log_odds(graph: Graph, code: OuterCode, beliefs: Beliefs, unfindable: Tensor) -> Tensor:
    """``[P]``: the log-odds by which paths are listed, given each one's prior odds ``unfindable``.

    Belief propagation counts a rival once for each node that it shares, so that the better of two
    versions of one message looks certain, and the worse may look likely too. Here such versions are
    compared directly.
    """
    paths, winners = beliefs.paths, (beliefs.log_odds > 0).nonzero()[:, 0]
    shared = paths[winners, None] == paths
    overlaps = shared.sum(2).scatter(1, winners[:, None], 0)
    place, rival = (overlaps > min(1, paths.shape[1] - 2)).nonzero().T
    # The worse of two likely versions can only be a second user who hides under the better.
    worse = beliefs.log_odds[rival] > beliefs.log_odds[winners[place]]
    taken = torch.zeros_like(beliefs.free).index_add(
        0, winners[place[worse]], shared[place[worse], rival[worse]].double()
    )
    free = beliefs.free * (taken == 0)
    steps = _steps(graph, code, paths, free, beliefs.free_nodes(graph, _LISTING_CAUTION))
    log_odds = _log_odds(steps, free, unfindable)
    # Two messages that both hold although they collide are no rivals.
    place, rival = place[log_odds[rival] < 0], rival[log_odds[rival] < 0]
    of_rivals = _Steps(
        steps.fit[:, rival], steps.hidden[:, rival], steps.others[:, rival], steps.bonus
    )
    released = free[winners[place]].where(shared[place, rival], free[rival])
    rival_odds = _log_odds(of_rivals, released, unfindable[rival]).clamp(max=80).exp()
    against = torch.zeros_like(log_odds).index_add(0, winners[place], rival_odds)
    return log_odds - softplus(against.log())
