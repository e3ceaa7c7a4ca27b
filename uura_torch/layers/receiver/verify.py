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
from uura_torch.layers.receiver.state import Nodes, Tracks, along_tracks
from uura_torch.layers.receiver.window import Window
from uura_torch.list_search.graph import Graph
from uura_torch.list_search.rounds import (
    ATTEMPTS,
    find_messages,
)
from uura_torch.list_search.scores import GainScore, LinkScore
from uura_torch.model.codebook import abs2
from uura_torch.model.outer_code import OuterCode

_PLAIN = 12.0
"""A chain that holds needs no search from these log-odds on, its closing check included."""
_PLAUSIBLE = 0.05
"""But only if the network gives it this probability by itself."""
_STANDS_OUT, _SLOPE = 4.5, 2.0
"""A node is a user's as likely as not at so many standard deviations over its noise; and by how
much each further one raises the log-odds."""
_LEAST_PRESENCE = 0.01
"""The search leaves out the nodes that are less likely than this to be a user's."""
_FAINT = 32
"""So many codewords of a sub-slot that have no node are tried for users whose channels fade."""
_FADED, _MOST_SHELTER = 0.01, 40.0
"""The likelihood ratio of an excess of z standard deviations is this times exp(z²/2), up to a cap."""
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


def link_matrix(pairs: Pairs, links: Links) -> Tensor:
    """``[L - 1, N, N]``: the probability of each link, and 0 for the pairs that were not scored."""
    num_slots, count = pairs.real.shape
    chance = links.rounds[-1].detach().sigmoid().float()
    matrix = chance.new_zeros((num_slots - 1) * count, count)
    return matrix.index_put_((pairs.heads, pairs.tails % count), chance).view(-1, count, count)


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


def _energy_and_noise(nodes: Nodes) -> tuple[Tensor, Tensor]:
    """Of each node's snapshot in its first mode, for one antenna; ``[L, N]`` each."""
    energy = abs2(nodes.snapshots.mean[:, :, 0].detach()).mean(-1)
    return energy.float(), nodes.snapshots.variance[..., 0].detach().float()


def _faint_codewords(excess: Tensor, words: Tensor) -> Tensor:
    """``[L, F]``: those of the most ``excess [L, 2^J]`` that are not among ``words [L, N]``."""
    others = pad(excess, (0, 1)).scatter(1, words % (excess.shape[1] + 1), -1e3)[:, :-1]
    faint = others.topk(min(_FAINT, excess.shape[1]))
    return faint.indices.where(faint.values > -99, -1)


def _shelter(excess: Tensor, words: Tensor, presence: Tensor, settled: Tensor) -> Tensor:
    """``[L, N]``: how much likelier than on just any codeword a user is to hide on ``words``.

    The messages ``settled [P, L]`` were cancelled, so the ``excess`` that is left on their
    codewords speaks of a second user, as it does on a codeword that seems idle.
    """
    shown = excess.gather(1, words.clamp(min=0)).relu()
    ratio = (_FADED * (shown.square() / 2).exp()).clamp(max=_MOST_SHELTER)
    return ratio * (1 - presence) + (words[:, :, None] == settled.T[:, None]).any(2)


def _presence(
    nodes: Nodes, links: Links, matrix: Tensor, settled: Tensor, freedom: float
) -> Tensor:
    """``[L, N]``: the probability that each node is a user's, by its energy or by its links."""
    energy, noise = _energy_and_noise(nodes)
    stands_out = (_SLOPE * ((energy / noise - 1) * freedom**0.5 - _STANDS_OUT)).sigmoid()
    linked = pad(matrix.sum(2), (0, 0, 0, 1)).maximum(pad(matrix.sum(1), (0, 0, 1, 0)))
    presence = stands_out.maximum(linked).clamp(max=1) * (nodes.indices >= 0)
    # A second node on a held codeword also shows whatever its holder's prediction misses, so only
    # the network can say whether it is another user's.
    held = torch.cat([nodes.indices[:, : nodes.num_held], settled.T], 1)
    copies = (nodes.indices[:, :, None] == held[:, None]).sum(2) > (nodes.track >= 0)
    return presence.minimum(links.odds.sigmoid().float().where(copies, 1))


def _graph(
    window: Window,
    nodes: Nodes,
    excess: Tensor,
    scored: Links,
    links: Tensor,
    settled: Tensor,
    plain: Tensor,
    freedom: float,
) -> tuple[Graph, Tensor]:
    """The graph of the nodes that may be a user's, and which of the layer's nodes those are.

    The nodes ``plain [Q, L]`` are taken. They come after the others as places to hide, with the
    codewords ``settled [P, L]`` and those that have the most ``excess [L, 2^J]`` without a node.
    """
    (energy, noise), real = _energy_and_noise(nodes), nodes.indices >= 0
    presence = _presence(nodes, scored, links, settled, freedom)
    presence = presence.scatter(1, plain.T, 0)
    count = max(int((presence > _LEAST_PRESENCE).sum(1).max()), 1)
    presence, kept = presence.topk(count)
    slots = torch.arange(len(links), device=links.device)[:, None, None]
    links = links[slots, kept[:-1, :, None], kept[1:, None]] * (presence[1:, None] > 0)

    taken, excess = along_tracks(nodes.indices, plain), excess.detach().float()
    words = torch.cat(
        [nodes.indices.gather(1, kept).where(presence > 0, -1), settled.T, taken.T], 1
    )
    words = torch.cat([words, _faint_codewords(excess, words)], 1)
    more = 0, words.shape[1] - count
    presence, gains = pad(presence, more), pad((energy - noise).gather(1, kept), more)
    # The plain chains are not cancelled yet, so the excess on their codewords is their own.
    shelter = _shelter(excess.scatter(1, taken.T, 0), words, presence, torch.cat([settled, taken]))
    usual_noise = noise.where(real, torch.nan).nanmedian(1).values.nan_to_num(1)
    scores = [
        GainScore(gains, usual_noise, freedom, presence),
        LinkScore(pad(links, (*more, *more)), presence),
    ]
    sizes, found = [book.size for book in window.codebooks], len(settled) + len(plain)
    graph = Graph(words, presence, shelter, found, sizes, scores)
    return graph, pad(kept, more, value=-1)


def _unlike(indices: Tensor, known: Tensor) -> Tensor:
    """Which rows of ``indices`` are neither a ``known`` message nor a version of one."""
    return (2 * (indices[:, None] == known).sum(2) <= indices.shape[1]).all(1)


class Verify(nn.Module):
    """Finds the messages whose checks hold. It has no weights."""

    @torch.no_grad()
    def forward(
        self,
        window: Window,
        nodes: Nodes,
        excess: Tensor,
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
        chains = chains[(chains >= 0).all(1)]
        indices = along_tracks(nodes.indices, chains)
        holding = code.holds(indices) & _unlike(indices, settled.indices)
        chains, indices = chains[holding], indices[holding]
        chance = along_tracks(links.odds.double().sigmoid(), chains).prod(1)
        # However wrong a chain is, its closing check tests it anew.
        log_odds = chance.logit(1e-12) + code.closing_bits * torch.tensor(2.0).log()
        repeated = (indices[:, None] == indices).sum(2).tril(-1) * 2 > indices.shape[1]
        plain = (log_odds > _PLAIN) & (chance > _PLAUSIBLE) & ~repeated.any(1)
        known = links, link_matrix(pairs, links), settled.indices, chains[plain]
        graph, kept = _graph(window, nodes, excess, *known, freedom)
        # Where the other chains that hold lie in that graph, if all of their nodes do.
        matches = chains[~plain, :, None] == kept
        doubtful = matches.int().argmax(2)[matches.any(2).all(1)]
        found = find_messages(graph, code, doubtful, ATTEMPTS if effort == 2 else ATTEMPTS[:2])
        searched = graph.along(graph.words, found.paths)
        new = _unlike(searched, torch.cat([settled.indices, indices[plain]]))
        return Verified(
            torch.cat([indices[plain], searched[new]]),
            torch.cat([chains[plain], graph.along(kept, found.paths).where(found.owned, -1)[new]]),
            torch.cat([log_odds[plain].sigmoid(), found.confidence[new]]),
            found.bounded,
        )
