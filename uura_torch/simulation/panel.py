"""A base station's panel of antennas."""

import math
import re
from typing import Any, NamedTuple

import torch
from torch import Tensor

from uura_torch.errors import InputError


class Panel(NamedTuple):
    """Half-wavelength spacing. The row changes fastest, then the column, then the polarisation."""

    rows: int
    columns: int
    polarisations: int

    @property
    def size(self) -> int:
        """M, the number of antennas."""
        return math.prod(self)

    def response(self, azimuth: Tensor, elevation: Tensor) -> Tensor:
        """The phases at one polarisation: radians ``[...]`` to ``[..., rows·columns]``."""
        across = (azimuth.sin() * elevation.cos())[..., None] * torch.arange(self.columns)
        upward = elevation.sin()[..., None] * torch.arange(self.rows)
        return torch.exp(1j * math.pi * (across[..., None] + upward[..., None, :])).flatten(-2)

    def __str__(self) -> str:
        return "x".join(map(str, self))


def as_panel(text: Any) -> Panel:
    """The panel that text such as ``4x4x2`` describes."""
    sides = isinstance(text, str) and re.fullmatch(
        r"\s*([1-9]\d{0,5})\s*[xX×]\s*([1-9]\d{0,5})\s*[xX×]\s*([12])\s*", text
    )
    if not sides:
        raise InputError(
            f"panel must be rows x columns x polarisations (1 or 2), such as 4x4x2; got {text!r}"
        )
    return Panel(*map(int, sides.groups()))
