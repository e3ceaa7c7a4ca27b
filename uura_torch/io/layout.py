"""Bringing a stored signal into the order ``[L, n0, M]``."""

import re
from typing import Any

import numpy as np
import torch
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.support.checks import as_tensor


def _letters(axes: str) -> list[str]:
    return [name.rstrip("0") for name in re.findall("n0|[a-wyz]", axes.lower())]


def _named(y: Tensor, axes: str, length: int) -> Tensor:
    names, known = _letters(axes), _letters("L,n0,M")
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


def split_frames(stored: Any, length: int, axes: str | None) -> tuple[list[Any], str | None]:
    """The frames of a signal with an axis B, or of a cell array of frames, and their own axes."""
    if isinstance(stored, list):
        return (stored if all(cell.ndim == 3 for cell in stored) else [stored]), axes
    if axes is None and stored.ndim == 4:
        readings = [
            a for a in ("B,L,n0,M", "n0,M,L,B") if stored.shape[_letters(a).index("n")] == length
        ]
        if len(readings) != 1:
            raise InputError(
                f"y of shape {list(stored.shape)} holds several frames with n0 = {length}; name "
                "its axes with --axes, such as B,L,n0,M or n0,M,L,B"
            )
        axes = readings[0]
    if axes is None or "b" not in (names := _letters(axes)):
        return [stored], axes
    if len(names) != stored.ndim or stored.size == 0:
        raise InputError(f"--axes {axes} does not fit y of shape {list(stored.shape)}")
    frames = list(np.moveaxis(stored, names.index("b"), 0))
    return frames, ",".join(name for name in names if name != "b")


def split_sub_slots(stored: Any, lengths: list[int]) -> list[Tensor]:
    """One ``[n0, M]`` for each length, from cells or from all sub-slots' rows in one matrix."""
    if isinstance(stored, list):
        return [as_tensor(f"sub-slot {n} of y", cell) for n, cell in enumerate(stored, 1)]
    y = as_tensor("y", stored)
    y = y.flatten(0, 1) if y.ndim == 3 and set(lengths) == {y.shape[1]} else y
    if y.ndim != 2 or len(y) != sum(lengths):
        raise InputError(
            f"y has shape {list(y.shape)}, but sub-slots of {lengths} rows need {sum(lengths)} x M"
        )
    return list(y.split(lengths))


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
