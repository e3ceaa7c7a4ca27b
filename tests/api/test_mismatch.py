"""Where the model does not fit, one warning names the remedy; where it does, there is none."""

import threading
import warnings

import pytest
import torch

import uura_torch as ut
from uura_torch.simulation import transmit
from uura_torch.support.notices import collect, notify

both = pytest.mark.parametrize("decoder", ["paper", "tracking"])


def misfits(frame, decoder, y=None, **known):
    with warnings.catch_warnings(record=True, action="always") as caught:
        ut.decode(frame.y if y is None else y, frame.codebook, frame.noise_var, decoder, **known)
    return [str(entry.message) for entry in caught if entry.category is ut.ModelWarning]


def delayed(frame, count, rows):
    """y with the first ``count`` users late by ``rows`` rows."""
    users = frame.true_indices[:count], frame.gains[:count], frame.channels[..., :count, :]
    part = transmit(*users, frame.codebook, 0, torch.Generator())
    moved = torch.nn.functional.pad(part.flatten(0, 1), (0, 0, rows, -rows))
    return frame.y - part + moved.view_as(part)


@both
@pytest.mark.parametrize(("true", "declared"), [("12x8", None), ("24x4", None), ("12x8", "8x12")])
def test_a_missing_or_wrong_grid_is_named(draw, decoder, true, declared):
    frame = draw(grid=true, rho=1, power="uniform", num_active=20, num_slots=2)
    (text,) = misfits(frame, decoder, grid=declared)
    assert f"--grid) as subcarriers x symbols; {true} fits best" in text


@both
def test_a_real_valued_signal(draw, decoder):
    frame = draw(num_active=5, num_slots=2)
    for y in (frame.y.real, frame.y.real * (0.6 + 0.8j)):
        (text,) = misfits(frame, decoder, y)
        assert "real-valued" in text
    with pytest.warns(ut.ModelWarning, match="real-valued"):
        ut.detect(frame.y.real, frame.codebook, 1.0)


@both
@pytest.mark.parametrize(
    ("fields", "count", "rows", "cause"),
    [
        ({}, 25, 7, "7 sample(s) late"),
        ({"snr_db": 20}, 1, 2, "2 sample(s) late"),
        ({"grid": "12x8", "snr_db": 20}, 4, 24, "2 symbol(s) late"),
        ({}, 12, 100, "after the first sub-slot"),
        ({"num_active": 3}, 3, 100, "after the first sub-slot"),
    ],
    ids=str,
)
def test_users_that_start_late(draw, decoder, fields, count, rows, cause):
    frame = draw(rho=0.95, num_slots=4, **fields)
    (text,) = misfits(frame, decoder, delayed(frame, count, rows), grid=frame.grid)
    assert cause in text and "--start" in text


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"noise_error_db": -4}, "dB from noise_var"),
        ({"num_interferers": 1, "interferer_db": 5}, "an interferer"),
        ({"noise_spread_db": 15}, "antenna to antenna"),
    ],
    ids=str,
)
def test_a_decoder_that_trusts_the_noise_warns_of_it(draw, fields, cause):
    (text,) = misfits(draw(num_slots=1, snr_db=15, **fields), "paper")
    assert cause in text and "'learned'" in text


def test_another_codebook_than_the_users(draw):
    (text,) = misfits(draw(num_slots=3), "tracking", draw(num_slots=3, codebook_seed=1).y)
    assert "check the codebook" in text


@both
@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"power": "cell"},
        {"num_active": 0},
        {"num_antennas": 4, "num_active": 5},
        {"channel": "ula"},
    ],
    ids=str,
)
def test_a_model_that_fits_gives_no_warning(draw, decoder, fields):
    for index in range(3):
        assert misfits(draw(index, rho=0.95, num_slots=3, **fields), decoder) == []


def test_one_threads_notices_are_not_swallowed_by_another():
    with pytest.warns(ut.RangeWarning), collect() as mine:
        thread = threading.Thread(target=notify, args=(ut.RangeWarning("theirs"),))
        thread.start()
        thread.join()
    assert mine == []


def sharing(frame, shared, generator):
    """The frame again, with two messages that agree in the sub-blocks ``shared``."""
    indices = frame.true_indices.clone()
    indices[1, shared] = indices[0, shared]
    return transmit(indices, frame.gains, frame.channels, frame.codebook, 1.0, generator), indices


@pytest.mark.parametrize("shared", [slice(0, 4), slice(2, 8)], ids=str)
def test_a_message_that_hides_behind_a_similar_one_is_reported(draw, generator, shared):
    frame = draw(num_active=10, rho=0.95)
    with pytest.warns(ut.StitchingWarning, match="1 message.*share a header"):
        ut.decode(sharing(frame, shared, generator)[0], frame.codebook, 1.0, "tracking")
    with warnings.catch_warnings(action="error"):
        ut.decode(frame.y, frame.codebook, 1.0, "tracking")


def test_two_messages_that_share_every_other_sub_block_are_both_decoded(draw, generator):
    frame = draw(num_active=10, rho=0.95)
    y, sent = sharing(frame, slice(0, 8, 2), generator)
    with warnings.catch_warnings(action="error"):
        assert ut.score(ut.decode(y, frame.codebook, 1.0, "tracking").indices, sent).p_e == 0


@pytest.mark.parametrize(("prefix_share", "warned"), [(1 / 14, True), (0.25, False)])
def test_delays_are_named_if_they_exceed_the_prefix(draw, prefix_share, warned):
    # In this frame 8 of the 12 users are later than the short prefix.
    frame = draw(
        2,
        **{"grid": "12x8", "channel": "delay_doppler", "speed_kmh": 3, "codebook": "shuffled_dft"},
        **{"time_samples": True, "timing_offset_s": 5e-6, "prefix_share": prefix_share},
        **{"num_active": 12, "num_slots": 4, "snr_db": 27, "delay_spread_s": 1e-7},
    )
    found = misfits(frame, "tracking", grid=frame.grid)
    assert ["exceed the cyclic prefix" in text for text in found] == [True] * warned
