"""A cheap geometric channel: clusters of rays, each with a delay, an angle and a Doppler shift."""

import math

import torch
from torch import Tensor

from uura_torch.simulation.draws import complex_normal, directions, steering, uniform
from uura_torch.simulation.panel import Panel, as_panel
from uura_torch.simulation.paths import Paths
from uura_torch.simulation.sampling import Sampling, largest_doppler_hz
from uura_torch.simulation.scenario import Scenario

_CLUSTERS = 12
_RAYS = 4
# These follow the urban macro-cell of 3GPP TR 38.901 in order of magnitude only.
_DELAY_SCALING = 2.3
_CLUSTER_SHADOWING_DB = 3.0
_USER_SPREAD_DB = 3.0
_RAY_SPREAD_AT_ARRAY = 0.2
_RAY_SPREAD_AT_USER = math.radians(15)
_ELEVATION_SPREAD = math.radians(3)
_DEEPEST_USER = math.radians(15)
_CROSS_POLAR = 10 ** (-8 / 20)


def _at_panel(panel: Panel, azimuth: Tensor, generator: torch.Generator) -> Tensor:
    """The response ``[K, C, R, M]`` to rays from ``azimuth [K, C, R]``, of unit mean power."""
    count = len(azimuth)
    by_cluster = torch.randn(count, _CLUSTERS, 1, dtype=torch.float64, generator=generator)
    elevation = _ELEVATION_SPREAD * by_cluster - _DEEPEST_USER * uniform(generator, count, 1, 1)
    phases = panel.response(azimuth, elevation)
    if panel.polarisations == 1:
        return phases
    # Each ray is vertical with a weaker horizontal part, and the antennas are slanted by ±45°.
    crossed = _CROSS_POLAR * torch.exp(2j * math.pi * uniform(generator, *azimuth.shape, 1))
    return torch.cat([phases * (1 + crossed), phases * (1 - crossed)], -1) / math.hypot(
        1, _CROSS_POLAR
    )


def draw_delay_doppler(scenario: Scenario, generator: torch.Generator) -> Paths:
    """Paths of unit mean power over drops."""
    clusters = scenario.num_active, _CLUSTERS, 1
    rays = scenario.num_active, _CLUSTERS, _RAYS

    def normal(*shape: int) -> Tensor:
        return torch.randn(*shape, dtype=torch.float64, generator=generator)

    def user_spread(median: float) -> Tensor:
        return median * 10 ** (normal(scenario.num_active, 1, 1) * _USER_SPREAD_DB / 10)

    lateness = -(1 - uniform(generator, *clusters)).log() * _DELAY_SCALING
    lateness = lateness - lateness.amin(1, keepdim=True)
    power = torch.exp(-lateness * (1 - 1 / _DELAY_SCALING))
    power = power * 10 ** (normal(*clusters) * _CLUSTER_SHADOWING_DB / 10)
    amplitudes = complex_normal(generator, *rays) * (power / power.sum(1, True) / _RAYS).sqrt()

    offsets = normal(*clusters) + _RAY_SPREAD_AT_ARRAY * normal(*rays)
    spread = user_spread(math.radians(scenario.angular_spread_deg))
    angles = directions(scenario, generator)[:, None, None] + spread * offsets
    headings = 2 * math.pi * uniform(generator, *clusters) + _RAY_SPREAD_AT_USER * normal(*rays)
    doppler = largest_doppler_hz(scenario.speed_kmh or 0, scenario.carrier_hz)
    delays = (lateness * user_spread(scenario.delay_spread_s))[..., 0]
    response = (
        steering(angles, scenario.num_antennas)
        if scenario.panel is None
        else _at_panel(as_panel(scenario.panel), angles, generator)
    )

    def at(sampling: Sampling) -> Tensor:
        turning = amplitudes * sampling.doppler_turns(doppler * headings.cos())
        return torch.einsum("ltkcr,kcrm->ltckm", turning, response)

    return Paths(at, delays.T)
