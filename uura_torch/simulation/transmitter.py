"""The paper's signal model, Yₗ = Σₖ √(pₗ γₖ) c_{i(k,l)} hₖₗᵀ + Wₗ, collisions included."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from uura_torch.checks import (
    as_integers,
    as_number,
    as_real,
    as_slot_power,
    as_tensor,
    check_slot_power,
)
from uura_torch.codebook import Codebook, as_codebook
from uura_torch.errors import InputError
from uura_torch.grid import ResourceGrid
from uura_torch.messages import bits_to_indices
from uura_torch.simulation.channels import draw_channels
from uura_torch.simulation.draws import complex_normal
from uura_torch.simulation.impairments import draw_disturbance, quantise, with_clock_errors
from uura_torch.simulation.power import draw_gains
from uura_torch.simulation.scenario import Scenario


@dataclass(frozen=True)
class SimulatedFrame:
    """What the receiver gets (the first four fields and the grid) and the truth behind it."""

    y: Tensor
    codebook: Codebook
    noise_var: float
    slot_power: Tensor
    true_indices: Tensor
    """``[K, L]``."""
    gains: Tensor
    """``[K]``, at relative power 1."""
    channels: Tensor
    """``[L, K, M]``, or ``[L, n0, K, M]`` on a grid; clock errors included."""
    grid: ResourceGrid | None = None

    def true_gamma(self) -> Tensor:
        """The activity vector of each sub-slot, ``[L, 2^J]``; colliding gains add."""
        gamma = self.gains.new_zeros(len(self.y), self.codebook.size)
        return gamma.scatter_add(1, self.true_indices.T, self.slot_power[:, None] * self.gains)


def transmit(
    indices: Any,
    gains: Any,
    channels: Any,
    codebook: Any,
    noise_var: float,
    generator: torch.Generator,
    slot_power: Any = None,
) -> Tensor:
    """Send ``indices [K, L]`` at ``gains [K]`` over ``channels``; returns y.

    The channels are ``[L, K, M]``, or ``[L, n0, K, M]`` if they vary within a sub-slot.
    """
    codebook = as_codebook(codebook)
    indices, gains = as_integers("indices", indices), as_real("gains", gains)
    channels = as_tensor("channels", channels).to(torch.complex128)
    if indices.ndim != 2 or ((indices < 0) | (indices >= codebook.size)).any():
        raise InputError(f"indices must have shape [K, L] and lie in 0..{codebook.size - 1}")
    num_active, num_slots = indices.shape
    if gains.shape != (num_active,) or (gains < 0).any():
        raise InputError(f"gains must be {num_active} non-negative numbers, one per user")
    _check_channels(channels, num_slots, codebook.length, num_active)
    power = as_slot_power([1.0] * num_slots if slot_power is None else slot_power)
    check_slot_power(power, num_slots)
    signal = _superpose(indices, power[:, None] * gains, channels, codebook)
    noise_std = math.sqrt(as_number("noise_var", noise_var, 0))
    return signal + noise_std * complex_normal(generator, *signal.shape)


def _check_channels(
    channels: Tensor, num_slots: int, length: int, num_active: int, num_antennas: int | None = None
) -> None:
    fits = channels.shape[:-1] in ((num_slots, num_active), (num_slots, length, num_active))
    if not fits or num_antennas not in (None, channels.shape[-1]):
        ends = f"{num_active}, {num_antennas or 'M'}"
        raise InputError(
            f"channels must have shape [L, K, M] = [{num_slots}, {ends}] or [L, n0, K, M] = "
            f"[{num_slots}, {length}, {ends}], got {list(channels.shape)}"
        )


def _superpose(indices: Tensor, power: Tensor, channels: Tensor, codebook: Codebook) -> Tensor:
    """The noise-free signal of users whose received power is ``power [L, K]``."""
    amplitude = (power * codebook.energy[indices.T]).sqrt()
    words = codebook.columns(indices.T)
    if channels.ndim == 3:
        return words @ (amplitude.unsqueeze(-1) * channels)
    return ((words * amplitude.unsqueeze(1)).unsqueeze(-2) @ channels).squeeze(-2)


def draw_indices(scenario: Scenario, generator: torch.Generator) -> Tensor:
    """Uniformly random messages as indices ``[K, L]``, tree-coded if the scenario says so."""
    bits = torch.randint(2, (scenario.num_active, scenario.payload_bits), generator=generator)
    code = scenario.tree_code()
    return bits_to_indices(bits, scenario.num_bits) if code is None else code.encode(bits)


def simulate(
    scenario: Scenario, generator: torch.Generator, channels: Any = None
) -> SimulatedFrame:
    """Draw one frame. ``channels``, ``[L, K, M]`` or ``[L, n0, K, M]``, replaces the fading."""
    if not isinstance(generator, torch.Generator):
        raise InputError("simulate needs a torch.Generator, e.g. torch.Generator().manual_seed(0)")
    gains = draw_gains(scenario, generator)
    indices = draw_indices(scenario, generator)
    if channels is None:
        channels = draw_channels(scenario, generator)
    channels = as_tensor("channels", channels).to(torch.complex128)
    codebook, power = scenario.make_codebook(), scenario.relative_power
    _check_channels(channels, len(power), codebook.length, len(gains), scenario.num_antennas)
    if channels.ndim == 4 and scenario.grid is None:
        raise InputError("channels of shape [L, n0, K, M] need the scenario's grid, such as 12x8")
    channels = with_clock_errors(channels, scenario, generator)
    y = _superpose(indices, power[:, None] * gains, channels, codebook)
    y = y + draw_disturbance(scenario, generator)
    if scenario.converter_bits is not None:
        y = quantise(y, scenario.converter_bits)
    stated = scenario.noise_var * 10 ** (scenario.noise_error_db / 10)
    return SimulatedFrame(
        y, codebook, stated, power, indices, gains, channels, scenario.resource_grid
    )
