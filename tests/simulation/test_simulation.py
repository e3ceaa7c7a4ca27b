import math
import subprocess
import sys

import pytest
import torch
from scipy import special
from torch.testing import assert_close

import uura_torch as ut
from uura_torch.simulation import generator_for
from uura_torch.simulation.power import path_gain_db
from uura_torch.support.seeds import PURPOSES


def lag_one(channels):
    return (channels[1:] * channels[:-1].conj()).mean((0, 2)) / channels.abs().square().mean((0, 2))


def test_the_sample_covariance_follows_the_model_with_collisions(draw):
    fields = {
        "num_active": 6,
        "num_antennas": 16000,
        "codeword_length": 4,
        "num_bits": 2,
        "num_slots": 2,
    }
    frame = draw(**fields, snr_db=0, noise_var=3, slot_power=[2, 0.5])
    model = frame.codebook.covariance(frame.true_gamma()) + 3 * torch.eye(4)
    assert_close(frame.true_gamma().sum(1), torch.tensor([36.0, 9.0]).double())
    assert_close(frame.y @ frame.y.mH / 16000, model, atol=0.4, rtol=0)


def test_the_power_policies(draw):
    def snr_db(**fields):
        return 10 * draw(num_active=2000, num_antennas=1, num_slots=1, **fields).gains.log10()

    assert path_gain_db(torch.tensor(500.0)) == pytest.approx(-116.781, abs=1e-3)
    assert_close(snr_db(), torch.full((2000,), 10.0).double())
    assert_close(
        snr_db(power="ladder", ladder_step_db=0.01),
        torch.linspace(10, 29.99, 2000).double(),
        atol=1e-5,
        rtol=0,
    )
    cell = snr_db(power="cell")
    assert cell.min() == pytest.approx(10, abs=0.1) and cell.max() > 100
    assert cell.median() == pytest.approx(10 + 37.6 * math.log10(2), abs=1)
    assert_close(snr_db(power="fractional", inversion=0.75) - 10, (cell - 10) / 4)
    assert snr_db(power="uniform").aminmax() == pytest.approx((10, 30), abs=0.1)


def test_ebn0_counts_all_sub_slots_and_only_message_bits(draw):
    frame = draw(ebn0_db=-11, first_slot_power=3.5)
    assert float(frame.gains[0] * frame.slot_power.sum() / 96) == pytest.approx(10**-1.1)
    coded = ut.Scenario(ebn0_db=0, num_slots=32, parity=ut.TreeCode(12).parity)
    assert coded.reference_snr_db == pytest.approx(10 * math.log10(3))


@pytest.mark.parametrize(
    ("fields", "rho"),
    [
        ({}, 0),
        ({"rho": 0.8}, 0.8),
        ({"rho": 1}, 1),
        ({"speed_kmh": 120}, special.j0(1.2228)),
        ({"channel": "ula", "rho": 0.5}, 0.5),
    ],
)
def test_fading_has_unit_power_and_the_asked_correlation(draw, fields, rho):
    channels = draw(num_active=400, **fields).channels
    assert float(channels.abs().square().mean()) == pytest.approx(1, abs=0.03)
    assert float((channels[1:] * channels[:-1].conj()).mean().real) == pytest.approx(rho, abs=0.03)


def test_the_array_correlation_matches_a_gaussian_angular_spread(draw):
    channels = draw(num_active=1000, channel="ula", sector_deg=0, angular_spread_deg=4).channels
    for lag in (2, 5):
        expected = math.exp(-((math.pi * lag * math.radians(4)) ** 2) / 2)
        assert float(
            (channels[..., lag:] * channels[..., :-lag].conj()).mean().real
        ) == pytest.approx(expected, abs=0.03)


def test_rician_users_each_turn_at_their_own_doppler(draw):
    turns = lag_one(draw(num_active=300, channel="rician", speed_kmh=30, rician_k_db=40).channels)
    assert turns.abs().min() > 0.999
    assert turns.angle().aminmax() == pytest.approx((-0.3057, 0.3057), abs=0.01)


def test_the_users_own_channels_are_used(generator):
    scenario = ut.Scenario(num_active=1, num_antennas=2, num_slots=1, snr_db=80)
    frame = ut.simulate(scenario, generator, channels=[[[1, 1j]]])
    assert_close(frame.y[..., 1] / 1e4, 1j * frame.y[..., 0] / 1e4, atol=1e-3, rtol=0)
    with pytest.raises(ut.InputError, match=r"\[1, 1, 2\]"):
        ut.simulate(scenario, generator, channels=[[1, 1j]])


@pytest.mark.parametrize("channel", ["uma", "umi"])
def test_3gpp_channels_repeat_by_seed_and_move_with_speed(draw, channel):
    fields = {"channel": channel, "num_active": 12, "num_antennas": 8}
    still, slow, fast = (draw(**fields, speed_kmh=speed).channels for speed in (0, 3, 60))
    assert torch.equal(slow, draw(**fields, speed_kmh=3).channels)
    assert not torch.equal(slow, draw(1, **fields, speed_kmh=3).channels)
    assert_close(still[0], still[-1])
    assert lag_one(slow).real.min() > 0.98 and lag_one(fast).real.mean() < 0.95
    assert_close(fast.abs().square().mean((0, 2)), torch.ones(12).double())


def test_no_channel_touches_the_global_generator_even_when_sionna_is_first_imported():
    program = """
import torch, uura_torch as ut
before = torch.get_rng_state()
for fields in ({}, {"channel": "uma", "speed_kmh": 3}):
    ut.simulate(ut.Scenario(num_active=2, **fields), torch.Generator().manual_seed(0))
print(torch.equal(before, torch.get_rng_state()))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "True"


def test_streams_differ_in_the_32_bits_that_torch_reads():
    seeds = [
        generator_for(purpose, 5, index).initial_seed()
        for purpose in PURPOSES
        for index in range(200)
    ]
    assert len(set(seeds)) == len(seeds) and max(seeds) < 2**32


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"power": "lader"}, "did you mean 'ladder'"),
        ({"rho": 1.5}, "rho must be at most 1"),
        ({"rho": 0.5, "speed_kmh": 3}, "not both"),
        ({"channel": "uma"}, "needs speed_kmh"),
        ({"slot_power": [1, 2]}, "2 entries for 8"),
        ({"num_bits": 5}, "no 100 distinct rows"),
        ({"num_bits": 60}, "num_bits must be at most 24"),
        ({"num_slots": 4096, "num_antennas": 16384}, "above the limit"),
    ],
)
def test_impossible_scenarios_are_refused(fields, cause):
    with pytest.raises(ut.InputError, match=cause):
        ut.Scenario(**fields)


def test_rays_on_a_long_array_sum_as_on_a_short_one(generator):
    from uura_torch.simulation.draws import complex_normal, steering, sum_of_rays, uniform

    amplitudes, angles = complex_normal(generator, 2, 3, 5), uniform(generator, 3, 5)
    plain = torch.einsum("lkr,krm->lkm", amplitudes, steering(angles, 700))
    torch.testing.assert_close(sum_of_rays(amplitudes, angles, 700), plain)
