"""How well each node continues a path: by its gain, by a network's links, or not at all."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

_TAIL = 15
"""The degrees of freedom of the Student's t that a log gain follows around its user's centre."""
_LEAST_GAIN = 0.3
"""In noise variances. Weaker nodes count as this, so that their logarithm stays finite."""
_TEMPER = 0.7
"""Links are raised to this power, since the search must also follow those that look unlikely."""
_UNSCORED = 2e-3
"""The weight of a link that the network did not score."""


class PathScore(ABC):
    """A model of how a user goes on. A path's *memory* is its row of a tensor ``[P, C]``."""

    @abstractmethod
    def start(self, count: int) -> Tensor:
        """The memory of so many empty paths."""

    @abstractmethod
    def fits(self, memory: Tensor, slot: int, nodes: Tensor | slice = slice(None)) -> Tensor:
        """``[P, N]``: the weight of these ``nodes`` of ``slot`` as each path's next; at most 1."""

    @abstractmethod
    def updated(self, memory: Tensor, slot: int, nodes: Tensor, owned: Tensor) -> Tensor:
        """The memory once each path has taken its node, which it owns with this probability."""


class GainScore(PathScore):
    """The paper's log-Euclidean distance between a node's gain and the path's running centre.

    ``gains [L, N]`` are at a transmit power of 1, and ``noise [L]`` is the variance of what
    disturbs their estimates. On M independent antennas, ln γ̂ has the variance (1 + noise/γ)²/M.
    """

    def __init__(self, gains: Tensor, noise: Tensor, num_antennas: float, presence: Tensor) -> None:
        self.log_gains = gains.maximum(_LEAST_GAIN * noise[:, None]).log()
        self.noise, self.num_antennas, self.presence = noise, num_antennas, presence

    def start(self, count: int) -> Tensor:
        """The centre, and the number of gains that it is the mean of."""
        return self.log_gains.new_tensor([0, 1e-4]).expand(count, 2)

    def fits(self, memory: Tensor, slot: int, nodes: Tensor | slice = slice(None)) -> Tensor:
        centre, count = memory.T
        variance = (1 + self.noise[slot] * (-centre).exp()).square() * (1 + 1 / count)
        scale = self.num_antennas / (_TAIL * variance)
        distance = (self.log_gains[slot, nodes] - centre[:, None]).square_().mul_(scale[:, None])
        # The power -(_TAIL + 1)/2, by products. The cap keeps it clear of slow denormal numbers.
        density = distance.clamp_(max=15).add_(1).reciprocal_().square_().square_().square_()
        return density.mul_(self.presence[slot, nodes])

    def updated(self, memory: Tensor, slot: int, nodes: Tensor, owned: Tensor) -> Tensor:
        centre, count = memory.T
        # The node of a user who hides shows another's gain.
        owned = owned * (owned > 0.5)
        count = count + owned
        return torch.stack(
            [centre + owned / count * (self.log_gains[slot, nodes] - centre), count], 1
        )


class LinkScore(PathScore):
    """A decoder's own probabilities ``links [L - 1, N, N]`` that one node follows another."""

    def __init__(self, links: Tensor, presence: Tensor) -> None:
        self.weights = links**_TEMPER + _UNSCORED * presence[1:, None]
        # After a collision the links lead nowhere, and any node without a predecessor may follow.
        self.loose = presence[1:] * (1 - links.sum(1)).clamp(min=0.1)

    def start(self, count: int) -> Tensor:
        """The last node, and the probability that the path owns it."""
        return self.weights.new_zeros(count, 2)

    def fits(self, memory: Tensor, slot: int, nodes: Tensor | slice = slice(None)) -> Tensor:
        last, owned = memory.T
        linked = self.weights[slot - 1][:, nodes].index_select(0, last.long())
        return torch.lerp(self.loose[slot - 1, nodes], linked, owned[:, None])

    def updated(self, memory: Tensor, slot: int, nodes: Tensor, owned: Tensor) -> Tensor:
        return torch.stack([nodes.to(owned), owned], 1)


class NoScore(PathScore):
    """Every node that is present fits, so the check bits alone do the stitching."""

    def __init__(self, presence: Tensor) -> None:
        self.presence = presence

    def start(self, count: int) -> Tensor:
        """Nothing needs remembering."""
        return self.presence.new_zeros(count, 0)

    def fits(self, memory: Tensor, slot: int, nodes: Tensor | slice = slice(None)) -> Tensor:
        return self.presence[slot, nodes].repeat(len(memory), 1)

    def updated(self, memory: Tensor, slot: int, nodes: Tensor, owned: Tensor) -> Tensor:
        return memory
