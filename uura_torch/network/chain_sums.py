"""Moving values along the links between nodes.

``neighbours [2, L, N]`` holds each node's partner in the next and in the previous sub-slot, or -1.
Values are ``[2, L, N, C]``: first for each node as the head of all that comes before it in its
track, and then as the tail of all that comes after. That part of a track is the node's *side*.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad


def at(values: Tensor, places: Tensor) -> Tensor:
    """The rows of ``values [N, C]`` at ``places``, and zero where a place is -1."""
    return pad(values, (0, 0, 0, 1))[places]


def accumulated(
    values: Tensor, neighbours: Tensor, add: Callable[[Tensor, Tensor], Tensor] = torch.add
) -> Tensor:
    """The sum of ``values`` over each node's side, the node included; ``[2, L, N, C]``."""
    both_ways = []
    for own, links, order in zip(values, neighbours.flip(0), (1, -1), strict=True):
        sums: list[Tensor] = []
        for slot in range(len(own))[::order]:
            sums.append(add(own[slot], at(sums[-1], links[slot])) if sums else own[slot])
        both_ways += sums[::order]
    return torch.stack(both_ways).view_as(values)


def across(values: Tensor, neighbours: Tensor) -> Tensor:
    """The ``values`` of the node that follows a head or precedes a tail; zero without one."""
    slots = torch.arange(values.shape[1], device=values.device)[:, None]
    parts = zip(values, neighbours, (1, -1), strict=True)
    moved = torch.stack([own[(slots + by) % len(slots), links] for own, links, by in parts])
    return moved * (neighbours >= 0)[..., None]


def behind(values: Tensor, neighbours: Tensor) -> Tensor:
    """The ``values`` of the node that precedes a head or follows a tail; zero without one."""
    return across(values.flip(0), neighbours).flip(0)
