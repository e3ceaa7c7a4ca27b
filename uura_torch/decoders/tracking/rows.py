"""Named tuples of tensors that all have one row per class."""

from typing import TypeVar

import torch
from torch import Tensor

Rows = TypeVar("Rows", bound=tuple)


def select(rows: Rows, keep: Tensor) -> Rows:
    """The rows picked by a mask or an index."""
    return type(rows)(*(select(f, keep) if isinstance(f, tuple) else f[keep] for f in rows))


def join(*parts: Rows) -> Rows:
    """The rows of each part in turn."""
    fields = zip(*parts, strict=True)
    return type(parts[0])(*(join(*f) if isinstance(f[0], tuple) else torch.cat(f) for f in fields))


def stack(columns: list[Rows]) -> Rows:
    """L tuples of K rows as one of K·L rows, with the L rows of each class together."""
    fields = zip(*columns, strict=True)
    return type(columns[0])(*(torch.stack(field, 1).flatten(0, 1) for field in fields))
