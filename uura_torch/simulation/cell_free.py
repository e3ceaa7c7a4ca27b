"""Access points on a square grid, whose antennas one receiver processes together.

The path loss and the shadowing are those of CEFURA (Gkagkos et al.; EngProjects/mMTC on GitHub).
"""

import math

import torch
from torch import Tensor

from uura_torch.simulation.draws import uniform
from uura_torch.simulation.scenario import Scenario

_LOSS_AT_ONE_METRE_DB, _LOSS_PER_DECADE_DB = 30.5, 36.7


def _shadowing_db(scenario: Scenario, users: Tensor, generator: torch.Generator) -> Tensor:
    """``[K, points]``. Users who stand close together are shadowed alike from each point."""
    correlation = 0.5 ** ((users[:, None] - users).abs() / scenario.shadowing_distance_m)
    root = torch.linalg.cholesky(correlation + 1e-9 * torch.eye(len(users)))
    shape = len(users), scenario.access_points or 0
    return scenario.shadowing_db * root @ torch.randn(shape, generator=generator).double()


def _scattering(angles: Tensor, count: int, spread: float) -> Tensor:
    """The root of the correlation of ``count`` antennas in a row, under rays around ``angles``."""
    lags, angles = (
        math.pi * (torch.arange(count)[:, None] - torch.arange(count)),
        angles[..., None, None],
    )
    correlation = (1j * lags * angles.sin() - (lags * spread * angles.cos()) ** 2 / 2).exp()
    values, vectors = torch.linalg.eigh(correlation)
    return (vectors * values.clamp(min=0).sqrt()[..., None, :]) @ vectors.mH


def at_access_points(
    scenario: Scenario, fading: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """White ``fading [..., K, M]`` as the points see it, at unit mean power; and the loss in dB."""
    side = math.isqrt(scenario.access_points or 0)
    centres = (torch.arange(side).double() + 0.5) / side
    points = (centres[:, None] + 1j * centres).flatten() * scenario.area_m
    users = torch.view_as_complex(uniform(generator, scenario.num_active, 2)) * scenario.area_m
    ways = users[:, None] - points
    distances = (ways.abs().square() + scenario.access_point_height_m**2).sqrt()
    loss_db = _LOSS_AT_ONE_METRE_DB + _LOSS_PER_DECADE_DB * distances.log10()
    gains = 10 ** ((_shadowing_db(scenario, users, generator) - loss_db) / 10)
    mean, count = gains.mean(1, True), scenario.num_antennas // len(points)
    roots = _scattering(ways.angle(), count, math.radians(scenario.angular_spread_deg))
    seen = (roots @ fading.unflatten(-1, (len(points), count, 1)))[..., 0]
    return (seen * (gains / mean).sqrt()[..., None]).flatten(-2), -10 * mean[:, 0].log10()
