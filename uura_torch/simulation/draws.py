"""Random numbers and array responses that the channel models share."""

import math

import torch
from torch import Tensor

from uura_torch.simulation.scenario import Scenario

_RAY_ENTRIES = 2**22
_SUBARRAY = 256


def complex_normal(generator: torch.Generator, *shape: int) -> Tensor:
    """Independent CN(0, 1) entries."""
    return torch.view_as_complex(torch.randn(*shape, 2, generator=generator).double()) * 0.5**0.5


def uniform(generator: torch.Generator, *shape: int) -> Tensor:
    """Independent entries, uniform in [0, 1)."""
    return torch.rand(*shape, dtype=torch.float64, generator=generator)


def gauss_markov(generator: torch.Generator, rho: float | Tensor, *shape: int) -> Tensor:
    """hₗ = ρ hₗ₋₁ + √(1 - ρ²) wₗ along the first axis, with CN(0, 1) entries; ρ broadcasts."""
    fading = complex_normal(generator, *shape)
    steps = torch.as_tensor(rho, dtype=torch.float64).expand(shape)
    for slot in range(1, len(fading)):
        fading[slot] = steps[slot] * fading[slot - 1] + (1 - steps[slot] ** 2).sqrt() * fading[slot]
    return fading


def directions(scenario: Scenario, generator: torch.Generator) -> Tensor:
    """Each user's angle from the array's broadside, in radians, ``[K]``."""
    return (2 * uniform(generator, scenario.num_active) - 1) * math.radians(scenario.sector_deg)


def steering(angles: Tensor, num_antennas: int) -> Tensor:
    """Response of a half-wavelength linear array: radians ``[...]`` to ``[..., M]``."""
    return torch.exp(1j * math.pi * angles.sin().unsqueeze(-1) * torch.arange(num_antennas))


def _summed(amplitudes: Tensor, angles: Tensor, num_antennas: int) -> Tensor:
    response = steering(angles, min(num_antennas, _SUBARRAY))
    if num_antennas <= _SUBARRAY:
        return torch.einsum("...kr,krm->...km", amplitudes, response)
    # A long array repeats one subarray's response with a phase, which spares most exponentials.
    starts = torch.arange(0, num_antennas, _SUBARRAY)[:, None]
    turned = amplitudes.unsqueeze(-2) * torch.exp(1j * math.pi * angles.sin()[:, None] * starts)
    return torch.einsum("...ksr,krm->...ksm", turned, response).flatten(-2)[..., :num_antennas]


def sum_of_rays(amplitudes: Tensor, angles: Tensor, num_antennas: int) -> Tensor:
    """From rays ``[..., K, R]`` at ``angles [K, R]`` to channels ``[..., K, M]``."""
    size = max(1, _RAY_ENTRIES // (angles.shape[1] * num_antennas))
    parts = zip(amplitudes.split(size, -2), angles.split(size), strict=True)
    return torch.cat([_summed(own, at, num_antennas) for own, at in parts], -2)
