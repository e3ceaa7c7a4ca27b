"""Each sub-block's probability, the bits' logits and the channels."""

import pytest
import torch

import uura_torch as ut
from uura_torch.decoders.soft import sub_block_probabilities


def test_a_weak_link_puts_the_shorter_side_of_a_row_in_doubt():
    links = torch.tensor([[0.9, 0.5, 1, 1, 1], [1, 1, 1, 0.5, 1], [0, 0, 0.8, 1, 0]])
    indices = torch.tensor([[1] * 5, [1] * 5, [-1, -1, 1, 1, -1]])
    expected = torch.tensor([[0.45, 0.9, 0.9, 0.9, 0.9], [1, 1, 1, 0.5, 0.5], [0, 0, 0.8, 0.8, 0]])
    assert torch.allclose(sub_block_probabilities(indices, links), expected)


@pytest.mark.filterwarnings("ignore::uura_torch.errors.StitchingWarning")
def test_doubtful_rows_keep_their_best_guess_with_probabilities_that_hold(draw):
    found = []
    alike = {"channel": "ula", "num_active": 20, "num_antennas": 64}
    for index, fields in enumerate([*[{"rho": 0.5}] * 5, alike]):
        frame = draw(index, **fields)
        result = ut.decode(frame.y, frame.codebook, 1.0, "learned")
        guesses, kept = ut.bits_to_indices(result.logits > 0, 12), result.indices >= 0
        assert torch.equal(guesses[kept], result.indices[kept])
        same, chance = guesses[:, None] == frame.true_indices, result.probabilities
        assert torch.allclose(result.logits.abs().sigmoid()[:, ::12], (1 + chance) / 2, atol=1e-6)
        found.append((same[torch.arange(len(same)), same.sum(2).argmax(1)], chance, kept))
    right, chance, kept = map(torch.cat, zip(*found, strict=True))
    erased = ~kept & (chance > 0)
    assert erased.sum() > 3 and right[erased].any()
    doubtful = (chance > 0) & (chance < 0.9)
    assert abs(right[doubtful].double().mean() - chance[doubtful].mean()) < 0.15
    assert right[chance > 0.99].double().mean() > 0.95


@pytest.mark.parametrize(
    "fields",
    [
        {"rho": 0.95, "noise_var": 4.0, "slot_power": [2, 1, 0.5, 1], "num_slots": 4},
        {"rho": 0.95, "num_slots": 14},
        {"channel": "delay_doppler", "speed_kmh": 30, "grid": "12x4", "codebook": "shuffled_dft"},
    ],
    ids=["units", "long", "grid"],
)
def test_the_channels_are_those_of_the_signal_model(draw, fields):
    frame = draw(num_active=5, snr_db=25, **fields)
    known = {"slot_power": frame.slot_power, "grid": frame.grid}
    result = ut.decode(frame.y, frame.codebook.matrix() * 2, frame.noise_var, "learned", **known)
    users = (result.indices[:, None] == frame.true_indices).all(2).int().argmax(1)
    amplitudes = (frame.gains[:, None] * frame.slot_power).sqrt() / 2
    truth = frame.channels.movedim(-2, 0)
    truth = (truth * amplitudes.view(*amplitudes.shape, *[1] * (truth.ndim - 2)))[users]
    assert result.channels.shape == truth.shape
    assert (result.channels - truth).norm() < 0.15 * truth.norm()


def test_other_decoders_have_no_soft_outputs_and_their_payloads_are_their_bits(small):
    result = ut.decode((frame := small()).y, frame.codebook, 1.0)
    assert result.probabilities is result.logits is result.channels is None
    assert torch.equal(result.payloads, result.bits)
