"""Moving values along the links between nodes.

``neighbours [2, L, N]`` holds each node's partner in the next and in the previous sub-slot, or -1.
Values are ``[2, L, N, C]``: first for each node as the head of all that comes before it in its
track, and then as the tail of all that comes after. That part of a track is the node's *side*.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

Adder = Callable[[Tensor, Tensor], Tensor]
"""Joins a node's own value with the sum over the nodes behind it."""


def at(values: Tensor, places: Tensor) -> Tensor:
    """The rows of ``values [N, C]`` at ``places``, and zero where a place is -1."""
    return pad(values, (0, 0, 0, 1))[places]


def accumulated(values: Tensor, neighbours: Tensor, add: Adder = torch.add) -> Tensor:
    """The sum of ``values`` over each node's side, the node included; ``[2, L, N, C]``."""
    if not (count := values.shape[2]):
        return values
    # With the tails' sub-slots in reverse order, both directions take each step together.
    own = torch.cat([values[0], values[1].flip(0)], 1)
    links = torch.cat([neighbours[1], neighbours[0].flip(0)], 1)
    places = links.clamp(min=0) + (torch.arange(2 * count, device=links.device) >= count) * count
    sums, unlinked = [own[0]], links[..., None] < 0
    for row, earlier, absent in zip(own[1:], places[1:], unlinked[1:], strict=True):
        sums.append(add(row, sums[-1].index_select(0, earlier).masked_fill_(absent, 0)))
    heads, tails = [x[:count] for x in sums], [x[count:] for x in reversed(sums)]
    return torch.stack([*heads, *tails]).view_as(values)


def across(values: Tensor, neighbours: Tensor) -> Tensor:
    """The ``values`` of the node that follows a head or precedes a tail; zero without one."""
    return _gathered(values, neighbours, 1)


def behind(values: Tensor, neighbours: Tensor) -> Tensor:
    """The ``values`` of the node that precedes a head or follows a tail; zero without one."""
    return _gathered(values, neighbours.flip(0), -1)


def _gathered(values: Tensor, places: Tensor, onward: int) -> Tensor:
    """The ``values`` at ``places``: ``onward`` sub-slots on for heads, and back for tails."""
    _, num_slots, count = places.shape
    slots = torch.arange(num_slots, device=places.device)
    rows = torch.cat([slots + onward, slots + (num_slots - onward)]).view(2, -1, 1)
    chosen = (rows * count + places).where(places >= 0, 0).flatten()
    found = values.flatten(0, 2).index_select(0, chosen).view(values.shape)
    return found.masked_fill_(places[..., None] < 0, 0)
