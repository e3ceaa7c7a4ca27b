"""A signal that does not fit its description gets a warning, whose remedy works."""

import re
import shlex
from dataclasses import replace

import numpy as np
import pytest

import uura_torch as ut

pytestmark = [pytest.mark.brief, pytest.mark.filterwarnings("error::uura_torch.UuraWarning")]
FLAGS = {"swap-iq", "first-subcarrier", "sample-rate", "nr-phase-hz", "carrier-offset-hz", "start"}


def swapped(air):
    return air.write(1j * air.stream(air.length, {0: air.frame()}).conj())


def phase_term(air):
    frame = air.frame(ofdm=replace(air.ofdm, nr_phase_hz=3.5e9))
    return air.write(air.stream(air.length, {0: frame}), capture={"core:frequency": 3.5e9})


def offset(air):
    return air.write(
        air.stream(air.length, {0: air.frame(7500)}), capture={"core:frequency": 3.5e9}
    )


def far_offset(air):
    return air.write(air.stream(air.length, {0: air.frame(47_000)}))


def far_start(air):
    return air.write(air.stream(300_000, {250_000: air.frame()}))


def subcarriers(air):
    frame = air.frame(ofdm=replace(air.ofdm, first_subcarrier=31))
    return air.write(air.stream(air.length, {0: frame}))


def rate(air):
    frame = air.frame(ofdm=replace(air.ofdm, fft_size=256, prefix=18))
    return air.write(air.stream(len(frame), {0: frame}), rate=None)


def swapped_and_late(air):
    return air.write(1j * air.stream(60_000, {40_000: air.frame()}).conj())


@pytest.mark.parametrize(
    ("record", "flags"),
    [
        (swapped, "swap-iq"),
        (phase_term, "nr-phase-hz"),
        (offset, "carrier-offset-hz"),
        (far_offset, "carrier-offset-hz"),
        (far_start, "start"),
        (subcarriers, "first-subcarrier"),
        (rate, "sample-rate"),
        (swapped_and_late, "swap-iq start"),
    ],
)
def test_the_flag_that_is_named_mends_the_frame(air, uura, record, flags):
    path = record(air)
    with pytest.warns(ut.ModelWarning) as caught:
        ut.load_frames(path)
    (text,) = (str(each.message) for each in caught)
    assert {flag for flag in FLAGS if f"--{flag}" in text} == set(flags.split())
    remedy = shlex.split(" ".join(re.findall(r"pass ([^;]*)", text)))
    _, out, err = uura("decode", path, "--decoder", "tracking", *remedy)
    assert err == "" and all("".join(map(str, row)) in out for row in air.bits.tolist())


@pytest.mark.parametrize(("record", "flag"), [(swapped_and_late, "swap-iq"), (phase_term, "nr-ph")])
def test_a_search_names_the_cause_too(air, record, flag):
    with pytest.warns(ut.ModelWarning, match=flag):
        ut.load_frames(record(air), start="auto")


def test_the_phase_term_is_told_from_an_offset_without_a_stated_carrier(air):
    frame = 3 * air.frame(ofdm=replace(air.ofdm, nr_phase_hz=3.5e9))
    with pytest.warns(ut.ModelWarning, match="--nr-phase-hz with the devices' carrier"):
        ut.load_frames(air.write(air.stream(air.length, {0: frame})))


@pytest.mark.parametrize("start", [None, "auto"])
def test_another_codebook_fits_no_cause_and_that_is_said(air, start):
    samples = air.stream(30_000, {0: air.frame()})
    air.codebook = ut.DFTCodebook(air.codebook.rows.roll(5), air.codebook.size)
    with pytest.warns(ut.ModelWarning, match="none of the usual causes"):
        ut.load_frames(air.write(samples), start=start)


def test_an_idle_frame_beside_a_busy_band_is_silent(air):
    ofdm = replace(air.ofdm, first_subcarrier=30)
    neighbour = ofdm.modulate(air.noise(8, air.codebook.length, 1)).numpy() * 3 * air.noise(8)
    assert len(ut.load_frames(air.write(air.stream(air.length, {0: neighbour})))) == 1


def test_what_leaks_from_loud_users_is_not_taken_for_others_off_the_grid(air):
    frame = ut.load_frame(
        air.write(air.stream(air.length, {0: 1000 * air.frame(100)}), noise_var=None)
    )
    assert 0.25 < frame.noise_var < 4 and air.decodes(frame)


def test_a_crowd_is_silent(air, draw):
    sent = draw(num_active=50, grid="12x4", num_bits=10, codebook="shuffled_dft")
    assert len(ut.load_frames(air.write(air.ofdm.modulate(sent.y).numpy()))) == 1


def test_the_command_gives_one_cause_only(air, uura):
    with pytest.warns(ut.ModelWarning, match="--swap-iq") as caught:
        from uura_torch.cli import uura as command

        command.main(["decode", str(swapped(air)), "--decoder=tracking"], standalone_mode=False)
    assert len(caught) == 1


def test_dc_is_removed_and_the_all_zero_message_is_not(air):
    samples = air.stream(air.length, {0: air.frame()})
    plain = ut.load_frame(air.write(samples))
    assert np.array_equal(plain.y, air.ofdm.demodulate(samples.astype("c8")))
    shifted = ut.load_frame(air.write(samples + 10 * air.noise(8), noise_var=None))
    assert 0.8 < shifted.noise_var < 1.25 and air.decodes(shifted)
    zeros = air.stream(air.length, {0: 10 * air.frame(bits=0 * air.bits[:1])})
    assert np.array_equal(
        ut.load_frame(air.write(zeros)).y, air.ofdm.demodulate(zeros.astype("c8"))
    )


def test_the_phase_term_is_that_of_the_standard(air):
    """Upconverted at f0, each symbol's carrier has the phase 0 where its prefix ends."""
    carrier, values = 3.5e9, np.zeros((4, 48, 1))
    values[:, 6::12] = 1
    samples = replace(air.ofdm, prefix=[11, 9], nr_phase_hz=carrier).modulate(values).numpy()[:, 0]
    ends = np.cumsum([11, *[128 + 9, 128 + 11] * 7])
    assert np.allclose(samples[ends] * np.exp(2j * np.pi * carrier * ends / 3.84e6), 128**-0.5)


@pytest.mark.parametrize(("size", "prefix"), [(256, 16), (80, 5), (208, 13)])
def test_resampling_gives_the_grid_that_the_finer_transform_sees(air, size, prefix):
    other = replace(air.ofdm, fft_size=size, prefix=prefix)
    samples = np.pad(air.frame(ofdm=other), ((101, 50), (0, 0)))
    frame = ut.load_frame(air.write(samples, rate=size * 30e3, prefix=[8]), start=101)
    expected = other.demodulate(samples[101:], 8)
    assert (frame.y - expected).norm() < 0.05 * expected.norm()


def test_a_stated_rate_that_is_a_placeholder_changes_nothing(air):
    samples = air.stream(20_000, {0: air.frame()})
    true, stated = (ut.load_frame(air.write(samples, rate=hz)).y for hz in (3.84e6, 1e6))
    assert np.array_equal(true, stated)
