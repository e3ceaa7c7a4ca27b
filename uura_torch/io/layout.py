"""Bringing a stored signal into the order ``[L, n0, M]``."""

import re
from typing import Any

import torch
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.support.checks import as_tensor

_AXES = ("l", "n0", "m")


def _named(y: Tensor, axes: str, length: int) -> Tensor:
    names = [name.rstrip("0") for name in re.findall("n0|[a-wyz]", axes.lower())]
    known = [name.rstrip("0") for name in _AXES]
    if "n" not in names or len(set(names)) != len(names) or not set(names) <= set(known):
        raise InputError(f"--axes must order L, n0 and M, such as n0,M,L; got {axes!r}")
    if len(names) != y.ndim or y.shape[names.index("n")] != length:
        raise InputError(
            f"--axes {axes} does not fit y of shape {list(y.shape)} with n0 = {length}"
        )
    for name in known:
        if name not in names:
            y, names = y.unsqueeze(-1), [*names, name]
    return y.permute([names.index(name) for name in known])


def arrange(stored: Any, length: int, axes: str | None, num_slots: int | None) -> Tensor:
    """``stored`` as ``[L, n0, M]``; ``length`` is n0, and ``num_slots`` is L if known."""
    if isinstance(stored, list):
        cells = [
            as_tensor(f"sub-slot {number} of y", cell) for number, cell in enumerate(stored, 1)
        ]
        if len({cell.shape for cell in cells}) > 1 or cells[0].ndim != 2:
            raise InputError("the cells of y must be n0 x M matrices of one size")
        y = torch.stack(
            [cell.to(torch.promote_types(cells[0].dtype, cell.dtype)) for cell in cells]
        )
        if axes is None and y.shape[1] == length:
            return y
    else:
        y = as_tensor("y", stored)
    if axes is not None:
        return _named(y, axes, length)
    readings = {}
    if y.ndim == 3 and y.shape[1] == length:
        readings["L,n0,M"] = y
    if y.ndim == 3 and y.shape[0] == length and not isinstance(stored, list):
        readings["n0,M,L"] = y.permute(2, 0, 1)
    if y.ndim in (1, 2) and y.numel() and len(y) % length == 0:
        return y.reshape(len(y) // length, length, -1)
    if len(readings) > 1 and num_slots is not None:
        readings = {k: v for k, v in readings.items() if len(v) == num_slots} or readings
    if len(readings) == 1:
        return next(iter(readings.values()))
    shape = list(y.shape)
    if readings:
        raise InputError(
            f"y of shape {shape} can be read two ways; pass --axes {' or --axes '.join(readings)}"
        )
    if length in shape and y.ndim <= 3:
        raise InputError(
            f"y has shape {shape} with n0 = {length}; name its axes with --axes, such as L,M,n0"
        )
    raise InputError(
        f"y has shape {shape}, which does not match the codebook's n0 = {length} rows: expected "
        "L x n0 x M, n0 x M x L, or L·n0 samples by M channels"
    )
