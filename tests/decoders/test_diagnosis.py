"""What ``learned`` says of a frame that it cannot decode whole, and only of such a frame."""

import warnings

import pytest
import torch

import uura_torch as ut
from uura_torch.simulation import transmit

PANEL = {
    "channel": "delay_doppler",
    "speed_kmh": 30,
    "panel": "4x4x2",
    "power": "uniform",
    "num_slots": 4,
}
ECHOED = {"grid": "12x8", "codebook": "shuffled_dft", "num_active": 5, "rho": 1, "snr_db": 20}
LONG = {"num_active": 30, "codeword_length": 200, "num_slots": 6, "rho": 1}


def decoded(frame, y=None, sent=None):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = ut.decode(
            frame.y if y is None else y, frame.codebook, 1.0, "learned", grid=frame.grid
        )
    score = ut.score(result.indices, frame.true_indices if sent is None else sent)
    return score, " | ".join(str(each.message) for each in caught)


def test_a_dead_antenna_of_two_is_named(draw):
    frame = draw(num_active=3, num_antennas=2, rho=0.95, snr_db=20, num_slots=4)
    assert "antenna(s) 2 record only zeros" in decoded(frame, frame.y * torch.tensor([1, 0]))[1]


def test_copied_antennas_are_named_and_give_no_false_message(draw):
    frame = draw(num_active=5, num_antennas=8, num_slots=4, rho=0.95, snr_db=15)
    score, said = decoded(frame, frame.y[..., [0, 0, 0, 3, 4, 5, 6, 7]])
    assert score.p_e == 0 and "antenna(s) 2, 3 are copies" in said and "6 of 8" in said


@pytest.mark.parametrize(
    "fields", [{"snr_db": 5}, {"num_active": 90, "snr_db": 5}], ids=["light", "heavy"]
)
def test_static_users_who_start_late_are_named(draw, generator, fields):
    frame = draw(**{**LONG, **fields})
    channels = frame.channels.clone()
    channels[0, :8] = 0
    y = transmit(frame.true_indices, frame.gains, channels, frame.codebook, 1.0, generator)
    score, said = decoded(frame, y, frame.true_indices[8:])
    assert score.missed == 0 and score.false <= 3 and "start after the first sub-slot" in said


@pytest.mark.parametrize("count", [30, 90])
def test_a_shared_header_is_not_blamed_on_late_users(draw, generator, count):
    frame = draw(**{**LONG, "num_active": count})
    sent = frame.true_indices.clone()
    sent[:10, :3] = sent[0, :3]
    y = transmit(sent, frame.gains, frame.channels, frame.codebook, 1.0, generator)
    said = decoded(frame, y, sent)[1]
    assert "--scramble" in said and "start after" not in said


@pytest.mark.parametrize(
    "fields",
    [
        {"num_active": 100, "snr_db": 2, "rho": 1, "frequency_offset_hz": 300},
        {"num_active": 200, "snr_db": 3, "rho": 0.9, "num_slots": 4},
    ],
    ids=["turning", "fading"],
)
def test_a_crowd_whose_channels_change_is_not_taken_for_a_static_one(draw, fields):
    score, said = decoded(draw(**{**LONG, **fields}))
    assert score.p_e < 0.1 and not said


def test_a_light_load_does_not_pay_for_the_static_search(draw, monkeypatch):
    monkeypatch.setattr("uura_torch.decoders.static_search.backend.search", None)
    frame = draw(
        num_active=20, num_antennas=16, codeword_length=200, rho=0.9, snr_db=7, num_slots=4
    )
    assert decoded(frame)[0].p_e <= 0.1


def test_users_who_collide_in_the_first_of_two_sub_slots_come_back(draw, generator):
    frame = draw(num_active=20, num_slots=2, rho=0.99, snr_db=20)
    sent = frame.true_indices.clone()
    sent[:3, 0] = sent[3:6, 0]
    y = transmit(sent, frame.gains, frame.channels, frame.codebook, 1.0, generator)
    score, said = decoded(frame, y, sent)
    assert score.missed == 0 and score.false <= 1 and not said


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        (
            {"grid": "12x8", "frequency_offset_hz": 7000, "time_samples": True},
            "carrier frequencies",
        ),
        (
            {"grid": "12x8", "frequency_offset_hz": 7000, "codebook": "shuffled_dft"},
            "carrier frequencies",
        ),
        ({"grid": "144x1", "delay_spread_s": 2e-6, "codebook": "shuffled_dft"}, "as wide as 144x1"),
    ],
    ids=str,
)
def test_channels_beyond_the_model_are_named(draw, fields, cause):
    score, said = decoded(draw(**PANEL, num_active=12, **fields))
    assert score.p_e > 0.1 and cause in said


def test_delays_within_a_long_prefix_give_no_warning(draw):
    late = {
        "time_samples": True,
        "prefix_share": 0.25,
        "timing_offset_s": 4e-6,
        "delay_spread_s": 1e-7,
    }
    frame = draw(**PANEL, **late, num_active=10, snr_db=30, grid="12x8", codebook="shuffled_dft")
    assert decoded(frame) == (ut.score(frame.true_indices, frame.true_indices), "")


def test_a_frame_that_loses_users_whom_it_never_saw_warns(draw):
    score, said = decoded(draw(num_active=50, rho=0.95, snr_db=-1.5, num_slots=5))
    assert score.p_md > 0.25 and "too weak" in said


def test_users_who_fade_in_the_first_sub_slot_are_not_called_late(draw, generator):
    frame = draw(num_active=12, rho=0.95, snr_db=25, num_slots=5)
    channels = frame.channels.clone()
    channels[0, :4] *= 0.45
    y = transmit(frame.true_indices, frame.gains, channels, frame.codebook, 1.0, generator)
    score, said = decoded(frame, y)
    assert score.p_e == 0 and not said


@pytest.mark.parametrize("length", [8, 12])
def test_sound_frames_of_short_codewords_get_no_warning(draw, length):
    for index in range(3):
        sizes = {"codeword_length": length, "num_active": length // 4, "num_slots": 4}
        score, said = decoded(draw(index, **sizes, rho=1, snr_db=22))
        assert score.p_e == 0 and not said


def with_a_late_echo(frame, generator):
    """The signal of ``frame``, in which one user has a second path beyond the receiver's modes."""
    channels = frame.channels.clone()
    late = torch.exp(-2j * torch.pi * torch.arange(96) * 5 / 12)[:, None]
    channels[:, :, 0] += 0.7 * channels[:, :, 1].flip(-1) * late
    return transmit(frame.true_indices, frame.gains, channels, frame.codebook, 1.0, generator)


def test_a_late_echo_of_a_decoded_message_gives_no_warning(draw, generator):
    frame = draw(**ECHOED)
    score, said = decoded(frame, with_a_late_echo(frame, generator))
    assert score.p_e == 0 and not said


@pytest.mark.filterwarnings("error::uura_torch.errors.UuraWarning")
def test_a_late_echo_gives_no_warning_in_a_stream_whose_window_holds_only_its_end(draw, generator):
    frame, idle = draw(**ECHOED | {"snr_db": 24}), draw(**ECHOED | {"num_active": 0}).y
    # The model is first tested on the sub-slots from 8 to 15.
    air = torch.cat([idle[:5], with_a_late_echo(frame, generator), idle])
    assert len(list(ut.listen(air, frame.codebook, 1.0, 8, grid=frame.grid))) == 5


def test_one_faded_user_among_many_faint_ones_is_not_called_late(draw, generator):
    frame = draw(rho=1, snr_db=2)
    channels, gains = frame.channels.clone(), frame.gains.clone()
    channels[:2, 0], gains[0] = 0, 6
    y = transmit(frame.true_indices, gains, channels, frame.codebook, 1.0, generator)
    score, said = decoded(frame, y)
    assert score.missed == 1 and "start after" not in said
