"""Large-scale gains: the paper's path loss, the power policies and the link budget."""

import math

import torch
from torch import Tensor

from uura_torch.simulation.draws import uniform
from uura_torch.simulation.scenario import LINK_BUDGETS, Scenario

_THERMAL_NOISE_DBM_PER_HZ = -174.0


def path_gain_db(distance_m: Tensor) -> Tensor:
    """The paper's g̃ = -128.1 - 37.6 log₁₀(d / 1 km)."""
    return -128.1 - 37.6 * torch.log10(distance_m / 1000)


def _loss_db(scenario: Scenario, place: Tensor) -> Tensor:
    near, edge = scenario.min_distance_m, scenario.cell_radius_m
    return -path_gain_db(near + (edge - near) * place)


def _budget_db(scenario: Scenario, loss_db: Tensor, error: Tensor) -> Tensor:
    """γ/σ² in dB: the energy received in a sub-slot over N0. ``error`` lies in [-1, 1]."""
    sent_dbm = torch.full_like(loss_db, scenario.transmit_power_dbm)
    if scenario.power == "open_loop":
        asked = scenario.open_loop_target_dbm + scenario.open_loop_share * loss_db
        sent_dbm = torch.minimum(sent_dbm, asked + scenario.open_loop_error_db * error)
    grid = scenario.resource_grid
    seconds = grid.num_symbols / grid.subcarrier_spacing_hz if grid else scenario.slot_duration_s
    noise_dbm = _THERMAL_NOISE_DBM_PER_HZ + scenario.noise_figure_db - 10 * math.log10(seconds)
    if scenario.noise_dbm is not None:
        uses = sum(scenario.slot_sizes[1]) / scenario.num_slots
        noise_dbm = scenario.noise_dbm - 10 * math.log10(uses)
    return sent_dbm - loss_db - noise_dbm


def _excess_db(scenario: Scenario, place: Tensor) -> Tensor:
    """Each user's SNR over the reference, from one number in [0, 1] each; 0 is the strongest."""
    if scenario.power == "equal":
        return torch.zeros_like(place)
    if scenario.power == "ladder":
        return scenario.ladder_step_db * torch.arange(len(place), dtype=torch.float64)
    if scenario.power == "uniform":
        return scenario.spread_db * (1 - place)
    loss_db = _loss_db(scenario, place)
    if scenario.power in LINK_BUDGETS:
        return _budget_db(scenario, loss_db, torch.ones_like(place)) - scenario.reference_snr_db
    excess_db = _loss_db(scenario, place.new_ones(())) - loss_db
    return excess_db * (1 - scenario.inversion) if scenario.power == "fractional" else excess_db


def largest_excess_db(scenario: Scenario) -> float:
    """How far above the reference SNR the strongest user can be, shadowing aside."""
    by_policy = _excess_db(scenario, torch.zeros(max(scenario.num_active, 1)).double())
    return float(by_policy.max() + 10 * scenario.relative_levels.max().log10())


def budget_gains(scenario: Scenario, loss_db: Tensor, generator: torch.Generator) -> Tensor:
    """The gains of users who lose ``loss_db [K]`` on their way, under a link budget."""
    error = 2 * uniform(generator, len(loss_db)) - 1
    return scenario.noise_var * 10 ** (_budget_db(scenario, loss_db, error) / 10)


def draw_gains(scenario: Scenario, generator: torch.Generator) -> Tensor:
    """Each user's received gain γ at relative power 1, ``[K]``, in the unit of ``noise_var``."""
    # These policies consume the same draws, so that they can be compared on paired frames.
    place = uniform(generator, scenario.num_active)
    if scenario.power not in LINK_BUDGETS:
        snr_db = scenario.reference_snr_db + _excess_db(scenario, place)
        if len(levels := scenario.relative_levels) > 1:
            levels = levels[torch.randint(len(levels), place.shape, generator=generator)]
        return scenario.noise_var * 10 ** (snr_db / 10) * levels
    shadow = torch.randn(len(place), dtype=torch.float64, generator=generator)
    return budget_gains(
        scenario, _loss_db(scenario, place) + scenario.shadowing_db * shadow, generator
    )
