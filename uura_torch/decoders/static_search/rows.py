"""Named tuples of tensors that all have one row per chain."""

from typing import TypeVar

import torch
from torch import Tensor

from uura_torch.layers.state import map_tensors

Rows = TypeVar("Rows", bound=tuple)


def select(rows: Rows, keep: Tensor) -> Rows:
    """The rows picked by a mask or an index."""
    index = keep.nonzero()[:, 0] if keep.dtype == torch.bool else keep
    if keep.dtype == torch.bool and index.shape == keep.shape:
        return rows
    return map_tensors(lambda field: field.index_select(0, index), rows)


def join(*parts: Rows) -> Rows:
    """The rows of each part in turn."""
    return map_tensors(lambda *fields: torch.cat(fields), *parts)
