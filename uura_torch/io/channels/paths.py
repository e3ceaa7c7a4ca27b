"""A file's paths with their delays and Doppler shifts, which can go onto any grid."""

import math
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.io.channels.axes import arranged
from uura_torch.io.channels.variables import Stored

_LONGEST_S = 0.1
_WITHOUT = "MFLNC", "MFNC", "LC", "C", "DKMFLNC"
"""The axes that an array of delays may lack, the likeliest first."""


class StoredPaths(NamedTuple):
    """Each field has the users first."""

    gains: Tensor
    """``[users, versions, L, M, P]``."""
    delays_s: Tensor
    """``[users, P]``, after each user's first path, as under timing advance."""
    doppler_hz: Tensor
    """``[users, P]``; zero if the gains have time steps of their own."""

    def part(self, rows: Tensor | slice) -> "StoredPaths":
        """Some of the users."""
        return StoredPaths(*(field[rows] for field in self))


def _shape_in(stored: Stored, order: str) -> list[int]:
    """The channels' shape, with a 1 for each last axis of ``order`` that the file has dropped."""
    return [*stored.values.shape, *[1] * (len(order) - stored.values.ndim)]


def _by_path(values: Tensor, order: str, shape: list[int]) -> Tensor | None:
    """``[users, P]`` from an array that has the channels' axes, or all but some of them.

    All users may share one row. It may also list more paths than the channels were cut to.
    """
    lengths = [n for n in values.shape if n != 1]
    users, paths = (
        math.prod(n for x, n in zip(order, shape, strict=True) if x in own) for own in ("DK", "P")
    )
    for is_cut, dropped, step in product((False, True), _WITHOUT, (1, -1)):
        axes = zip(order, shape, strict=True)
        kept = [(x, n) for x, n in axes if x not in dropped and (n != 1 or (x == "P" and is_cut))]
        kept = kept[::step]
        if len(kept) == len(lengths) and all(
            own == n or (is_cut and x == "P" and own > n)
            for (x, n), own in zip(kept, lengths, strict=True)
        ):
            found = arranged(values.reshape(lengths), "".join(x for x, _ in kept))
            return found[:, 0, 0, 0, 0, :paths].real.expand(users, -1)
    return None


def fit_delays(stored: Stored, order: str) -> bool:
    """Whether the file has a delay for each path, if its channels' axes are in this ``order``."""
    shape = _shape_in(stored, order)
    return stored.delays is not None and _by_path(stored.delays, order, shape) is not None


def stored_paths(stored: Stored, order: str, gains: Tensor) -> StoredPaths | None:
    """``gains`` are the :func:`arranged` channels. None if the file does not describe paths."""
    if "P" not in order or "N" in order or stored.delays is None:
        return None
    shape = _shape_in(stored, order)
    delays, doppler = (
        None if x is None else _by_path(x, order, shape) for x in (stored.delays, stored.doppler)
    )
    if delays is None or (doppler is None and stored.doppler is not None):
        raise InputError(
            f"have shape {shape}, but the delays or Doppler shifts beside them are not one for "
            "each path, of each user or of all"
        )
    used = gains.flatten(1, -2).any(1)
    delays = (delays - delays.where(used, torch.inf).amin(1, True)).where(used, 0)
    if delays.max() > _LONGEST_S:
        raise InputError(f"have delays of up to {delays.max():.3g}, which must be in seconds")
    still = doppler is None or gains.shape[2] > 1
    return StoredPaths(
        gains[:, :, :, 0], delays, 0 * delays if doppler is None or still else doppler
    )
