"""The OFDM resource grid that one sub-slot occupies."""

import re
from dataclasses import dataclass
from typing import Any

from uura_torch.errors import InputError
from uura_torch.support import limits
from uura_torch.support.checks import as_count, as_positive


@dataclass(frozen=True)
class ResourceGrid:
    """Row n of a sub-slot is symbol ``n // num_subcarriers``, subcarrier ``n % num_subcarriers``.

    A receiver uses the shape alone. The spacing gives the sample rate of a waveform, and the
    meaning of a simulated delay or speed.
    """

    num_subcarriers: int
    num_symbols: int
    subcarrier_spacing_hz: float = 30e3

    def __post_init__(self) -> None:
        for name in ("num_subcarriers", "num_symbols"):
            count = as_count(name, getattr(self, name), 1, limits.MAX_LENGTH)
            object.__setattr__(self, name, count)
        spacing = as_positive("subcarrier_spacing_hz", self.subcarrier_spacing_hz)
        object.__setattr__(self, "subcarrier_spacing_hz", spacing)

    @property
    def size(self) -> int:
        """n0, the number of resource elements."""
        return self.num_subcarriers * self.num_symbols

    def __str__(self) -> str:
        return f"{self.num_subcarriers}x{self.num_symbols}"


def as_grid(grid: Any, length: int | None = None) -> ResourceGrid:
    """A grid, or text such as ``12x8``. It must have ``length`` elements, if that is given."""
    if not isinstance(grid, ResourceGrid):
        shape = isinstance(grid, str) and re.fullmatch(r"\s*(\d{1,9})\s*[xX×]\s*(\d{1,9})\s*", grid)
        if not shape:
            raise InputError(
                f"grid must be a ResourceGrid or subcarriers x symbols, such as 12x8; got {grid!r}"
            )
        grid = ResourceGrid(int(shape[1]), int(shape[2]))
    if length is not None and grid.size != length:
        raise InputError(
            f"the grid {grid} has {grid.size} elements, but the codewords have n0 = {length}"
        )
    return grid
