"""From a layer's links to chains of nodes, which become its tracks."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from uura_torch.network import thresholds
from uura_torch.network.link import Links
from uura_torch.network.state import Nodes, along_tracks


class Verified(NamedTuple):
    """The Q messages that a layer has found to pass their checks."""

    indices: Tensor
    """``[Q, L]``: their codewords."""
    members: Tensor
    """``[Q, L]``: their nodes, and -1 where one hides under another user's."""
    confidence: Tensor
    """``[Q]``: the probability that each is a message."""
    bounded: bool = False
    """Whether the list search stopped at its bound."""
    refused: float = 0.0
    """How many whole chains fail their checks although the network has no doubt of them."""


class NodeChains(NamedTuple):
    """P runs of nodes in consecutive sub-slots. The tensors are ``[P, L]``."""

    members: Tensor
    """Each one's node in each sub-slot, or -1."""
    indices: Tensor
    """The codewords, and -1 outside the chain."""
    probability: Tensor
    """That each codeword is the user's, if the chain's earlier ones are."""
    num_sent: float
    """How many of all nodes are expected to be a user's."""


def linked_runs(links: Links, real: Tensor) -> Tensor:
    """``[P, L]``: the nodes of each run of links, and of the likeliest lone nodes; -1 outside.

    ``real [L, N]`` marks the nodes that may be used.
    """
    after, before = links.neighbours
    is_first, chance = real & (before < 0), links.odds.detach().sigmoid()
    lone = (chance * (is_first & (after < 0))).flatten()
    # With one sub-slot every track is a lone node.
    count = len(lone) if len(real) == 1 else min(thresholds.MOST_LONE_TRACKS, len(lone))
    best, places = lone.topk(count)
    kept = torch.zeros_like(lone, dtype=torch.bool)
    kept = kept.index_put((places,), best > thresholds.LEAST_LONE_PROBABILITY)
    slots, places = ((is_first & (after >= 0)) | kept.view_as(is_first)).nonzero().T
    columns, onward = [torch.full_like(slots, -1)], pad(after, (0, 1), value=-1)
    for slot in range(len(real)):
        columns.append(places.where(slots == slot, onward[slot - 1][columns[-1]]))
    return torch.stack(columns[1:], 1)


def after_failing(indices: Tensor, probability: Tensor) -> Tensor:
    """The ``probability [P, L]`` of rows' codewords, given that no whole row passed its checks.

    At least one codeword of such a row is wrong, so its doubts are scaled up to a sum of 1.
    """
    doubt = (1 - probability).clamp(min=1e-9)
    lowered = (1 - doubt / doubt.sum(1, True).clamp(max=1)).clamp(0, thresholds.MOST_AFTER_FAILING)
    return lowered.where((indices >= 0).all(1, True), probability)


def verified_probability(confidence: Tensor, num_slots: int) -> Tensor:
    """``[Q, L]``: a message that holds is right as a whole, so its first codeword has all doubt."""
    return pad(confidence[:, None], (0, num_slots - 1), value=1)


def _without(links: Links, real: Tensor, members: Tensor) -> tuple[Links, Tensor]:
    """The ``links`` and the ``real [L, N]`` nodes that remain beside ``members [Q, L]``."""
    free = pad(real, (0, 1)).scatter(1, members.T % (real.shape[1] + 1), False)
    neighbours = [
        own.where(free[:, :-1] & free.roll(-step, 0).gather(1, own % free.shape[1]), -1)
        for own, step in zip(links.neighbours, (1, -1), strict=True)
    ]
    return links._replace(neighbours=torch.stack(neighbours)), free[:, :-1]


def associate(nodes: Nodes, links: Links, verified: Verified | None, like: Tensor) -> NodeChains:
    """The ``verified`` messages, and then the runs of links among the other nodes.

    The probabilities have the precision of ``like``.
    """
    real = nodes.indices >= 0
    if verified is not None:
        links, real = _without(links, real, verified.members)
    members, chance = linked_runs(links, real), links.odds.sigmoid().to(like) * real
    indices, probability = along_tracks(nodes.indices, members, -1), along_tracks(chance, members)
    # A later node's probability presumes its track, so the track's first one stands in for it.
    present = members >= 0
    of_first = probability.gather(1, present.int().argmax(1, True)) * present
    num_sent = float((chance.sum() + (of_first - probability).sum()).detach())
    if verified is None:
        return NodeChains(members, indices, probability, num_sent)
    sure = verified_probability(verified.confidence.to(like), len(real))
    return NodeChains(
        torch.cat([verified.members, members]),
        torch.cat([verified.indices, indices]),
        torch.cat([sure, after_failing(indices, probability)]),
        num_sent + float(sure.sum()),
    )
