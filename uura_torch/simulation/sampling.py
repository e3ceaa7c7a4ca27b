"""When and at which frequencies a frame samples its channels.

Channels are drawn as ``[L, T, F, K, M]`` for T symbols and F subcarriers. Flat fading is the
case T = F = 1.
"""

import math
from typing import NamedTuple

import torch
from scipy import constants
from torch import Tensor

from uura_torch.simulation.scenario import Scenario


class Sampling(NamedTuple):
    """The resource elements of a frame."""

    ticks: Tensor
    """``[L, T]``: each symbol's time, in units of ``tick_s``."""
    tick_s: float
    frequencies_hz: Tensor
    """``[F]``, from the carrier."""

    @classmethod
    def of(cls, scenario: Scenario) -> "Sampling":
        """On a grid, the sub-slots follow each other after ``gap_symbols`` idle symbols."""
        slots, grid = torch.arange(scenario.num_slots)[:, None], scenario.resource_grid
        if grid is None:
            return cls(slots, scenario.slot_duration_s, torch.zeros(1, dtype=torch.float64))
        spacing = grid.subcarrier_spacing_hz
        ticks = slots * (grid.num_symbols + scenario.gap_symbols) + torch.arange(grid.num_symbols)
        subcarriers = torch.arange(grid.num_subcarriers).double() - grid.num_subcarriers // 2
        return cls(ticks, (1 + scenario.prefix_share) / spacing, subcarriers * spacing)

    def doppler_turns(self, shifts_hz: Tensor) -> Tensor:
        """exp(2πi·shift·t): ``[...]`` to ``[L, T, ...]``."""
        times = (self.ticks.double() * self.tick_s).view(*self.ticks.shape, *[1] * shifts_hz.ndim)
        return torch.exp(2j * math.pi * times * shifts_hz)

    def delay_turns(self, delays_s: Tensor) -> Tensor:
        """exp(-2πi·delay·f): ``[...]`` to ``[F, ...]``."""
        frequencies = self.frequencies_hz.view(-1, *[1] * delays_s.ndim)
        return torch.exp(-2j * math.pi * frequencies * delays_s)


def largest_doppler_hz(speed_kmh: float, carrier_hz: float) -> float:
    """f_D, the shift of a path that the user moves straight along."""
    return speed_kmh / 3.6 * carrier_hz / constants.c
