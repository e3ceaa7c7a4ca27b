"""Growing paths one sub-slot at a time, along the branches that the check bits allow."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.list_search.graph import CROWD, OWNS_FIRST, Graph, users_left
from uura_torch.model.outer_code import OuterCode

_MOST_PAIRS = 2**22
"""Of a path and a node, in one step. This bounds the memory at any width and any load."""
_HOPELESS = math.log(0.05)
"""A path is dropped if its log weight would end below this even if all further steps were sure."""
_REACH = 4.0
"""A beam follows the paths that are up to this many times its width less likely than the best with
the same first node."""
_FIRST_NODES = 0.05
"""It starts from the nodes whose weight is this over its width, times the users left squared."""
_ANY_FIRST_NODE = math.log(0.05)
"""And always from those of this log weight."""
_USEFUL = 0.01
"""A node is only tried if it is at least this likely to be present and free."""
_FAIRNESS = 0.5
"""How far a path is ranked against the best with its first node, so that each keeps a share."""


class Prefixes(NamedTuple):
    """P partial messages that pass every check so far."""

    indices: Tensor
    """``[P, l]``: their codewords."""
    state: Tensor
    """``[P, S]``: the state of the outer code."""

    @classmethod
    def empty(cls, code: OuterCode, device: torch.device) -> "Prefixes":
        """The one path of no codewords."""
        state = code.start(device)
        return cls(state.new_zeros(1, 0), state)

    def branches(
        self, code: OuterCode, words: Tensor, most: int, merit: Tensor
    ) -> tuple[Tensor, Tensor, bool]:
        """The pairs of a path and one of the next sub-slot's ``words [N]`` whose checks agree.

        Gives the paths' rows, the words' places, and whether there were over ``most`` pairs. The
        paths of least ``merit [P]`` then go without.
        """
        slot = self.indices.shape[1]
        carried, order = code.carried(words, slot).sort(stable=True)
        expected = code.expected(self.state, slot).contiguous()
        first = torch.searchsorted(carried, expected)
        counts = torch.searchsorted(carried, expected, right=True) - first
        if truncated := int(counts.sum()) > most:
            best = merit.argsort(descending=True, stable=True)
            room = (most - (counts[best].cumsum(0) - counts[best])).clamp(min=0)
            counts[best] = torch.minimum(counts[best], room)
        parents = torch.repeat_interleave(counts)
        offsets = (first - (counts.cumsum(0) - counts)).index_select(0, parents)
        places = offsets + torch.arange(len(parents), device=words.device)
        return parents, order.index_select(0, places), truncated

    def extended(self, code: OuterCode, parents: Tensor, words: Tensor) -> "Prefixes":
        """The paths in the rows ``parents``, each followed by its entry of ``words``."""
        state = code.advanced(self.state.index_select(0, parents), words, self.indices.shape[1])
        return Prefixes(
            torch.cat([self.indices.index_select(0, parents), words[:, None]], 1), state
        )


def _step_weights(
    graph: Graph,
    memories: list[Tensor],
    free: Tensor,
    slot: int,
    columns: Tensor,
    parents: Tensor,
    places: Tensor,
) -> tuple[Tensor, Tensor]:
    """The probability of each branch under each score, and the owned part of it; ``[S, E]``.

    A branch goes from a path in ``parents`` to the node at its entry of ``places`` in ``columns``.
    """
    hidden, free = graph.hiding[slot, columns].index_select(0, places), free[slot, columns]
    if slot == 0:
        owned = graph.presence[0, columns] * free * (free > OWNS_FIRST)
        owned = owned[places].expand(len(memories), -1)
        return owned + hidden, owned
    steps, parts, entries = [], [], torch.add(places, parents, alpha=len(columns))
    for score, memory in zip(graph.scores, memories, strict=True):
        fits = score.fits(memory, slot, columns).mul_(free)
        scale = (fits.sum(1) + graph.elsewhere[slot]).reciprocal_().index_select(0, parents)
        parts.append(fits.flatten().index_select(0, entries).mul_(scale))
        steps.append(torch.addcmul(parts[-1], hidden, scale))
    return torch.stack(steps), torch.stack(parts)


def beam_search(graph: Graph, code: OuterCode, free: Tensor, width: int) -> tuple[Tensor, bool]:
    """The nodes ``[P, L]`` of the whole paths that hold, as far as a beam of ``width`` finds them.

    ``free [L, N]`` is the probability that no message found so far owns a node. Also says whether
    the beam had to drop a path that could still have been listed.
    """
    (num_slots, count), device = graph.words.shape, graph.words.device
    width = max(min(width, _MOST_PAIRS // count), 1)
    paths, members = Prefixes.empty(code, device), graph.words.new_zeros(1, 0)
    memories = [score.start(1) for score in graph.scores]
    # A path's log weight is ``level``, and ``shares`` says how much of that each score gives.
    level, shares = free.new_zeros(1), free.new_full((len(memories), 1), 1 / len(memories))
    bits_ahead, truncated, reach = code.num_checks, False, math.log(_REACH * width)
    left = users_left(graph.presence * free)
    useful = graph.presence * free > _USEFUL
    useful = useful if left >= CROWD else useful | (graph.hiding > _USEFUL / max(graph.sizes))
    for slot, words in enumerate(graph.words):
        columns = useful[slot].nonzero()[:, 0]
        parents, places, _ = paths.branches(code, words[columns], _MOST_PAIRS, level)
        steps, owned = _step_weights(graph, memories, free, slot, columns, parents, places)
        nodes = columns.index_select(0, places)
        parts = shares.index_select(1, parents) * steps
        total = parts.sum(0)
        grown = level.index_select(0, parents) + total.log() + code.profile[slot] * math.log(2)
        bits_ahead -= code.profile[slot]
        if slot == 0:
            least = math.log(_FIRST_NODES * max(left, 1) ** 2 / width)
            best = torch.full_like(grown, min(least, _ANY_FIRST_NODE) + reach)
        else:
            roots = members[:, 0].index_select(0, parents)
            best = grown.new_full((count,), -math.inf).scatter_reduce_(0, roots, grown, "amax")
            best = best.index_select(0, roots)
        hopeless = _HOPELESS - bits_ahead * math.log(2)
        kept = (grown > (best - reach).clamp(min=hopeless)).nonzero()[:, 0]
        room = min(4 * width, code.most_closings) if slot == num_slots - 1 else width
        if len(kept) > room:
            kept = kept[(grown[kept] - _FAIRNESS * best[kept]).topk(room, sorted=False).indices]
            truncated = True
        parents, nodes = parents[kept], nodes[kept]
        paths = paths.extended(code, parents, words[nodes])
        if slot == num_slots - 1:
            whole = code.closes(paths.state, paths.indices)
            return torch.cat([members[parents[whole]], nodes[whole, None]], 1), truncated
        members = torch.cat([members.index_select(0, parents), nodes[:, None]], 1)
        level, shares = grown[kept], (parts[:, kept] / total[kept]).clamp(min=1e-12)
        memories = [
            score.updated(memory.index_select(0, parents), slot, nodes, part / step)
            for score, memory, part, step in zip(
                graph.scores, memories, owned[:, kept], steps[:, kept], strict=True
            )
        ]
    raise AssertionError("a graph has at least one sub-slot")
