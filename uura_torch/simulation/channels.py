"""Small-scale fading. Every model returns ``[L, K, M]`` with unit mean power per entry."""

import math

import torch
from scipy import constants, special
from torch import Tensor

from uura_torch.simulation.scenario import Scenario
from uura_torch.simulation.tr38901 import draw_tr38901

_NUM_RAYS = 100


def complex_normal(generator: torch.Generator, *shape: int) -> Tensor:
    """Independent CN(0, 1) entries."""
    return torch.view_as_complex(torch.randn(*shape, 2, generator=generator).double()) * 0.5**0.5


def doppler_per_slot(speed_kmh: float, carrier_hz: float, slot_duration_s: float) -> float:
    """The largest phase, in radians, that a path turns from one sub-slot to the next."""
    return 2 * math.pi * speed_kmh / 3.6 * carrier_hz / constants.c * slot_duration_s


def correlation_from_speed(speed_kmh: float, carrier_hz: float, slot_duration_s: float) -> float:
    """Clarke's model: ρ = J₀(2π f_D T)."""
    return float(special.j0(doppler_per_slot(speed_kmh, carrier_hz, slot_duration_s)))


def steering(angles: Tensor, num_antennas: int) -> Tensor:
    """Response of a half-wavelength linear array: radians ``[...]`` to ``[..., M]``."""
    return torch.exp(1j * math.pi * angles.sin().unsqueeze(-1) * torch.arange(num_antennas))


def draw_channels(scenario: Scenario, generator: torch.Generator) -> Tensor:
    """One frame of the scenario's fading."""
    if scenario.num_active == 0:
        return complex_normal(generator, scenario.num_slots, 0, scenario.num_antennas)
    if scenario.channel in ("uma", "umi"):
        return draw_tr38901(scenario, generator)
    if scenario.channel == "ula":
        return _ula(scenario, generator)
    scattered = _gauss_markov(scenario, scenario.num_antennas, generator)
    return (
        _add_line_of_sight(scenario, scattered, generator)
        if scenario.channel == "rician"
        else scattered
    )


def _gauss_markov(scenario: Scenario, width: int, generator: torch.Generator) -> Tensor:
    """hₗ = ρ hₗ₋₁ + √(1 - ρ²) wₗ for ``width`` independent entries per user."""
    rho = scenario.rho or 0.0
    if scenario.speed_kmh is not None:
        rho = correlation_from_speed(
            scenario.speed_kmh, scenario.carrier_hz, scenario.slot_duration_s
        )
    fading = complex_normal(generator, scenario.num_slots, scenario.num_active, width)
    for slot in range(1, scenario.num_slots):
        fading[slot] = rho * fading[slot - 1] + math.sqrt(1 - rho**2) * fading[slot]
    return fading


def _directions(scenario: Scenario, generator: torch.Generator) -> Tensor:
    uniform = torch.rand(scenario.num_active, dtype=torch.float64, generator=generator)
    return (2 * uniform - 1) * math.radians(scenario.sector_deg)


def _ula(scenario: Scenario, generator: torch.Generator) -> Tensor:
    """Fading rays at the quantiles of a Gaussian angular profile around each user's direction."""
    quantiles = (torch.arange(_NUM_RAYS, dtype=torch.float64) + 0.5) / _NUM_RAYS
    offsets = torch.special.ndtri(quantiles) * math.radians(scenario.angular_spread_deg)
    rays = steering(_directions(scenario, generator)[:, None] + offsets, scenario.num_antennas)
    amplitudes = _gauss_markov(scenario, _NUM_RAYS, generator) / math.sqrt(_NUM_RAYS)
    return torch.einsum("lkr,krm->lkm", amplitudes, rays)


def _add_line_of_sight(scenario: Scenario, scattered: Tensor, generator: torch.Generator) -> Tensor:
    """Each user's direct path turns at its own Doppler, set by a random heading."""
    turns = torch.rand(2, scenario.num_active, dtype=torch.float64, generator=generator)
    start, heading = 2 * math.pi * turns
    doppler = doppler_per_slot(
        scenario.speed_kmh or 0, scenario.carrier_hz, scenario.slot_duration_s
    )
    phase = start + doppler * heading.cos() * torch.arange(scenario.num_slots)[:, None]
    response = steering(_directions(scenario, generator), scenario.num_antennas)
    factor = 10 ** (scenario.rician_k_db / 10)
    direct = math.sqrt(factor) * torch.exp(1j * phase).unsqueeze(-1) * response
    return (direct + scattered) / math.sqrt(factor + 1)
