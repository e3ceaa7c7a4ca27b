"""Candidate messages, and their likelihood on a static channel.

Snapshots are in units of their noise: xₗ = aₗh + CN(0, I). So the sum Σ aₗxₗ holds all that a chain
of codewords says about its channel h. Vectors are kept real, with 2M entries.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_LEAST_SNR = 1e-3


class Chains(NamedTuple):
    """K candidates in L sub-slots."""

    indices: Tensor
    """``[K, L]``."""
    trust: Tensor
    """``[K, L]``: the probability of each codeword, if the user exists."""
    snapshots: Tensor
    """``[K, L, 2M]``, with all other users cancelled."""

    def ratios(self, amplitudes: Tensor) -> Tensor:
        """``[K]``: each chain's energy over that of noise, with its sub-slots added in phase."""
        summed = amplitudes @ self.snapshots
        return summed.square().mean(-1) * (2 / amplitudes.square().sum())

    def gains(self, amplitudes: Tensor) -> Tensor:
        """``[K]``, by maximum likelihood."""
        return (self.ratios(amplitudes) - 1).clamp(min=_LEAST_SNR) / amplitudes.square().sum()

    def unsteadiness(self, amplitudes: Tensor) -> Tensor:
        """``[K]``: the energy that no static channel explains, over that of noise."""
        num_slots = len(amplitudes)
        total = self.snapshots.square().mean((1, 2)) * (2 * num_slots)
        return (total - self.ratios(amplitudes)) / (num_slots - 1)


def log_likelihood_ratio(ratios: Tensor, num_antennas: int) -> Tensor:
    """Of a user against noise, at the gain that suits these energy ``ratios`` best."""
    ratios = ratios.clamp(min=1)
    return num_antennas * (ratios - 1 - ratios.log())


def as_real(vectors: Tensor) -> Tensor:
    """``[..., M]`` to ``[..., 2M]``."""
    return torch.view_as_real(vectors.resolve_conj().contiguous()).flatten(-2)


def as_complex(vectors: Tensor) -> Tensor:
    """``[..., 2M]`` to ``[..., M]``."""
    return torch.view_as_complex(vectors.contiguous().unflatten(-1, (-1, 2)))


def distinct(indices: Tensor, most_shared: int) -> Tensor:
    """Which rows share at most so many codewords with every earlier one."""
    shared = torch.zeros(len(indices), len(indices), dtype=torch.uint8, device=indices.device)
    for column in indices.int().T.contiguous():
        shared += column[:, None] == column
    return ~(shared > most_shared).tril_(-1).any(1)
