"""Frames whose sub-slots each have their own codebook and power."""

import pytest
import torch

import uura_torch as ut

UNEVEN = {"slot_bits": [9, 7, 8], "slot_lengths": [40, 24, 30], "slot_power": [2, 0.5, 1]}


@pytest.mark.parametrize("bits", [1, 17, 18, 100, 256])
def test_a_designed_frame_spends_exactly_the_bits_and_no_more_than_the_uses(bits):
    form = ut.design_frame(2, 50, 3200, bits)
    assert sum(form.slot_bits) == bits and sum(form.slot_lengths) <= 3200
    assert sum(form.slot_power) == pytest.approx(len(form.slot_bits))
    sizes = [(book.length, book.size) for book in form.codebooks]
    assert sizes == [(n, 2**j) for n, j in zip(form.slot_lengths, form.slot_bits, strict=True)]


def test_energy_is_charged_to_the_message_bits(draw):
    frame = draw(num_active=2, channel_uses=300, message_bits=40, ebn0_db=-3)
    assert float(frame.gains[0] * frame.slot_power.sum() / 40) == pytest.approx(10**-0.3)


@pytest.mark.parametrize("decoder", ["paper", "tracking", "learned", "separate"])
def test_uneven_sub_slots_pass_through_files_streams_and_decoders(draw, tmp_path, decoder):
    sent = draw(num_active=3, num_antennas=64, power="ladder", ladder_step_db=8, rho=0.9, **UNEVEN)
    ut.save_frame(tmp_path / "f.npz", sent)
    frame = ut.load_frame(tmp_path / "f.npz")
    known = frame.codebook, frame.noise_var, decoder, None, frame.slot_power
    result, stream = ut.decode(frame.y, *known), ut.Stream(*known)
    assert [stream.push(y).bits.shape[1] for y in frame.y] == [9, 16, 24]
    assert torch.equal(stream.finish().indices, result.indices)
    assert ut.score(result.indices, sent.true_indices).p_e == 0
    assert torch.equal(ut.bits_to_indices(result.bits, [9, 7, 8]), result.indices)


@pytest.mark.filterwarnings("ignore::uura_torch.errors.UuraWarning")
@pytest.mark.parametrize("rho", [1, 0.97])
def test_users_that_the_first_sub_slot_hides_are_found_in_the_others(draw, rho):
    frame = draw(num_active=20, rho=rho, snr_db=3, first_slot_power=0.25, num_bits=10)
    result = ut.decode(frame.y, frame.codebook, 1.0, "tracking", 20, frame.slot_power)
    assert ut.score(result.indices[:, 1:], frame.true_indices[:, 1:]).missed == 0


def test_the_command_designs_a_frame_that_it_can_simulate_and_decode(uura, tmp_path):
    out = uura("design", "-K", 5, "--channel-uses", 120, "--message-bits", 35)[1]
    settings = out.split("scenario: ")[1].split()
    uura("simulate", tmp_path / "f.npz", *settings, "rho=1")
    assert "recovered 5 of 5" in uura("decode", tmp_path / "f.npz", "--decoder", "tracking")[1]
