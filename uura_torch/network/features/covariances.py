"""The covariances across the antennas of snapshots and of sides, and how alike they are."""

from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.network import thresholds
from uura_torch.network.chain_sums import accumulated
from uura_torch.network.state import Gaussian
from uura_torch.network.window import Window


class Covariances(NamedTuple):
    """Each covariance is taken less its trace, so that a white one is zero."""

    own_anisotropy: Tensor
    """``[L, N]``: the norm of each snapshot's covariance."""
    anisotropy: Tensor
    """``[2, L, N]``: the norm of the sum of those over the side of a head, and of a tail."""
    of_sides: Tensor
    """``[L - 1, N, N]``: the cosine between the sum over any head's side and any tail's."""
    of_side_and_snapshot: tuple[Tensor, Tensor]
    """``[L - 1, N, N]`` twice: the cosine between a head's side and a tail's own snapshot, and
    between a head's own snapshot and a tail's side."""


def _of_snapshots(window: Window, snapshots: Gaussian, energy: Tensor) -> Tensor:
    """``[L, N, M·M]``. Real plus imaginary part keeps Hermitian matrices' inner products."""
    signal_share = (1 - snapshots.variance / energy).clamp(min=0.05)
    count = min(snapshots.mean.shape[-1], thresholds.MOST_DIRECTIONS)
    weights = (signal_share / (energy + energy[..., :1] / 8) / count).sqrt()
    rows = snapshots.mean * weights[..., None]
    if rows.shape[-1] > count:
        rows = rows @ window.directions
    real, imag = rows.real, rows.imag
    outer = torch.cat([real + imag, imag - real], 2).mT @ torch.cat([real, imag], 2)
    diagonal = outer.diagonal(dim1=2, dim2=3)
    diagonal.sub_(diagonal.mean(-1, True))
    return outer.flatten(2)


def _norm(x: Tensor) -> Tensor:
    if x.requires_grad:
        return (x.square().sum(-1) + 1e-24).sqrt()
    return torch.linalg.vector_norm(x, dim=-1).clamp(min=1e-12)


def compare_covariances(
    window: Window, snapshots: Gaussian, energy: Tensor, neighbours: Tensor
) -> Covariances:
    """Those of the ``snapshots [L, N, D, ...]``, whose energy on one antenna is ``[L, N, D]``.

    ``neighbours [2, L, H]`` links the first H nodes. Any other is a side by itself, so only the
    first H rows and columns of each comparison are worked out anew.
    """
    own, held = _of_snapshots(window, snapshots, energy), neighbours.shape[2]
    sums = accumulated(own[:, :held].expand(2, -1, -1, -1), neighbours)
    heads, tails, own_norm = sums[0, :-1], sums[1, 1:].mT, _norm(own)
    norms = torch.cat([_norm(sums), own_norm[:, held:].expand(2, -1, -1)], 2)

    plain = own[:-1] @ own[1:].mT
    from_head = torch.cat([heads @ own[1:].mT, plain[:, held:]], 1)
    from_tail = torch.cat([own[:-1] @ tails, plain[..., held:]], 2)
    of_held = torch.cat([heads @ tails, from_head[:, :held, held:]], 2)
    whole = torch.cat([of_held, from_tail[:, held:]], 1)

    def cosines(products: Tensor, of_heads: Tensor, of_tails: Tensor) -> Tensor:
        return products / (of_heads[:-1, :, None] * of_tails[1:, None])

    one_sided = cosines(from_head, norms[0], own_norm), cosines(from_tail, own_norm, norms[1])
    return Covariances(own_norm, norms, cosines(whole, *norms), one_sided)
