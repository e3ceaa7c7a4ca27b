"""A layer's nodes and links as the graph of a list search."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from uura_torch.list_search.graph import LEAST_PRESENCE, Graph, stands_out
from uura_torch.list_search.scores import GainScore, LinkScore
from uura_torch.model.codebook import power_of
from uura_torch.network.features.pairs import Pairs
from uura_torch.network.link import Links
from uura_torch.network.state import Nodes

_SHOWN, _MOST_SHELTER = 0.01, 40.0
"""An excess of z standard deviations on a cancelled codeword makes a second user there
1 + this·exp(z²/2) times as likely, up to the cap."""


class Candidates(NamedTuple):
    """What a list search needs to know of a layer's ``[L, N]`` nodes."""

    words: Tensor
    presence: Tensor
    """The probability that each node is a user's, by its energy or by its links."""
    gains: Tensor
    noise: Tensor
    """``[L]``: the variance of the noise in a typical node's snapshot."""
    links: Tensor
    """``[L - 1, N, N]``: the probability of each link, and 0 for pairs that were not scored."""
    effective_antennas: float
    """The number of independent antennas."""

    @classmethod
    def of(
        cls, nodes: Nodes, pairs: Pairs, links: Links, settled: Tensor, effective_antennas: float
    ) -> "Candidates":
        """``settled [P, L]`` are the codewords of the messages that have no nodes."""
        (num_slots, count), real = pairs.real.shape, pairs.real
        chance = links.rounds[-1].sigmoid().float()
        matrix = chance.new_zeros((num_slots - 1) * count, count)
        matrix = matrix.index_put_((pairs.heads, pairs.tails % count), chance)
        matrix = matrix.view(num_slots - 1, count, count)
        energy = power_of(nodes.snapshots.mean[:, :, 0]).float()
        noise = nodes.snapshots.variance[..., 0].float()
        linked = pad(matrix.amax(2), (0, 0, 0, 1)).maximum(pad(matrix.amax(1), (0, 0, 1, 0)))
        presence = stands_out(energy / noise - 1, effective_antennas).maximum(linked) * real
        # A second node on a held codeword also shows whatever its holder's prediction misses, so
        # only the network can say whether it is another user's.
        held = torch.cat([nodes.indices[:, : nodes.num_held], settled.T], 1)
        copies = (nodes.indices[:, :, None] == held[:, None]).sum(2) > (nodes.track >= 0)
        presence = presence.minimum(links.odds.sigmoid().float().where(copies, 1))
        usual_noise = noise.where(real, torch.nan).nanmedian(1).values.nan_to_num(1)
        return cls(nodes.indices, presence, energy - noise, usual_noise, matrix, effective_antennas)


def _shelter(excess: Tensor, words: Tensor, found: Tensor) -> Tensor:
    """``[L, N]``: how likely a user is to hide on ``words`` under a message ``found [P, L]``."""
    shown = excess.gather(1, words.clamp(min=0)).relu()
    ratio = (1 + _SHOWN * (shown.square() / 2).exp()).clamp(max=_MOST_SHELTER)
    return ratio * (words[:, :, None] == found.T[:, None]).any(2)


def graph_of(
    candidates: Candidates, excess: Tensor, found: Tensor, sizes: list[int]
) -> tuple[Graph, Tensor]:
    """The graph of the nodes that may be a user's; and which of the layer's nodes each is, or -1.

    After those come the codewords of the messages ``found [P, L]``, under which users may hide.
    ``excess [L, 2^J]`` is that of the residual once they are cancelled.
    """
    count = max(int((candidates.presence > LEAST_PRESENCE).sum(1).max()), 1)
    presence, kept = candidates.presence.topk(count)
    slots = torch.arange(len(kept) - 1, device=kept.device)[:, None, None]
    links = candidates.links[slots, kept[:-1, :, None], kept[1:, None]] * (presence[1:, None] > 0)
    words = candidates.words.gather(1, kept).where(presence > 0, -1)
    words, more = torch.cat([words, found.T], 1), (0, len(found))
    presence, gains = pad(presence, more), pad(candidates.gains.gather(1, kept), more)
    scores = [
        GainScore(gains, candidates.noise, candidates.effective_antennas, presence),
        LinkScore(pad(links, (*more, *more)), presence),
    ]
    shelter = _shelter(excess.float(), words, found)
    return Graph(words, presence, shelter, len(found), sizes, scores), pad(kept, more, value=-1)
