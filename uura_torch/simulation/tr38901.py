"""3GPP TR 38.901 UMa and UMi fading, drawn by Sionna (the optional extra ``sionna``)."""

import math
from functools import lru_cache

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.model.codebook import abs2
from uura_torch.simulation.panel import Panel, as_panel
from uura_torch.simulation.paths import Paths
from uura_torch.simulation.sampling import Sampling, largest_doppler_hz
from uura_torch.simulation.scenario import LINK_BUDGETS, Scenario

# Sionna's cost grows with its time samples. A quintic spline through samples this many radians of
# Doppler phase apart is as exact as its single precision.
_KNOT_RADIANS = 0.25
_MIN_KNOTS = 6
_RAY_BYTES = 24 * 20 * 8 * 3


def _knots(scenario: Scenario, sampling: Sampling) -> tuple[int, float]:
    """How many instants Sionna samples, and how many ticks apart."""
    last, doppler = (
        int(sampling.ticks.max()),
        largest_doppler_hz(scenario.speed_kmh or 0, scenario.carrier_hz),
    )
    count = max(
        math.ceil(2 * math.pi * doppler * sampling.tick_s * last / _KNOT_RADIANS) + 1, _MIN_KNOTS
    )
    return (last + 1, 1.0) if scenario.grid is None or count > last else (count, last / (count - 1))


def sionna_bytes(scenario: Scenario, sampling: Sampling) -> float:
    """About the memory that Sionna takes: some copies of every ray at every antenna and instant."""
    per_user = _RAY_BYTES * scenario.num_antennas * (_knots(scenario, sampling)[0] + 3)
    paths = 3 * 16 * 24 * scenario.num_antennas * sampling.ticks.numel()
    return scenario.num_active * (per_user + paths) + 200 * scenario.num_active**2


def draw_tr38901(scenario: Scenario, generator: torch.Generator) -> Paths:
    """One drop. Under a link budget each user has unit power and a loss; else the whole has."""
    seed, sampling = int(torch.randint(2**32, (), generator=generator)), Sampling.of(scenario)
    count, step = _knots(scenario, sampling)
    panel = as_panel(scenario.panel or f"1x{scenario.num_antennas}x1")
    with_loss = scenario.power in LINK_BUDGETS
    place = scenario.channel, scenario.carrier_hz, scenario.speed_kmh or 0.0, with_loss
    samples, delays = _paths(
        seed, *place, scenario.num_active, panel, count, step * sampling.tick_s
    )

    def at(sampling: Sampling) -> Tensor:
        if step == 1 and not sampling.ticks.is_floating_point():
            return samples[sampling.ticks]
        spline = make_interp_spline(np.arange(count) * step, np.eye(count), min(5, count - 1))
        return torch.tensordot(torch.from_numpy(spline(sampling.ticks)).to(samples), samples, 1)

    paths = Paths(at, delays)
    power = abs2(paths.response(sampling)).mean((0, 1, 2, 4))
    if with_loss:
        paths = paths._replace(loss_db=-10 * power.log10())
    # Scaling the drop as a whole takes out the mean gain of the antenna elements.
    scale = (power[:, None] if with_loss else power.mean()).rsqrt()
    return paths.mapped(lambda coefficients: coefficients * scale)


# The lines of a sweep often differ in other fields only, and then share a drop.
@lru_cache(maxsize=1)
def _paths(
    seed: int,
    kind: str,
    carrier: float,
    speed_kmh: float,
    with_loss: bool,
    num_active: int,
    panel: Panel,
    num_samples: int,
    step_s: float,
) -> tuple[Tensor, Tensor]:
    """Each path's coefficients ``[samples, P, K, M]`` and its delay ``[P, K]``."""
    # Importing or seeding Sionna reseeds torch's global generator; the fork undoes that.
    with torch.random.fork_rng():
        try:
            from sionna.phy import config
            from sionna.phy.channel import gen_single_sector_topology
            from sionna.phy.channel.tr38901 import AntennaArray, UMa, UMi
        except ImportError as error:
            raise InputError(
                f"channel {kind!r} needs Sionna: install the extra 'sionna' "
                "(pip install sionna-no-rt)"
            ) from error
        # A program that also uses Sionna gets its own random state back.
        saved = dict(vars(config))
        try:
            config.seed = seed
            where = {"precision": "single", "device": "cpu"}
            slants = ("dual", "cross") if panel.polarisations == 2 else ("single", "V")
            model = (UMa if kind == "uma" else UMi)(
                carrier_frequency=carrier,
                o2i_model="low",
                ut_array=AntennaArray(1, 1, "single", "V", "omni", carrier, **where),
                bs_array=AntennaArray(*panel[:2], *slants, "38.901", carrier, **where),
                direction="uplink",
                enable_pathloss=with_loss,
                enable_shadow_fading=with_loss,
                **where,
            )
            # Without both bounds Sionna leaves every user standing still.
            bounds = dict.fromkeys(("min_ut_velocity", "max_ut_velocity"), speed_kmh / 3.6)
            model.set_topology(*gen_single_sector_topology(1, num_active, kind, **bounds, **where))
            # Each call draws new rays, so all sub-slots must come from one call.
            paths, delays = model(num_samples, 1 / step_s)
        finally:
            vars(config).update(saved)
    coefficients = paths[0, 0, :, :, 0].permute(3, 2, 1, 0).contiguous()
    return coefficients.to(torch.complex128), delays[0, 0].double().T
