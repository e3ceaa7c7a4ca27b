"""3GPP TR 38.901 UMa and UMi fading, drawn by Sionna (the optional extra ``sionna``)."""

import torch
from torch import Tensor

from uura_torch.codebook import abs2
from uura_torch.errors import InputError
from uura_torch.simulation.scenario import Scenario


def draw_tr38901(scenario: Scenario, generator: torch.Generator) -> Tensor:
    """Flat fading at the carrier, ``[L, K, M]``, each user scaled to unit mean power."""
    seed = int(torch.randint(2**32, (), generator=generator))
    # Importing or seeding Sionna reseeds torch's global generator; the fork undoes that.
    with torch.random.fork_rng():
        try:
            from sionna.phy import config
        except ImportError as error:
            raise InputError(
                f"channel {scenario.channel!r} needs Sionna: install the extra 'sionna' "
                "(pip install sionna-no-rt)"
            ) from error
        # A program that also uses Sionna gets its own random state back.
        saved = dict(vars(config))
        try:
            config.seed = seed
            fading = _draw(scenario)
        finally:
            vars(config).update(saved)
    return fading / abs2(fading).mean((0, 2), keepdim=True).sqrt()


def _draw(scenario: Scenario) -> Tensor:
    from sionna.phy.channel import gen_single_sector_topology
    from sionna.phy.channel.tr38901 import AntennaArray, UMa, UMi

    where = {"precision": "single", "device": "cpu"}
    carrier = scenario.carrier_hz
    model = (UMa if scenario.channel == "uma" else UMi)(
        carrier_frequency=carrier,
        o2i_model="low",
        ut_array=AntennaArray(1, 1, "single", "V", "omni", carrier, **where),
        bs_array=AntennaArray(1, scenario.num_antennas, "single", "V", "38.901", carrier, **where),
        direction="uplink",
        enable_pathloss=False,
        enable_shadow_fading=False,
        **where,
    )
    # Without both bounds Sionna leaves every user standing still.
    speed = (scenario.speed_kmh or 0.0) / 3.6
    topology = gen_single_sector_topology(
        1,
        scenario.num_active,
        scenario.channel,
        min_ut_velocity=speed,
        max_ut_velocity=speed,
        **where,
    )
    model.set_topology(*topology)
    # Each call draws new rays, so all sub-slots must come from one call.
    paths, _ = model(scenario.num_slots, 1 / scenario.slot_duration_s)
    return paths[0, 0, :, :, 0].sum(-2).permute(2, 1, 0).to(torch.complex128)
