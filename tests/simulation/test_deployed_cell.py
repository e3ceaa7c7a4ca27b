"""Panels, link budgets, and the path through time samples."""

import math

import pytest
import torch
from torch.testing import assert_close

import uura_torch as ut
from uura_torch.simulation.draws import complex_normal
from uura_torch.simulation.panel import Panel
from uura_torch.simulation.paths import Paths, through_time
from uura_torch.simulation.power import budget_gains, draw_gains
from uura_torch.simulation.sampling import Sampling

MULTIPATH = {"channel": "delay_doppler", "speed_kmh": 30, "grid": "12x8", "num_active": 6}


def power(values):
    return float(values.abs().square().mean())


def test_a_panel_orders_its_antennas_as_sionna_does():
    tr38901 = pytest.importorskip("sionna.phy.channel.tr38901")
    array = tr38901.AntennaArray(2, 3, "dual", "cross", "38.901", 3.5e9)
    places = array.ant_pos.double() / (299792458 / 3.5e9)
    azimuth, elevation = torch.tensor([0.4, -0.2], dtype=torch.float64)
    direction = torch.stack([azimuth * 0, azimuth.sin() * elevation.cos(), elevation.sin()])
    theirs = torch.exp(2j * math.pi * ((places - places[0]) @ direction))
    # Sionna counts its rows downwards.
    ours = Panel(2, 3, 2).response(azimuth, -elevation)
    assert_close(ours.repeat(2), theirs, atol=1e-5, rtol=0)


@pytest.mark.parametrize("channel", ["delay_doppler", "uma"])
def test_a_panel_has_alike_rows_and_unlike_polarisations(draw, channel):
    frame = draw(channel=channel, speed_kmh=100, panel="2x3x2", num_active=40, num_slots=4)
    antennas = frame.channels.unflatten(-1, (2, 3, 2))

    def alike(axis):
        first, second = antennas.select(axis, 0), antennas.select(axis, 1)
        inner = (first * second.conj()).flatten(2).sum((0, 2)).abs()
        return float((inner / first.abs().square().flatten(2).sum((0, 2))).median())

    assert frame.y.shape[-1] == 12 and power(frame.channels) == pytest.approx(1)
    assert alike(-1) > 0.93 > alike(-3)


def test_the_link_budget_is_the_arithmetic_of_the_manual(generator):
    loss_db = torch.tensor([100.0, 130, 160], dtype=torch.float64)
    noise_dbm = -174 + 5 + 10 * math.log10(360e3)

    def snr_db(**fields):
        scenario = ut.Scenario(grid="12x8", noise_var=1e-3, **fields)
        return 10 * (budget_gains(scenario, loss_db, generator) / 1e-3 / 96).log10()

    assert_close(snr_db(power="full"), 23 - loss_db - noise_dbm)
    sent_dbm = torch.tensor([-17.0, 7, 23], dtype=torch.float64)
    assert_close(snr_db(power="open_loop", open_loop_error_db=0), sent_dbm - loss_db - noise_dbm)
    errors = torch.stack([snr_db(power="open_loop") for _ in range(200)]) + loss_db + noise_dbm
    assert 5.5 < (errors - sent_dbm)[:, :2].abs().max() <= 6 and errors.max() <= 23 + 1e-9


def test_shadowing_spreads_the_gains_of_users_at_one_distance(generator):
    scenario = ut.Scenario(power="full", num_active=4000, min_distance_m=500, shadowing_db=6)
    gains_db = 10 * draw_gains(scenario, generator).log10()
    assert float(gains_db.std()) == pytest.approx(6, rel=0.05)


def test_a_3gpp_drop_brings_its_own_path_loss(draw):
    pytest.importorskip("sionna")
    fields = {"channel": "uma", "speed_kmh": 3, "panel": "2x2x2", "num_slots": 2}
    full, weaker = (draw(**fields, power="full", transmit_power_dbm=dbm) for dbm in (23, 13))
    assert_close(full.gains, 10 * weaker.gains)
    assert full.gains.max() > 1e4 * full.gains.min()
    assert_close(full.gains, draw(**fields, power="full", cell_radius_m=5).gains)


@pytest.mark.parametrize("more", [{}, {"gap_symbols": 3, "array": "distributed"}], ids=str)
def test_within_the_prefix_time_samples_change_nothing(draw, more):
    fields = {**MULTIPATH, **more, "speed_kmh": 0, "delay_spread_s": 2e-8, "timing_offset_s": 1e-6}
    assert_close(draw(**fields, time_samples=True).y, draw(**fields).y)


def test_a_frequency_offset_leaks_what_theory_says(generator):
    scenario = ut.Scenario(**{**MULTIPATH, "grid": "48x2", "num_active": 1, "num_antennas": 1})
    paths = Paths(lambda s: torch.ones(*s.ticks.shape, 1, 1, 1).cdouble(), torch.zeros(1, 1))
    symbols, share = complex_normal(generator, 8, 96, 1).sgn(), 0.05
    offset = torch.tensor([share * 30e3], dtype=torch.float64)
    heard = through_time(scenario, paths, offset, offset * 0, symbols)
    turns = torch.exp(2j * math.pi * share * 15 / 14 * torch.arange(16.0)).repeat_interleave(48)
    kept = float(torch.tensor(share).sinc())
    leaked = power(heard.flatten() - kept * turns * symbols.flatten())
    assert leaked == pytest.approx(1 - kept**2, rel=0.15)


def test_delays_beyond_the_prefix_interfere_as_in_sionna(generator):
    channel = pytest.importorskip("sionna.phy.channel")
    ofdm = pytest.importorskip("sionna.phy.ofdm")
    size, prefix, rate, symbols = 64, 4, 64 * 30e3, 16
    scenario = ut.Scenario(
        **{**MULTIPATH, "num_active": 2, "num_antennas": 3, "num_slots": 2},
        prefix_share=prefix / size,
    )
    # Whole samples, at which Sionna's band-limited pulses and our continuous symbols agree.
    delays = torch.tensor([[1, 3], [6.999, 9.999]], dtype=torch.float64) / rate
    amplitudes = complex_normal(generator, 2, 2, 3)
    shifts = torch.tensor([[300.0, -500], [900, 100]], dtype=torch.float64)[..., None]
    paths = Paths(lambda sampling: amplitudes * sampling.doppler_turns(shifts), delays)
    sent, zeros = complex_normal(generator, 2, 96, 2), torch.zeros(2, dtype=torch.float64)
    ours = through_time(scenario, paths, zeros, zeros, sent)

    where, taps, length = {"precision": "double", "device": "cpu"}, 16, symbols * (size + prefix)
    band = slice(size // 2 - 6, size // 2 + 6)
    grid = torch.zeros(1, 2, 1, symbols, size, dtype=torch.complex128)
    grid[0, :, 0, :, band] = sent.view(symbols, 12, 2).permute(2, 0, 1)
    times = (torch.arange(length + taps - 1).double() - prefix - (size - 1) / 2) / rate
    fading = amplitudes[..., None] * torch.exp(2j * math.pi * shifts[..., None] * times)
    fading = fading.permute(2, 1, 0, 3)[None, None, :, :, None]
    response = channel.cir_to_time_channel(rate, fading, delays.T[None, None], 0, taps - 1)
    samples = ofdm.OFDMModulator(prefix, **where)(grid)
    received = channel.ApplyTimeChannel(length, taps, **where)(samples, response)
    theirs = ofdm.OFDMDemodulator(size, 0, prefix, **where)(received)[0, 0, :, :symbols, band]
    theirs = theirs.permute(1, 2, 0).reshape(2, 96, 3)

    without = sent[..., None] * paths.response(Sampling.of(scenario)).flatten(1, 2)
    assert power(ours - theirs) < 1e-3 * power(without.sum(2) - theirs)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({**MULTIPATH, "panel": "4x4"}, "rows x columns x polarisations"),
        ({**MULTIPATH, "panel": "4x4x3"}, "1 or 2"),
        ({**MULTIPATH, "panel": "4x4x2", "num_antennas": 16}, "has 32 antennas"),
        ({"panel": "4x4x2"}, "made of paths"),
        ({"time_samples": True, "grid": "12x8"}, "made of paths"),
        ({**MULTIPATH, "time_samples": True, "grid": None}, "needs a grid"),
        ({**MULTIPATH, "timing_offset_s": 5e-6}, "time_samples=true"),
        ({"power": "open_loop", "ebn0_db": 0}, "sets the gains itself"),
    ],
    ids=str,
)
def test_what_cannot_be_simulated_is_refused(fields, cause):
    with pytest.raises(ut.InputError, match=cause):
        ut.Scenario(**fields)


def test_given_channels_cannot_go_through_time_samples(generator):
    scenario = ut.Scenario(**MULTIPATH, time_samples=True)
    with pytest.raises(ut.InputError, match="each path's delay"):
        ut.simulate(scenario, generator, torch.ones(8, 6, 32))
