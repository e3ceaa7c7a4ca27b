"""Recognising two classes that follow one user."""

import torch
from torch import Tensor

from uura_torch.model.messages import ERASED


def agreements(first: Tensor, second: Tensor) -> Tensor:
    """In how many sub-slots the rows of ``[K, L]`` and ``[N, L]`` agree, ``[K, N]``."""
    counts = torch.zeros(len(first), len(second), dtype=torch.int16, device=first.device)
    for mine, theirs in zip(first.T, second.masked_fill(second == ERASED, -2).T, strict=True):
        counts += mine[:, None] == theirs
    return counts


def same_user(first: Tensor, second: Tensor) -> Tensor:
    """Whether rows of ``first [K, L]`` and ``second [N, L]`` follow one user, ``[K, N]``."""
    return agreements(first, second) >= max(2, first.shape[1] / 2)


def originals(rows: Tensor, merit: Tensor) -> Tensor:
    """Which of ``rows [K, L]`` have no copy of higher ``merit``."""
    rank = merit.argsort(stable=True).argsort()
    return ~(same_user(rows, rows) & (rank[:, None] < rank)).any(1)
