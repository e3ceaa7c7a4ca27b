"""Crossing tracks on purpose, so that training meets enough of the errors that matter most.

A receiver that is mostly right sees few crossings of its own. It then learns to trust the links
that it has made, although the spectra that speak for them were fitted to those very links.
"""

import torch
from torch import Tensor

from uura_torch.network.features.pairs import Pairs
from uura_torch.network.link import Links

_NOISE = 2.0
"""In log-odds: how far the choice strays from the pairs that are most easily mistaken."""
_ONE_NODE = 0.35
"""The share of the crossings that turn back after one sub-slot."""


def _exchange(neighbours: Tensor, slot: int, first: int, second: int) -> None:
    """Let two nodes of ``slot`` go on as each other did."""
    after, before = neighbours
    after[slot, [first, second]] = after[slot, [second, first]]
    for node in (first, second):
        if after[slot, node] >= 0:
            before[slot + 1, after[slot, node]] = node


def crossed(links: Links, pairs: Pairs, share: float, generator: torch.Generator) -> Links:
    """``links`` in which about ``share`` of the tracks go on as one that is like them."""
    (num_slots, width), device = pairs.real.shape, pairs.real.device
    after, before = links.neighbours.flatten(1)
    rivals = (after[pairs.heads] >= 0) & (before[pairs.tails] >= 0)
    rivals = (rivals & (after[pairs.heads] != pairs.tails % width)).nonzero()[:, 0]
    wanted = share * int((after >= 0).sum()) / max(num_slots - 1, 1) / 2
    count = min(int(wanted + torch.rand((), generator=generator)), len(rivals))
    noise = torch.randn(len(rivals), generator=generator).to(device) * _NOISE
    chosen = rivals[(links.fits[rivals] + noise).topk(count).indices]
    neighbours, odds = links.neighbours.clone(), links.odds.clone()
    for head, tail in zip(pairs.heads[chosen].tolist(), pairs.tails[chosen].tolist(), strict=True):
        (slot, head), tail = divmod(head, width), tail % width
        other, own = int(neighbours[1, slot + 1, tail]), int(neighbours[0, slot, head])
        if min(other, own) < 0:
            continue
        _exchange(neighbours, slot, head, other)
        odds[slot + 1, [tail, own]] = odds[slot + 1, [tail, own]].clamp(max=2)
        if torch.rand((), generator=generator) < _ONE_NODE:
            _exchange(neighbours, slot + 1, tail, own)
    return links._replace(neighbours=neighbours, odds=odds)
