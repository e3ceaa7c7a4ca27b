"""Verify: the list search as a step of the layer, for frames whose messages are packets.

Messages whose checks hold become settled tracks, so the next layer cancels them. The network's
links go on among the other nodes.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from uura_torch.layers.receiver import tracks as chaining
from uura_torch.layers.receiver.link import Links
from uura_torch.layers.receiver.pairs import Pairs
from uura_torch.layers.receiver.search_graph import Candidates, graph_of
from uura_torch.layers.receiver.state import Nodes, Residual, Tracks, along_tracks
from uura_torch.layers.receiver.window import Window
from uura_torch.list_search.graph import Graph, users_left
from uura_torch.list_search.rounds import (
    ATTEMPTS,
    LEAST_LEFT,
    find_messages,
    plainly_right,
    unlike,
)
from uura_torch.model.outer_code import OuterCode

CLEAR = 0.9
"""A row of this confidence that fails its checks is taken for another cell's, or for no packet."""
_LEFT_TO_THE_NEXT = 2.5
"""So many users are not searched for in a layer whose own links have found a message."""
_THOROUGH = 2
"""At this effort, after the first layer without progress, the search tries all that it can."""
_MOST_AFTER_FAILING = 0.97
"""No node of a chain that fails its checks is more likely than this, so all are looked at again."""


class Verified(NamedTuple):
    """The Q messages that a layer has found to hold."""

    indices: Tensor
    """``[Q, L]``: their codewords."""
    members: Tensor
    """``[Q, L]``: their nodes, and -1 where one hides under another user's."""
    confidence: Tensor
    """``[Q]``."""
    bounded: bool = False
    """Whether the search stopped at its bound."""
    refused: float = 0.0
    """How many whole chains fail their checks although the network has no doubt of them."""


def after_failing(probability: Tensor) -> Tensor:
    """The nodes' ``probability [P, L]``, given that at least one in each row is wrong."""
    doubt = (1 - probability).clamp(min=1e-9)
    return (1 - doubt / doubt.sum(1, True).clamp(max=1)).clamp(0, _MOST_AFTER_FAILING)


def without(links: Links, real: Tensor, members: Tensor) -> tuple[Links, Tensor]:
    """The ``links`` and the ``real`` nodes that remain beside the nodes ``members [Q, L]``."""
    free = pad(real, (0, 1)).scatter(1, members.T % (real.shape[1] + 1), False)
    neighbours = [
        own.where(free[:, :-1] & free.roll(-step, 0).gather(1, own % free.shape[1]), -1)
        for own, step in zip(links.neighbours, (1, -1), strict=True)
    ]
    return links._replace(neighbours=torch.stack(neighbours)), free[:, :-1]


def _paths_of(graph: Graph, indices: Tensor) -> Tensor:
    """The likeliest nodes of those rows of ``indices [P, L]`` that have one in every sub-slot."""
    merit = (graph.words == indices[:, :, None]) * (graph.presence + graph.hiding)
    return merit.argmax(2)[merit.amax(2).amin(1) > 0]


class Verify(nn.Module):
    """Finds the messages whose checks hold. It has no weights."""

    @torch.no_grad()
    def forward(
        self,
        window: Window,
        nodes: Nodes,
        residual: Residual,
        pairs: Pairs,
        links: Links,
        settled: Tracks,
        freedom: float,
        effort: int,
    ) -> Verified:
        """The new messages of a window that has a code. ``effort`` widens the search.

        ``freedom`` is the number of independent antennas.
        """
        code: OuterCode | None = window.code
        assert code is not None
        chains = chaining.chains(links, pairs.real)
        indices = along_tracks(nodes.indices, chains, -1)
        chance = along_tracks(links.odds.double().sigmoid(), chains).prod(1)
        plain, confidence = plainly_right(code, indices, chance)
        new_chains = unlike(indices, settled.indices)
        holding = code.holds(indices) & new_chains
        refused = float(chance[~holding & new_chains & (chance > CLEAR)].sum())
        plain = plain & new_chains
        known = indices[holding & ~plain]
        candidates = Candidates.of(nodes, pairs, links, settled.indices, freedom)
        candidates = candidates._replace(
            presence=candidates.presence.scatter(1, chains[plain].T, 0)
        )
        left = users_left(candidates.presence)
        if left < (_LEFT_TO_THE_NEXT if plain.any() else LEAST_LEFT) and not len(known):
            return Verified(indices[plain], chains[plain], confidence[plain], False, refused)

        # The plain chains are not cancelled yet, so the excess on their codewords is their own.
        excess = residual.excess.scatter(1, indices[plain].T, 0)
        sure, sizes = (
            torch.cat([settled.indices, indices[plain]]),
            [x.size for x in window.codebooks],
        )
        graph, kept = graph_of(candidates, excess, sure, sizes)
        attempts = ATTEMPTS if effort == _THOROUGH else ATTEMPTS[:2]
        found = find_messages(graph, code, _paths_of(graph, known), attempts)
        searched = graph.along(graph.words, found.paths)
        new = unlike(searched, sure)
        return Verified(
            torch.cat([indices[plain], searched[new]]),
            torch.cat([chains[plain], graph.along(kept, found.paths).where(found.owned, -1)[new]]),
            torch.cat([confidence[plain], found.confidence[new]]),
            found.bounded,
            refused,
        )
