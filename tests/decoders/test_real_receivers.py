"""`tracking` on grids, with clock errors, and in noise that is not as stated."""

import itertools
import warnings

import pytest
import torch

import uura_torch as ut
from uura_torch.simulation import transmit

pytestmark = pytest.mark.filterwarnings("error::uura_torch.errors.ModelWarning")

GRID = {"grid": "12x8", "channel": "delay_doppler", "speed_kmh": 30, "power": "uniform"}
FLAT = {"rho": 0.95, "power": "uniform", "spread_db": 10}


def decoded(frame, y=None):
    y = frame.y if y is None else y
    return ut.decode(y, frame.codebook, frame.noise_var, "tracking", grid=frame.grid)


def p_e(frame, y=None):
    return ut.score(decoded(frame, y).indices, frame.true_indices).p_e


@pytest.mark.parametrize(
    "fields",
    [
        {**GRID, "channel": "uma"},
        {**GRID, "channel": "rayleigh", "speed_kmh": 120},
        {**GRID, "frequency_offset_hz": 350, "timing_offset_s": 1.7e-6},
        {**GRID, "grid": "48x2", "channel": "uma", "codebook": "shuffled_dft"},
        {**GRID, "grid": "1x96", "speed_kmh": 3},
        {**GRID, "codebook": "gaussian", "num_bits": 9, "num_active": 10},
        {**GRID, "num_interferers": 2, "interferer_db": 5, "noise_error_db": -3},
        {**FLAT, "noise_error_db": -10},
        {**FLAT, "noise_error_db": 15},
        {**FLAT, "noise_spread_db": 25},
        {**FLAT, "num_interferers": 3, "interferer_db": 10, "interferer_rho": 0},
        {**FLAT, "converter_bits": 2},
    ],
    ids=str,
)
def test_users_are_recovered_without_a_warning(draw, fields):
    assert p_e(draw(**fields)) <= 0.041


def test_gains_do_not_depend_on_the_stated_noise(draw):
    frame = draw(**FLAT, noise_error_db=-8)
    result = decoded(frame)
    users = (result.indices[:, None] == frame.true_indices).all(-1).int().argmax(1)
    assert (result.gains / frame.gains[users]).log().median().abs() < 0.1
    assert 0.9 < torch.stack(result.gamma).sum() / frame.true_gamma().sum() < 1.1


def test_a_dead_antenna_and_an_interferer_that_comes_and_goes(draw, generator):
    frame = draw(**FLAT)
    y = frame.y.clone()
    symbols, channel = (
        torch.randn(*s, dtype=y.dtype, generator=generator) for s in ((3, 100, 1), (32,))
    )
    y[3:6] += 5 * symbols * channel
    y[..., 7] = 0
    assert p_e(frame, y) == 0


def test_a_user_whose_only_path_is_late_is_not_taken_for_its_alias(draw, generator):
    frame = draw(grid="48x2", num_active=20, rho=1, snr_db=25, delay_spread_s=5e-8)
    channels = frame.channels.clone()
    # One turn across the band is what two steps of the index do to rows in ascending order.
    channels[:, :, :2] *= torch.exp(-2j * torch.pi * torch.arange(96) / 48)[:, None, None]
    y = transmit(frame.true_indices, frame.gains, channels, frame.codebook, 1.0, generator)
    rows = decoded(frame, y).indices
    assert ut.score(rows, frame.true_indices).false == 0
    assert ((rows[:, None] == frame.true_indices).sum(2).amax(0) >= 7).all()


def test_a_weak_user_among_strong_ones_is_found(draw, generator):
    frame = draw(rho=1, snr_db=20)
    gains = frame.gains.index_fill(0, torch.tensor([0]), 2.0)
    y = transmit(frame.true_indices, gains, frame.channels, frame.codebook, 1.0, generator)
    result = decoded(frame, y)
    assert ut.score(result.indices, frame.true_indices).p_e == 0


def test_a_stream_on_a_grid_equals_decode(draw):
    frame = draw(**GRID, num_active=10)
    stream = ut.Stream(frame.codebook, 1.0, "tracking", grid=ut.ResourceGrid(12, 8, 15e3))
    assert [stream.push(y).indices.shape[1] for y in frame.y] == list(range(1, 9))
    assert torch.equal(stream.finish().indices, decoded(frame).indices)


def test_the_grid_is_learned_from_the_first_sub_slot_with_users(draw, generator):
    frame = draw(**GRID, num_active=20, timing_offset_s=2e-6)
    idle = torch.randn(2, 96, 32, dtype=frame.y.dtype, generator=generator)
    with pytest.warns(ut.ModelWarning, match="after the first sub-slot"):
        result = decoded(frame, torch.cat([idle, frame.y]))
    assert ut.score(result.indices[:, 2:], frame.true_indices).p_e == 0


@pytest.mark.parametrize("decoder", ["paper", "separate", "spatial"])
def test_the_other_decoders_gain_the_grid(draw, decoder):
    frame = draw(
        grid="12x8",
        channel="ula" if decoder == "spatial" else "rayleigh",
        num_active=5,
        num_antennas=64,
        power="ladder",
        ladder_step_db=10,
    )
    result = ut.decode(frame.y, frame.codebook, 1.0, decoder, grid="12x8")
    assert ut.score(result.indices, frame.true_indices).p_e == 0


@pytest.mark.parametrize(
    "fields",
    [
        {"speed_kmh": 120, "frequency_offset_hz": 350, "timing_offset_s": 1.7e-6, "num_active": 30},
        {"power": "open_loop", "time_samples": True, "panel": "4x8x1"},
        {"spread_db": 60, "num_active": 25},
        {"num_slots": 20, "num_active": 10},
        {"gap_symbols": 6, "frequency_offset_hz": 300, "snr_db": 25, "num_active": 20},
    ],
    ids=str,
)
def test_a_panel_is_decoded_with_its_gains(draw, fields):
    frame = draw(**{**GRID, "angular_spread_deg": 15, "panel": "4x4x2", "num_active": 40, **fields})
    result = decoded(frame)
    found = ut.score(result.indices, frame.true_indices)
    assert found.missed <= 1 and found.false <= 1
    rows, users = (result.indices[:, None] == frame.true_indices).all(-1).nonzero().T
    assert (result.gains[rows] / frame.gains[users]).log().abs().median() < 0.3


@pytest.mark.parametrize("codebook", ["gaussian", "shuffled_dft"])
def test_a_lone_user_without_any_noise_is_decoded(codebook):
    book = ut.Scenario(codebook=codebook, codeword_length=24, num_bits=7).make_codebook()
    for seed, noise_var in itertools.product(range(4), (1e-2, 1e-9)):
        sent = torch.randint(128, (6,), generator=torch.Generator().manual_seed(seed))
        y = 24**0.5 * book.matrix()[:, sent].T[..., None]
        # Two columns of a DFT are real, and a real sub-slot gets a warning.
        with warnings.catch_warnings(action="ignore", category=ut.ModelWarning):
            result = ut.decode(y, book, noise_var, "learned")
        assert ut.score(result.indices, sent[None]).p_e == 0


@pytest.mark.parametrize("index", range(3))
def test_a_weak_user_among_sure_ones_is_still_found(draw, generator, index):
    frame = draw(index, rho=0.97, num_active=20)
    gains = frame.gains.index_fill(0, torch.tensor([0]), 1.1)
    y = transmit(frame.true_indices, gains, frame.channels, frame.codebook, 1.0, generator)
    assert ut.score(decoded(frame, y).indices, frame.true_indices).missed == 0
