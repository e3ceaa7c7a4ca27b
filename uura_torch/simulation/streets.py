"""Street canyons: each user has a few paths, and all users share a few directions of arrival.

The proportions follow a ray-traced city centre at 3.5 GHz. There the first path has four fifths of
a typical user's power, nine users in ten are nearly of rank 1 across the array, and 50 users
together span about six dimensions.
"""

import math

import torch
from torch import Tensor

from uura_torch.simulation.draws import steering, uniform
from uura_torch.simulation.panel import as_panel
from uura_torch.simulation.paths import Paths
from uura_torch.simulation.sampling import Sampling, largest_doppler_hz
from uura_torch.simulation.scenario import Scenario

_PATHS = 6
_FEWEST_OPENINGS, _MOST_OPENINGS = 4, 12
_OTHER_OPENING = 0.12
"""The chance that a later path comes through another opening than the user's first."""
_USER_SPREAD, _PATH_SPREAD = 0.3, 0.05
"""Around an opening and around a user's direction, as shares of ``angular_spread_deg``."""
_DEEPEST = math.radians(20)
_CROSS_POLAR = 10 ** (-18 / 20)
_SHORT_DELAYS = 0.3


def draw_streets(scenario: Scenario, generator: torch.Generator) -> Paths:
    """Paths of unit power, through 4 to 12 openings of which a few serve most users."""
    shape = scenario.num_active, _PATHS

    def normal(*sizes: int) -> Tensor:
        return torch.randn(*sizes, dtype=torch.float64, generator=generator)

    count = int(torch.randint(_FEWEST_OPENINGS, _MOST_OPENINGS + 1, (), generator=generator))
    azimuth = (2 * uniform(generator, count) - 1) * math.radians(scenario.sector_deg)
    openings = torch.stack([azimuth, -_DEEPEST * uniform(generator, count) ** 2])
    used = torch.multinomial(normal(count).exp(), math.prod(shape), True, generator=generator)
    used = used.view(shape)
    used = used.where(uniform(generator, *shape) < _OTHER_OPENING, used[:, :1])
    jitter = _USER_SPREAD * normal(2, shape[0], 1) * uniform(generator, shape[0], 1)
    jitter = jitter + _PATH_SPREAD * normal(2, *shape)
    azimuth, elevation = openings[:, used] + math.radians(scenario.angular_spread_deg) * jitter
    if scenario.panel is None:
        response = steering(azimuth, scenario.num_antennas)
    else:
        panel = as_panel(scenario.panel)
        response = panel.response(azimuth, elevation)
        if panel.polarisations == 2:
            crossed = _CROSS_POLAR * torch.complex(normal(*shape, 1), normal(*shape, 1)) / 2**0.5
            response = torch.cat([response * (1 + crossed), response * (1 - crossed)], -1)
            response = response / (1 + crossed.abs().square()).sqrt()

    power = (0.7 * uniform(generator, shape[0], 1) ** 2) ** torch.arange(_PATHS)
    phases = 2 * math.pi * uniform(generator, *shape)
    amplitudes = torch.polar((power / power.sum(1, True)).sqrt(), phases)
    spread = _SHORT_DELAYS * scenario.delay_spread_s * normal(shape[0], 1).exp()
    delays = -(1 - uniform(generator, *shape)).log() * spread * (torch.arange(_PATHS) > 0)
    doppler = largest_doppler_hz(scenario.speed_kmh or 0, scenario.carrier_hz)
    shifts = doppler * (2 * math.pi * uniform(generator, *shape)).cos()

    def at(sampling: Sampling) -> Tensor:
        turning = amplitudes * sampling.doppler_turns(shifts)
        return torch.einsum("ltkp,kpm->ltpkm", turning, response)

    return Paths(at, delays.T)
