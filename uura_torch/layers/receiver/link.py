"""Link: score the pairs with a small network, and let them compete at every cut at once."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from uura_torch.layers.receiver.pairs import PAIR_FEATURES, SCORES, Pairs
from uura_torch.layers.receiver.rivals import largest
from uura_torch.layers.receiver.sides import NODE_FEATURES, accumulated

_ROUNDS, _SCALINGS = 3, 14
_LARGEST_ODDS = 22.0
_TAKEN = 0.2
"""A link is made from this probability on, if it is the best of both its ends."""
_MESSAGE = 16


class Links(NamedTuple):
    """The outcome for the E pairs and the ``[L, N]`` nodes."""

    rounds: Tensor
    """``[rounds, E]``: the log-odds of each link, after each competition."""
    fits: Tensor
    """``[E]``: the log-odds that a user sent both codewords, whoever else did."""
    neighbours: Tensor
    """``[2, L, N]``: each node's partner in the next and in the previous sub-slot, or -1."""
    odds: Tensor
    """``[L, N]``: the log-odds that a node is the user's, if those linked before it are."""
    unseen: Tensor
    """How many users a sub-slot is expected to have that none of its nodes belongs to."""


def _summed(values: Tensor, ends: Tensor, count: int) -> Tensor:
    return values.new_zeros(count, *values.shape[1:]).index_add(0, ends, values)


def compete(scores: Tensor, pairs: Pairs) -> Tensor:
    """From scores to log-odds under which a node has at most one link, by Sinkhorn's iteration.

    The scalings are the dual variables of that constraint. Staying unlinked scores 0.
    """
    weights, count = (
        (_LARGEST_ODDS * (scores / _LARGEST_ODDS).tanh()).double().exp(),
        pairs.real.numel(),
    )
    claims = weights
    for _ in range(_SCALINGS):
        by_head = weights / (1 + _summed(claims, pairs.heads, count)).index_select(0, pairs.heads)
        by_tail = (1 + _summed(by_head, pairs.tails, count)).index_select(0, pairs.tails)
        claims = weights / by_tail
    rivals = _summed(claims, pairs.heads, count).index_select(0, pairs.heads) - claims
    other_heads = _summed(by_head, pairs.tails, count).index_select(0, pairs.tails) - by_head
    odds = (claims / (1 + rivals)).log() + (by_head / (1 + other_heads)).log()
    return (odds / 2).to(scores)


def _chosen(odds: Tensor, pairs: Pairs) -> Tensor:
    """The pairs that are likely enough, and the best of both their ends."""
    count, order = pairs.real.numel(), torch.arange(len(odds), device=odds.device)
    free = odds.detach().sigmoid() > _TAKEN
    # The order breaks ties.
    rank = odds.detach().double() - order * 1e-10
    taken = torch.zeros_like(free)
    for _ in range(2):
        best = free
        for ends in (pairs.heads, pairs.tails):
            best = best & (rank == largest(rank.where(free, -30), ends, count, -30)[ends])
        taken = taken | best
        for ends in (pairs.heads, pairs.tails):
            free = free & (_summed(taken.int(), ends, count)[ends] == 0)
    return taken.nonzero()[:, 0]


class _Gather(nn.Module):
    """Updates each node from its pairs on both sides, as likely as they are, and from all nodes."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.message = nn.Linear(width, _MESSAGE)
        self.local = nn.Linear(width + 2 * (_MESSAGE + 4), width)
        self.overall = nn.Linear(width, width)

    def forward(
        self, nodes: Tensor, hidden: Tensor, scores: Tensor, odds: Tensor, pairs: Pairs
    ) -> Tensor:
        chance = odds.sigmoid()[:, None]
        sent = torch.cat([self.message(hidden), torch.ones_like(chance), chance], 1) * chance
        parts = [nodes]
        for ends in (pairs.heads, pairs.tails):
            best = [largest(x, ends, len(nodes), -12)[:, None] / 6 for x in (scores, odds)]
            parts += [_summed(sent, ends, len(nodes)), *best]
        found = silu(self.local(torch.cat(parts, 1)))
        # Nodes count by their links, so that the context does not depend on the idle ones.
        weights = parts[1][:, -2] + parts[4][:, -2] + 0.02 * pairs.real.flatten()
        return nodes + found + self.overall(weights @ found / (weights.sum() + 1))


class Link(nn.Module):
    """The learned assignment. Untrained, it goes by the Gaussian model's log-likelihood ratio."""

    compete = staticmethod(compete)

    def __init__(self, width: int) -> None:
        super().__init__()
        self.embed = nn.Sequential(nn.Linear(2 * NODE_FEATURES, width), nn.SiLU())
        self.pair = nn.Linear(PAIR_FEATURES, width)
        self.ends = nn.ModuleList(nn.Linear(width, 2 * width, bias=False) for _ in range(_ROUNDS))
        self.mix = nn.ModuleList(nn.Linear(width, width) for _ in range(_ROUNDS))
        self.standing = nn.Linear(2, width, bias=False)
        self.score = nn.ModuleList(nn.Linear(width, SCORES + 2) for _ in range(_ROUNDS))
        self.gather = nn.ModuleList(_Gather(width) for _ in range(_ROUNDS))
        self.rate = nn.Sequential(nn.Linear(2 * width + 9, width), nn.SiLU(), nn.Linear(width, 2))
        self.count = nn.Sequential(nn.Linear(2 * width + 2, width), nn.SiLU(), nn.Linear(width, 1))
        for last in (*self.score, self.rate[-1], self.count[-1]):
            for weight in last.parameters():
                nn.init.zeros_(weight)

    def _rated(
        self, nodes: Tensor, odds: Tensor, taken: Tensor, pairs: Pairs
    ) -> tuple[Tensor, Tensor]:
        """The links that are made, and each node's log-odds in its chain."""
        shape, heads, tails = pairs.real.shape, pairs.heads[taken], pairs.tails[taken]
        none = heads.new_full((len(nodes),), -1)
        links = [
            none.index_put((one,), other % shape[1])
            for one, other in ((heads, tails), (tails, heads))
        ]
        neighbours = torch.stack(links).view(2, *shape)
        own = torch.stack(
            [torch.ones_like(odds[taken]), odds[taken] / 8, (-odds[taken]).sigmoid()], 1
        )
        entering, leaving = (_summed(own, ends, len(nodes)) for ends in (tails, heads))
        sums = accumulated(torch.stack([entering, leaving]).view(2, *shape, 3), neighbours).flatten(
            1, 2
        )
        count = sums[..., :1].clamp(min=1)
        runs = torch.cat([sums[..., :1].clamp(max=8) / 4, sums[..., 1:] / count], -1)
        behind = _summed(nodes[heads], tails, len(nodes))
        offset, weight = self.rate(torch.cat([nodes, behind, entering, *runs], 1)).unbind(1)
        start = (1 - entering[:, 0]) * (8 * leaving[:, 1] + 3 * leaving[:, 0] - 3)
        return neighbours, (3 * offset + (1 + weight) * (8 * entering[:, 1] + start)).view(shape)

    def _unseen(self, nodes: Tensor, odds: Tensor, pairs: Pairs) -> Tensor:
        weights = torch.stack([pairs.real, odds.sigmoid() * pairs.real]).flatten(1)
        sums = weights.sum(1, True)
        summary = [(weights @ nodes / (sums + 1)).flatten(), (sums[:, 0] / len(odds)).log1p() / 2]
        logarithm = 2 * self.count(torch.cat(summary))[0] - 2
        # The cap lets the gradient through, or an estimate beyond it could never come back.
        return (logarithm - (logarithm.detach() - 7).relu()).exp()

    def forward(self, pairs: Pairs) -> Links:
        """Each round sees how each pair and its ends fared in the one before."""
        dtype = self.pair.weight.dtype
        nodes, hidden = (
            self.embed(pairs.nodes.flatten(0, 1).to(dtype)),
            self.pair(pairs.features.to(dtype)),
        )
        scores = pairs.scores[:, 0].to(dtype) / 2 - 2
        rounds: list[Tensor] = []
        for ends, mix, score, gather in zip(
            self.ends, self.mix, self.score, self.gather, strict=True
        ):
            of_head, of_tail = ends(nodes).chunk(2, 1)
            hidden = (
                hidden + of_head.index_select(0, pairs.heads) + of_tail.index_select(0, pairs.tails)
            )
            if rounds:
                hidden = hidden + self.standing(
                    torch.stack([scores, rounds[-1]], 1).clamp(-16, 16) / 4
                )
            hidden = hidden + silu(mix(silu(hidden)))
            found = score(hidden)
            scores = scores + 4 * found[:, 0] + (found[:, 2:] * pairs.scores).sum(1) / 4
            rounds.append(self.compete(scores, pairs))
            nodes = gather(nodes, hidden, scores, rounds[-1], pairs)
        neighbours, odds = self._rated(nodes, rounds[-1], _chosen(rounds[-1], pairs), pairs)
        return Links(
            torch.stack(rounds),
            scores / 2 + 4 * found[:, 1],
            neighbours,
            odds,
            self._unseen(nodes, odds, pairs),
        )
