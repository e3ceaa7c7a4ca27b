"""Recognising classes that follow no user of their own."""

import torch
from scipy import special
from torch import Tensor

from uura_torch.errors import StitchingWarning
from uura_torch.model.messages import ERASED

_CHANCE = 1e-4
# The nats of evidence at which a codeword was surely sent.
_CLEAR = 15.0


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


def parasites(rows: Tensor, hosts: Tensor, sizes: list[int]) -> Tensor:
    """Which of ``rows [K, L]`` lie on codewords of ``hosts [N, L]`` more often than a user would.

    Such a class lives on what the model fails to predict of a different user in each sub-slot.
    A row may be among the hosts itself. ``sizes`` are those of the codebooks.
    """
    shared = torch.zeros(len(rows), dtype=torch.int64, device=rows.device)
    others = agreements(rows, hosts) < (rows != ERASED).sum(1, True)
    for mine, theirs in zip(rows.T, hosts.T, strict=True):
        shared += ((mine[:, None] == theirs) & others).any(1) & (mine != ERASED)
    collision = min(len(hosts) / min(sizes), 1.0)
    tails = special.bdtrc(range(len(sizes)), len(sizes), collision)
    return shared > max(len(sizes) // 2, int((tails > _CHANCE).sum()))


def twin_notices(refused: Tensor, evidence: Tensor, rows: Tensor) -> tuple[StitchingWarning, ...]:
    """A warning if classes ``refused [N, L]`` as copies of ``rows [K, L]`` were users after all.

    Such a twin has clear ``evidence [N, L]`` on a codeword that no row holds.
    """
    near, host = same_user(refused, rows).nonzero().T
    refused, evidence = refused[near], evidence[near]
    own = (refused[:, None] != rows).all(1) & (refused != ERASED) & (evidence > _CLEAR)
    twin = own.any(1) & (rows[host] != ERASED).all(1)
    if not twin.any():
        return ()
    text = (
        f"{len(host[twin].unique())} message(s) seem to hide another that agrees with them in half "
        "of the sub-blocks or more, and is lost; if payloads share a header, scramble them"
    )
    return (StitchingWarning(text),)
