"""The codewords that a list search chooses among, and the constants of its probability model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from uura_torch.list_search.scores import PathScore

UNDETECTED = 3e-4
"""The weight of "the user goes on in a way that no search follows", where a perfect fit weighs
1."""
OWNS_FIRST = 0.01
"""A path whose first node is less likely to be free than this can only hide under it."""
_HIDDEN_AT_FIRST = 2.0
"""So many users who are still unfound are assumed, of whom one may hide in the first sub-slot."""
LEAST_PRESENCE = 0.01
"""Nodes that are less likely than this to be a user's are not worth a place in a graph."""
_STANDS_OUT, _SLOPE = 4.5, 2.0
"""A node is a user's as likely as not at so many standard deviations over its noise; and by how
much each further one raises the log-odds."""
CROWD = 6.0
"""From so many unfound users on, a search is limited by its beam, and ignores collisions."""
_CLEAR_NODE = 0.4
"""Free nodes of at least this presence count towards the users who are left."""


def stands_out(gain_over_noise: Tensor, num_antennas: float) -> Tensor:
    """The probability that a node is a user's, from its gain over the noise that it meets."""
    return (_SLOPE * (gain_over_noise * num_antennas**0.5 - _STANDS_OUT)).sigmoid()


def users_left(presence: Tensor) -> float:
    """How many messages the clear nodes of ``presence [L, N]`` would make."""
    return float((presence * (presence > _CLEAR_NODE)).sum()) / len(presence)


@dataclass(frozen=True, eq=False)
class Graph:
    """N nodes in each of L sub-slots. A node is a codeword that somebody may have sent.

    A node has at most one *owner*. Further users can *hide* under it, since users collide.
    """

    words: Tensor
    """``[L, N]``: the codewords, and -1 for padding."""
    presence: Tensor
    """``[L, N]``: the probability that a user who is still to be found owns the node."""
    shelter: Tensor
    """``[L, N]``: how much likelier than on just any codeword a user is to hide there. It is 1
    under a stronger user, of whom nothing more is known."""
    found_before: int
    """The messages that were found before this search."""
    sizes: Sequence[int]
    """The number of codewords in each sub-slot's codebook."""
    scores: Sequence[PathScore]
    """Rival models of how a user goes on. A path's likelihood is the mean of theirs."""

    @cached_property
    def hiding(self) -> Tensor:
        """``[L, N]``: the prior probability that a given user hides under each node."""
        chance = 1 / self.presence.new_tensor(self.sizes)
        chance[0] *= _HIDDEN_AT_FIRST
        return self.presence.maximum(self.shelter) * chance[:, None] * (self.words >= 0)

    @cached_property
    def elsewhere(self) -> Tensor:
        """``[L]``: the weight of all the ways in which a user owns no node of a sub-slot."""
        return self.hiding.sum(1) + UNDETECTED

    def along(self, values: Tensor, paths: Tensor) -> Tensor:
        """``values [L, N]`` at the nodes of ``paths [P, L]``."""
        return values[torch.arange(paths.shape[1], device=paths.device), paths]
