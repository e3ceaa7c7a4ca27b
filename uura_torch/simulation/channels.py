"""Small-scale fading. Every model gives ``[L, T, F, K, M]``, as ``sampling`` describes."""

import math
from collections.abc import Callable

import torch
from scipy import special
from torch import Tensor

from uura_torch.model.codebook import abs2
from uura_torch.simulation.delay_doppler import draw_delay_doppler
from uura_torch.simulation.draws import (
    complex_normal,
    directions,
    gauss_markov,
    steering,
    sum_of_rays,
    uniform,
)
from uura_torch.simulation.paths import Paths
from uura_torch.simulation.sampling import Sampling, largest_doppler_hz
from uura_torch.simulation.scenario import Scenario
from uura_torch.simulation.streets import draw_streets
from uura_torch.simulation.tr38901 import draw_tr38901, sionna_bytes

_NUM_RAYS = 100
_DISTRIBUTED_SPREAD_DB = 20.0
# Parts of a covariance this far below its largest are not drawn.
_NEGLIGIBLE = 1e-12


def correlation_from_speed(speed_kmh: float, carrier_hz: float, slot_duration_s: float) -> float:
    """Clarke's model: ρ = J₀(2π f_D T)."""
    doppler = largest_doppler_hz(speed_kmh, carrier_hz)
    return float(special.j0(2 * math.pi * doppler * slot_duration_s))


def draw_drop(scenario: Scenario, generator: torch.Generator) -> tuple[Tensor, Paths | None]:
    """The channels of :func:`draw_channels`, and the paths that they are made of, if any."""
    sampling, paths = Sampling.of(scenario), None
    if scenario.num_active == 0:
        fading = complex_normal(generator, 1, 1, 1, 0, scenario.num_antennas)
    elif scenario.channel in _DROPS:
        paths = _DROPS[scenario.channel](scenario, generator)
        fading = paths.response(sampling)
        if scenario.normalize_fading:
            level = abs2(fading).mean((0, 1, 2, 4)).sqrt()[:, None]
            fading, paths = fading / level, paths.mapped(lambda part: part / level)
    else:
        fading = _GAUSSIAN[scenario.channel](scenario, sampling, generator)
    record = draw_array(scenario, generator)
    shape = *sampling.ticks.shape, len(sampling.frequencies_hz), -1, -1
    fading = record(fading).expand(shape).flatten(1, 2)
    return fading[:, 0] if scenario.grid is None else fading, paths and paths.mapped(record)


def draw_channels(scenario: Scenario, generator: torch.Generator) -> Tensor:
    """One frame of the scenario's fading: ``[L, K, M]``, or ``[L, n0, K, M]`` on a grid."""
    return draw_drop(scenario, generator)[0]


def working_bytes(scenario: Scenario) -> float:
    """About how much memory the scenario's model needs besides the channels that it returns."""
    sampling, users = Sampling.of(scenario), scenario.num_active
    times, tones = sampling.ticks.numel(), len(sampling.frequencies_hz)
    if scenario.channel in ("uma", "umi"):
        return sionna_bytes(scenario, sampling)
    if scenario.channel in _DROPS:
        return 16 * users * (12 * times + 3 * 48) * scenario.num_antennas + 48 * 48 * users * times
    return 48 * times * tones * users * _NUM_RAYS * (scenario.channel == "ula") + 64 * tones**2


def draw_array(scenario: Scenario, generator: torch.Generator) -> Callable[[Tensor], Tensor]:
    """From fading ``[..., K, M]`` at antennas in order to what the scenario's array records."""
    if scenario.array == "linear":
        return lambda fading: fading
    count = scenario.num_antennas
    order = torch.randperm(count, generator=generator)
    if scenario.array == "shuffled":
        return lambda fading: fading[..., order]
    levels = 10 ** (uniform(generator, scenario.num_active, count) * _DISTRIBUTED_SPREAD_DB / 10)
    phases = 2 * math.pi * uniform(generator, count)
    factors = torch.polar((levels / levels.mean(-1, True)).sqrt(), phases)
    return lambda fading: fading[..., order] * factors


def _square_root(covariance: Tensor) -> Tensor:
    """A thin matrix A with AAᴴ = ``covariance``."""
    values, vectors = torch.linalg.eigh(covariance)
    kept = values > _NEGLIGIBLE * values[-1]
    return (vectors[:, kept] * values[kept].sqrt()).to(torch.complex128)


def _scattered(
    scenario: Scenario, sampling: Sampling, width: int, generator: torch.Generator
) -> Tensor:
    """``width`` independent Rayleigh processes per user, with an exponential delay profile."""
    lags = sampling.frequencies_hz[:, None] - sampling.frequencies_hz
    over_frequency = _square_root(1 / (1 + 2j * math.pi * lags * scenario.delay_spread_s))
    shape = over_frequency.shape[1], scenario.num_active, width
    speed, carrier = scenario.speed_kmh, scenario.carrier_hz
    if speed is None or scenario.grid is None:
        rho: float | Tensor = scenario.rho or 0.0
        if speed is not None:
            rho = correlation_from_speed(speed, carrier, sampling.tick_s)
        if scenario.rho_spread:
            by_user = uniform(generator, scenario.num_active, 1)
            by_step = uniform(generator, scenario.num_slots, 1, scenario.num_active, 1)
            rho = (rho + scenario.rho_spread * (by_user + by_step - 1)).clamp(-1, 1)
        taps = gauss_markov(generator, rho, scenario.num_slots, *shape).unsqueeze(1)
    else:
        # Clarke's spectrum by Gauss-Chebyshev nodes, enough of them to be exact over the frame.
        doppler = largest_doppler_hz(speed, carrier)
        count = 8 + math.ceil(4 * doppler * sampling.tick_s * int(sampling.ticks.max()))
        count = min(count, 8 + 4 * sampling.ticks.numel())
        nodes = ((torch.arange(count).double() + 0.5) * (math.pi / count)).cos()
        amplitudes = complex_normal(generator, count, *shape) / math.sqrt(count)
        taps = torch.tensordot(sampling.doppler_turns(doppler * nodes), amplitudes, 1)
    return torch.einsum("fd,ltdkw->ltfkw", over_frequency, taps)


def _rayleigh(scenario: Scenario, sampling: Sampling, generator: torch.Generator) -> Tensor:
    return _scattered(scenario, sampling, scenario.num_antennas, generator)


def _ula(scenario: Scenario, sampling: Sampling, generator: torch.Generator) -> Tensor:
    """Fading rays at the quantiles of a Gaussian angular profile around each user's direction."""
    quantiles = (torch.arange(_NUM_RAYS, dtype=torch.float64) + 0.5) / _NUM_RAYS
    offsets = torch.special.ndtri(quantiles) * math.radians(scenario.angular_spread_deg)
    angles = directions(scenario, generator)[:, None] + offsets
    amplitudes = _scattered(scenario, sampling, _NUM_RAYS, generator) / math.sqrt(_NUM_RAYS)
    return sum_of_rays(amplitudes, angles, scenario.num_antennas)


def _rician(scenario: Scenario, sampling: Sampling, generator: torch.Generator) -> Tensor:
    """Each user's direct path turns at its own Doppler, set by a random heading."""
    scattered = _rayleigh(scenario, sampling, generator)
    start, heading = 2 * math.pi * uniform(generator, 2, scenario.num_active)
    doppler = largest_doppler_hz(scenario.speed_kmh or 0, scenario.carrier_hz)
    turns = torch.exp(1j * start) * sampling.doppler_turns(doppler * heading.cos())
    response = steering(directions(scenario, generator), scenario.num_antennas)
    factor = 10 ** (scenario.rician_k_db / 10)
    direct = math.sqrt(factor) * turns[:, :, None, :, None] * response
    return (direct + scattered) / math.sqrt(factor + 1)


_GAUSSIAN = {"rayleigh": _rayleigh, "ula": _ula, "rician": _rician}
_DROPS = {
    "delay_doppler": draw_delay_doppler,
    "streets": draw_streets,
    "uma": draw_tr38901,
    "umi": draw_tr38901,
}
