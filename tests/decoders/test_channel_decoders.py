import pytest
import torch

import uura_torch as ut
from uura_torch.decoders.array_covariance import snapshot_covariance
from uura_torch.simulation import transmit


def resend(frame, generator, indices=None, channels=None):
    indices = frame.true_indices if indices is None else indices
    channels = frame.channels if channels is None else channels
    return transmit(
        indices, frame.gains, channels, frame.codebook, 1.0, generator, frame.slot_power
    )


@pytest.mark.parametrize(
    "fields",
    [
        {"rho": 0.9},
        {"rho": 1},
        {"channel": "rician", "speed_kmh": 60, "rician_k_db": 3},
        {"channel": "uma", "speed_kmh": 30, "power": "uniform"},
        {"channel": "umi", "speed_kmh": 3, "power": "uniform"},
    ],
    ids=str,
)
def test_tracking_recovers_fifty_users(draw, fields):
    frame = draw(**fields)
    result = ut.decode(frame.y, frame.codebook, 1.0, "tracking")
    assert ut.score(result.indices, frame.true_indices).p_e <= 0.04
    assert result.confidence.median() > 0.99


def test_tracking_recovers_a_hundred_users_at_minus_eleven_db(draw):
    frame = draw(
        num_active=100,
        num_antennas=50,
        codeword_length=400,
        rho=1,
        ebn0_db=-11,
        first_slot_power=3.5,
    )
    result = ut.decode(frame.y, frame.codebook, 1.0, "tracking", 100, frame.slot_power)
    assert ut.score(result.indices, frame.true_indices).p_e <= 0.05


@pytest.mark.parametrize("slot", [0, 1, 4, 7])
def test_tracking_resolves_a_triple_collision(draw, generator, slot):
    frame = draw(num_active=20, rho=0.95)
    indices = frame.true_indices.clone()
    indices[1:3, slot] = indices[0, slot]
    result = ut.decode(resend(frame, generator, indices), frame.codebook, 1.0, "tracking")
    assert ut.score(result.indices, indices).p_e == 0


def test_users_too_weak_at_first_are_traced_back(draw):
    frame = draw(num_active=20, rho=1, first_slot_power=0.1)
    result = ut.decode(frame.y, frame.codebook, 1.0, "tracking", slot_power=frame.slot_power)
    assert ut.score(result.indices, frame.true_indices).missed <= 1


def test_a_burst_in_the_first_sub_slot_leaves_no_class(draw, generator):
    frame = draw(num_active=12, rho=0.9)
    channels = frame.channels.clone()
    channels[1:, :2] = 0
    result = ut.decode(resend(frame, generator, channels=channels), frame.codebook, 1.0, "tracking")
    assert len(result.indices) == 10 and ut.score(result.indices, frame.true_indices[2:]).p_e == 0


def test_each_users_own_doppler_is_followed(draw, generator):
    frame = draw(rho=0.99)
    turns = torch.exp(1j * torch.arange(8)[:, None] * torch.linspace(-3, 3, 50))
    y = resend(frame, generator, channels=frame.channels * turns[..., None])
    assert (
        ut.score(ut.decode(y, frame.codebook, 1.0, "tracking").indices, frame.true_indices).p_e == 0
    )


def test_on_independent_fading_tracking_uses_gains_and_knows_its_limit(draw):
    ladder, equal = draw(num_active=10, power="ladder", ladder_step_db=5), draw()
    result = ut.decode(ladder.y, ladder.codebook, 1.0, "tracking")
    assert ut.score(result.indices, ladder.true_indices).p_e == 0
    with pytest.warns(ut.StitchingWarning):
        assert ut.decode(equal.y, equal.codebook, 1.0, "tracking").confidence.sum() < 1


def test_a_snapshot_gives_a_positive_definite_toeplitz_covariance(generator):
    covariance = snapshot_covariance(
        torch.randn(3, 16, dtype=torch.complex128, generator=generator), 5
    )
    assert torch.allclose(covariance, covariance.mH) and torch.linalg.eigvalsh(covariance).min() > 0
    assert torch.allclose(covariance[:, 1:, 1:], covariance[:, :-1, :-1])


@pytest.mark.parametrize("slot", [0, 3])
def test_spatial_tells_equal_gains_apart_by_direction_through_a_collision(draw, generator, slot):
    frame = draw(
        num_active=5, num_antennas=64, channel="ula", sector_deg=0, angular_spread_deg=3, snr_db=15
    )
    channels = frame.channels * torch.exp(1j * torch.linspace(-2, 2, 5)[:, None] * torch.arange(64))
    indices = frame.true_indices.clone()
    indices[3, slot] = indices[0, slot]
    result = ut.decode(resend(frame, generator, indices, channels), frame.codebook, 1.0, "spatial")
    assert ut.score(result.indices, indices).p_e == 0
    assert ((result.gains / frame.gains).log().abs() < 0.6).all()
