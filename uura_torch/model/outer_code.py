"""What a list search needs to know of the check bits that tie a message's sub-blocks together."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor


class OuterCode(ABC):
    """Check bits over messages of L sub-blocks, which can be tested as a path grows.

    A *path* is the first few codewords of a candidate message. Its *state*, one row of an integer
    tensor ``[P, S]``, holds what those codewords imply for the later check bits.
    """

    profile: tuple[int, ...]
    """How many bits of each sub-block are fixed by the sub-blocks before it."""
    closing_bits: int = 0
    """How many further bits can only be tested once a message is whole."""
    most_closings: int = 2**20
    """How many whole paths are worth that last test in one search."""

    @property
    def num_checks(self) -> int:
        """All check bits. A wrong path passes them with a probability of 2 to the minus this."""
        return sum(self.profile) + self.closing_bits

    @abstractmethod
    def start(self, device: torch.device) -> Tensor:
        """The state of the empty path, ``[1, S]``."""

    @abstractmethod
    def expected(self, state: Tensor, slot: int) -> Tensor:
        """``[P]``: the check bits, as a number, that each path demands of sub-block ``slot``."""

    @abstractmethod
    def carried(self, words: Tensor, slot: int) -> Tensor:
        """``[N]``: the check bits, as a number, that each of these codewords carries."""

    @abstractmethod
    def advanced(self, state: Tensor, words: Tensor, slot: int) -> Tensor:
        """The state of each path once it has taken its entry of ``words [P]`` in ``slot``."""

    def closes(self, state: Tensor, indices: Tensor) -> Tensor:
        """``[P]``: whether the whole paths ``indices [P, L]`` pass the closing test."""
        return torch.ones(len(indices), dtype=torch.bool, device=indices.device)

    def holds(self, indices: Tensor) -> Tensor:
        """``[P]``: whether ``indices [P, l]`` have no erasure, and pass every check they reach."""
        valid, words = (indices >= 0).all(1), indices.clamp(min=0)
        state = self.start(indices.device).expand(len(indices), -1)
        for slot, column in enumerate(words.T):
            valid = valid & (self.expected(state, slot) == self.carried(column, slot))
            state = self.advanced(state, column, slot)
        return valid & self.closes(state, words) if words.shape[1] == len(self.profile) else valid
