"""Large-scale gains: the paper's path loss and the power policies."""

import torch
from torch import Tensor

from uura_torch.simulation.scenario import Scenario


def path_gain_db(distance_m: Tensor) -> Tensor:
    """The paper's g̃ = -128.1 - 37.6 log₁₀(d / 1 km)."""
    return -128.1 - 37.6 * torch.log10(distance_m / 1000)


def draw_gains(scenario: Scenario, generator: torch.Generator) -> Tensor:
    """Each user's received gain γ at relative power 1, ``[K]``, in the unit of ``noise_var``."""
    # Every policy consumes the same draws, so that policies can be compared on paired frames.
    uniform = torch.rand(scenario.num_active, dtype=torch.float64, generator=generator)
    if scenario.power == "equal":
        excess_db = torch.zeros_like(uniform)
    elif scenario.power == "ladder":
        excess_db = scenario.ladder_step_db * torch.arange(len(uniform), dtype=torch.float64)
    elif scenario.power == "uniform":
        excess_db = scenario.spread_db * uniform
    else:
        near, edge = scenario.min_distance_m, uniform.new_tensor(scenario.cell_radius_m)
        excess_db = path_gain_db(near + (edge - near) * uniform) - path_gain_db(edge)
        if scenario.power == "fractional":
            excess_db *= 1 - scenario.inversion
    return scenario.noise_var * 10 ** ((scenario.reference_snr_db + excess_db) / 10)
