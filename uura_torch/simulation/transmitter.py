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
from uura_torch.messages import bits_to_indices
from uura_torch.simulation.channels import complex_normal, draw_channels
from uura_torch.simulation.power import draw_gains
from uura_torch.simulation.scenario import Scenario


@dataclass(frozen=True)
class SimulatedFrame:
    """What the receiver gets (the first four fields) and the truth behind it."""

    y: Tensor
    codebook: Codebook
    noise_var: float
    slot_power: Tensor
    true_indices: Tensor
    """``[K, L]``."""
    gains: Tensor
    """``[K]``, at relative power 1."""
    channels: Tensor
    """``[L, K, M]``."""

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
    """Send ``indices [K, L]`` at ``gains [K]`` over ``channels [L, K, M]``; returns y."""
    codebook = as_codebook(codebook)
    indices, gains = as_integers("indices", indices), as_real("gains", gains)
    channels = as_tensor("channels", channels).to(torch.complex128)
    if indices.ndim != 2 or ((indices < 0) | (indices >= codebook.size)).any():
        raise InputError(f"indices must have shape [K, L] and lie in 0..{codebook.size - 1}")
    num_active, num_slots = indices.shape
    if gains.shape != (num_active,) or (gains < 0).any():
        raise InputError(f"gains must be {num_active} non-negative numbers, one per user")
    if channels.ndim != 3 or channels.shape[:2] != (num_slots, num_active):
        raise InputError(
            f"channels must have shape [L, K, M] = [{num_slots}, {num_active}, M], "
            f"got {list(channels.shape)}"
        )
    power = as_slot_power([1.0] * num_slots if slot_power is None else slot_power)
    check_slot_power(power, num_slots)
    amplitude = (power[:, None] * gains * codebook.energy[indices.T]).sqrt()
    signal = codebook.columns(indices.T) @ (amplitude.unsqueeze(-1) * channels)
    noise_std = math.sqrt(as_number("noise_var", noise_var, 0))
    return signal + noise_std * complex_normal(generator, *signal.shape)


def draw_indices(scenario: Scenario, generator: torch.Generator) -> Tensor:
    """Uniformly random messages as indices ``[K, L]``, tree-coded if the scenario says so."""
    bits = torch.randint(2, (scenario.num_active, scenario.payload_bits), generator=generator)
    code = scenario.tree_code()
    return bits_to_indices(bits, scenario.num_bits) if code is None else code.encode(bits)


def simulate(
    scenario: Scenario, generator: torch.Generator, channels: Any = None
) -> SimulatedFrame:
    """Draw one frame. ``channels``, ``[L, K, M]``, replaces the scenario's fading model."""
    if not isinstance(generator, torch.Generator):
        raise InputError("simulate needs a torch.Generator, e.g. torch.Generator().manual_seed(0)")
    gains = draw_gains(scenario, generator)
    indices = draw_indices(scenario, generator)
    if channels is None:
        channels = draw_channels(scenario, generator)
    channels = as_tensor("channels", channels).to(torch.complex128)
    shape = [scenario.num_slots, scenario.num_active, scenario.num_antennas]
    if list(channels.shape) != shape:
        raise InputError(
            f"channels must have shape [L, K, M] = {shape}, got {list(channels.shape)}"
        )
    codebook, power = scenario.make_codebook(), scenario.relative_power
    y = transmit(indices, gains, channels, codebook, scenario.noise_var, generator, power)
    return SimulatedFrame(y, codebook, scenario.noise_var, power, indices, gains, channels)
