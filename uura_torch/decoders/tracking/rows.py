"""Named tuples of tensors that all have one row per class."""

from typing import TypeVar

import torch
from torch import Tensor

Rows = TypeVar("Rows", bound=tuple)


def select(rows: Rows, keep: Tensor) -> Rows:
    """The rows picked by a mask or an index."""
    return type(rows)(*(select(f, keep) if isinstance(f, tuple) else f[keep] for f in rows))


def join(first: Rows, second: Rows) -> Rows:
    """The rows of ``first``, then those of ``second``."""
    pairs = zip(first, second, strict=True)
    return type(first)(
        *(join(a, b) if isinstance(a, tuple) else torch.cat([a, b]) for a, b in pairs)
    )
