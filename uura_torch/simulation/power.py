"""Large-scale gains: the paper's path loss and the power policies."""

import torch
from torch import Tensor

from uura_torch.simulation.scenario import Scenario


def path_gain_db(distance_m: Tensor) -> Tensor:
    """The paper's g̃ = -128.1 - 37.6 log₁₀(d / 1 km)."""
    return -128.1 - 37.6 * torch.log10(distance_m / 1000)


def _excess_db(scenario: Scenario, uniform: Tensor) -> Tensor:
    """Each user's SNR over the reference, from one number in [0, 1] each; 0 is the strongest."""
    if scenario.power == "equal":
        return torch.zeros_like(uniform)
    if scenario.power == "ladder":
        return scenario.ladder_step_db * torch.arange(len(uniform), dtype=torch.float64)
    if scenario.power == "uniform":
        return scenario.spread_db * (1 - uniform)
    near, edge = scenario.min_distance_m, uniform.new_tensor(scenario.cell_radius_m)
    excess_db = path_gain_db(near + (edge - near) * uniform) - path_gain_db(edge)
    return excess_db * (1 - scenario.inversion) if scenario.power == "fractional" else excess_db


def largest_excess_db(scenario: Scenario) -> float:
    """How far above the reference SNR the strongest user can be."""
    return float(_excess_db(scenario, torch.zeros(max(scenario.num_active, 1)).double()).max())


def draw_gains(scenario: Scenario, generator: torch.Generator) -> Tensor:
    """Each user's received gain γ at relative power 1, ``[K]``, in the unit of ``noise_var``."""
    # Every policy consumes the same draws, so that policies can be compared on paired frames.
    uniform = torch.rand(scenario.num_active, dtype=torch.float64, generator=generator)
    return scenario.noise_var * 10 ** (
        (scenario.reference_snr_db + _excess_db(scenario, uniform)) / 10
    )
