"""Verify: the list search as a step of the layer, for frames whose messages are packets.

Messages whose checks hold become settled tracks, so the next layer cancels them. The network's
links go on among the other nodes.
"""

import torch
from torch import Tensor, nn

from uura_torch.list_search.graph import Graph, users_left
from uura_torch.list_search.rounds import (
    ATTEMPTS,
    LEAST_LEFT,
    find_messages,
    plainly_right,
    unlike,
)
from uura_torch.model.outer_code import OuterCode
from uura_torch.network import thresholds
from uura_torch.network.association import Verified, linked_runs
from uura_torch.network.features.pairs import Pairs
from uura_torch.network.link import Links
from uura_torch.network.search_graph import Candidates, graph_of
from uura_torch.network.state import Nodes, Residual, Tracks, along_tracks
from uura_torch.network.window import Window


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
        effective_antennas: float,
        effort: int,
    ) -> Verified:
        """The new messages of a window that has a code. ``effort`` widens the search.

        ``effective_antennas`` is the number of independent antennas.
        """
        code: OuterCode | None = window.code
        assert code is not None
        chains = linked_runs(links, pairs.real)
        indices = along_tracks(nodes.indices, chains, -1)
        chance = along_tracks(links.odds.double().sigmoid(), chains).prod(1)
        plain, confidence = plainly_right(code, indices, chance)
        new_chains = unlike(indices, settled.indices)
        holding = code.holds(indices) & new_chains
        refused = float(
            chance[~holding & new_chains & (chance > thresholds.CLEAR_CONFIDENCE)].sum()
        )
        plain = plain & new_chains
        known = indices[holding & ~plain]
        candidates = Candidates.of(nodes, pairs, links, settled.indices, effective_antennas)
        candidates = candidates._replace(
            presence=candidates.presence.scatter(1, chains[plain].T, 0)
        )
        left = users_left(candidates.presence)
        if left < (
            thresholds.USERS_LEFT_TO_THE_NEXT_LAYER if plain.any() else LEAST_LEFT
        ) and not len(known):
            return Verified(indices[plain], chains[plain], confidence[plain], False, refused)

        # The plain chains are not cancelled yet, so the excess on their codewords is their own.
        excess = residual.excess.scatter(1, indices[plain].T, 0)
        sure, sizes = (
            torch.cat([settled.indices, indices[plain]]),
            [x.size for x in window.codebooks],
        )
        graph, kept = graph_of(candidates, excess, sure, sizes)
        attempts = ATTEMPTS if effort == thresholds.THOROUGH_EFFORT else ATTEMPTS[:2]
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
