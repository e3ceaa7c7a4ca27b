"""Recordings as radios write them, and as their users misdescribe them."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.io import wavfile

import uura_torch as ut
from uura_torch.frontend.alignment import THOROUGH, Aligner
from uura_torch.frontend.evidence import Excerpt
from uura_torch.model.slot_codebooks import SlotCodebooks

LAYOUT = {"fft_size": 128, "prefix": 9, "first_subcarrier": -6, "start": "auto"}
LENGTH = 64 * 137


def load(air, files, **reading):
    """The frames, and the text of all warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        known = {"grid": air.ofdm.grid, "codebook": air.codebook, "num_slots": 8}
        frames = ut.load_frames(files, **LAYOUT | known | reading)
    return frames, " | ".join(str(each.message) for each in caught)


def search(air, samples, **reading):
    samples.astype("<c8").tofile(path := air.folder / "rx.cf32")
    return load(air, path, num_channels=samples.shape[1], **reading)


def loud(air, antennas):
    """As many strong users as antennas, within full scale, as interleaved I and Q."""
    air.bits = air.bits[:antennas]
    frame = np.pad(air.frame(antennas=antennas), ((3000, 3000), (0, 0)))
    return (0.6 * frame / abs(frame).max() + 0.02 * air.noise(*frame.shape)).view(float)


def twelve_bits(numbers):
    i, q = ((numbers * 2048).round().astype(int) % 4096).reshape(-1, 2).T
    return np.stack([i % 256, i // 256 + q % 16 * 16, q // 16], 1).astype("u1")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.wav", lambda path, x: wavfile.write(path, 3_840_000, (x * 2**15).astype("<i2"))),
        ("a.WAV", lambda path, x: wavfile.write(path, 3_840_000, (x * 128 + 128).astype("u1"))),
        ("a.bin", lambda path, x: wavfile.write(path, 3_840_000, x.astype("<f4"))),
        ("a.C64", lambda path, x: x.astype("<f4").tofile(path)),
        ("a.cs12", lambda path, x: twelve_bits(x).tofile(path)),
    ],
)
@pytest.mark.brief
def test_ordinary_files_give_the_samples_that_were_written(air, name, write):
    write(air.folder / name, numbers := loud(air, 1))
    (frame,), said = load(air, air.folder / name, start=3000)
    expected = air.ofdm.demodulate(numbers.view(complex)[3000:], 8)
    assert (frame.y - expected).abs().max() < 0.05 and not said


@pytest.mark.parametrize("stand_in", [0, 4000, 0x7FFFF000, 0xFFFFFFFF])
@pytest.mark.brief
def test_a_wav_file_that_was_written_through_a_pipe_is_read_to_its_end(air, stand_in):
    wavfile.write(path := air.folder / "a.wav", 3_840_000, (loud(air, 1) * 2**15).astype("<i2"))
    (whole,), content = load(air, path, start=3000)[0], path.read_bytes()
    place = content.index(b"data") + 4
    path.write_bytes(content[:place] + stand_in.to_bytes(4, "little") + content[place + 4 :])
    assert load(air, path, start=3000)[0][0].y.equal(whole.y)


def test_sigmf_recordings_of_one_antenna_each_in_real_pairs_and_capitals(air):
    numbers, files = loud(air, 2), [air.folder / f"CH{n}.SIGMF-META" for n in range(2)]
    for file, pair in zip(files, (numbers[:, :2], numbers[:, 2:]), strict=True):
        pair.astype("<f4").tofile(file.with_suffix(".SIGMF-DATA"))
        file.write_text(
            json.dumps({"global": {"core:datatype": "rf32_le", "core:num_channels": 2}})
        )
    (frame,), said = load(air, files)
    assert frame.y.shape[-1] == 2 and air.decodes(frame) and not said


@pytest.mark.parametrize(
    ("store", "given", "remedy", "right"),
    [
        (lambda x: (x * 128 + 128).astype("u1"), "ci16_le", "--datatype cu8", {"datatype": "cu8"}),
        (lambda x: (x * 128 + 128).astype("u1"), "ci8", "--datatype cu8", {"datatype": "cu8"}),
        (
            lambda x: (x * 2**15).astype("<i2"),
            "cf32_le",
            "--datatype ci16_le",
            {"datatype": "ci16_le"},
        ),
        (
            lambda x: np.append(np.ones(1, "<f4"), x.astype("<f4")),
            "cf32_le",
            "--header-bytes 4",
            {"header_bytes": 4},
        ),
        (
            lambda x: x.view(complex).T.astype("<c8", order="C"),
            "cf32_le",
            "--planar",
            {"planar": True},
        ),
        (
            lambda x: np.hstack(
                [x, x[:, [2, 3, 0, 1]] + 0.02 * np.sin(np.arange(x.size) ** 2.0).reshape(x.shape)]
            ).astype("<f4"),
            "cf32_le",
            "--num-channels 4",
            {"num_channels": 4},
        ),
    ],
)
@pytest.mark.brief
def test_the_remedy_that_is_named_is_the_one_that_works(air, store, given, remedy, right):
    store(loud(air, 2)).tofile(path := air.folder / "rx.bin")
    reading = {"datatype": given, "num_channels": 2}
    said = load(air, path, **reading)[1]
    assert remedy in said and "--sample-rate" not in said
    (frame,), said = load(air, path, **{**reading, **right})
    assert air.decodes(frame) and not said


def neighbour(air, kind, length):
    """Another signal beside the subcarriers, of a power near 1 on each of its own."""
    if kind == "carrier":
        return np.exp(2j * np.pi * 0.078 * np.arange(length))
    if kind == "wide burst":
        band = abs(np.fft.fftfreq(length) - 0.2) < 0.14
        return np.fft.ifft(air.noise(length) * band, norm="ortho")
    values = air.noise(length // air.ofdm.num_samples(1), air.codebook.length, 1)
    return replace(air.ofdm, first_subcarrier=6).modulate(values).numpy()[:, 0]


@pytest.mark.brief
@pytest.mark.parametrize("length", [4500, 9000, 18_000])
@pytest.mark.parametrize("kind", ["carrier", "wide burst", "the next subcarriers"])
def test_another_signal_beside_the_subcarriers_is_no_frame(air, kind, length):
    loud = 100 * neighbour(air, kind, length)[:, None] * air.noise(8)
    frames, said = search(air, air.stream(length + 11_000, {5000: loud})[:, :2])
    assert not frames and "not as described" not in said


@pytest.mark.brief
def test_a_frame_is_not_moved_to_take_in_the_idle_sub_slot_before_it(air):
    samples = torch.from_numpy(air.stream(12_000, {4000: air.frame(12_000)}))
    excerpt = Excerpt.of(samples, air.ofdm, SlotCodebooks(air.codebook), 8)
    # Of the two sub-slots that this probe tries, only the second lies in the frame.
    place = 4000 - air.ofdm.num_samples(1)
    found = Aligner(excerpt, True, None, []).near(place, THOROUGH[1:])
    assert found.start == pytest.approx(4000, abs=2)


@pytest.mark.brief
def test_damaged_samples_cost_only_the_frames_that_they_touch(air):
    samples = air.stream(36_000, {4000: air.frame(), 22_000: air.frame()})
    samples[:2000], samples[16_000, 2], samples[25_000, 1] = np.nan, 1e9, np.inf
    frames, said = search(air, samples)
    assert len(frames) == 2 and all(map(air.decodes, frames))
    assert "sample 25000" in said and "|" not in said


def test_a_step_of_the_gain_costs_no_further_probe(air, monkeypatch):
    probes, near = [], Aligner.near
    monkeypatch.setattr(Aligner, "near", lambda *given: probes.append(1) or near(*given))
    samples = air.stream(110_000, {10_000: air.frame()})
    samples[45_000:] *= np.linspace(1.2, 3, 8)
    frames, said = search(air, samples)
    assert len(frames) == 1 and len(probes) <= 3 and not said


@pytest.mark.parametrize("start", ["auto", 4000])
def test_samples_that_were_lost_inside_a_frame_are_named(air, uura, start):
    samples = np.delete(air.stream(20_000, {4000: air.frame()}), slice(9500, 9900), 0)
    err = uura("decode", air.write(samples), "--start", start, "--decoder", "learned")[2]
    assert "samples were lost near sample 9" in err and len(err.splitlines()) == 1


@pytest.mark.parametrize(("seconds", "lost"), [("00.0020000", False), ("00.0021000", True)])
def test_timestamps_show_lost_samples_too(air, seconds, lost):
    path = air.write(air.stream(16_000, {4000: air.frame()}))
    meta = json.loads(path.read_text())
    meta["captures"] = [
        {"core:sample_start": start, "core:datetime": f"2026-01-01T10:00:{time}Z"}
        for start, time in ((0, "00.0000000"), (7680, seconds))
    ]
    path.write_text(json.dumps(meta))
    assert ("lost samples" in load(air, path, start=4000)[1]) == lost


@pytest.mark.parametrize(("first", "stated"), [(3000, None), (-2500, 8)])
def test_touching_frames_of_other_devices_are_cut_where_the_devices_change(air, first, stated):
    starts = [first + n * LENGTH for n in range(3)]
    frames, said = search(
        air, air.stream(33_000, {n: air.frame() for n in starts}), num_slots=stated
    )
    assert [frame.start for frame in frames] == pytest.approx([n for n in starts if n > 0], abs=5)
    assert all(map(air.decodes, frames)) and "rotated" not in said


@pytest.mark.parametrize(("first", "stated"), [(3000, None), (3000, 8), (-2500, 8)])
def test_a_loop_is_decoded_if_its_beginning_was_heard_and_else_named(air, first, stated):
    samples = air.stream(3 * LENGTH + 5000, {first: np.tile(air.frame(), (3, 1))})
    frames, said = search(air, samples, num_slots=stated)
    assert ("in a loop" in said) == (first < 0)
    assert first < 0 or (len(frames) == 3 and all(map(air.decodes, frames)))


def test_phase_noise_brings_no_advice_to_scramble(air, uura):
    turns = np.exp(0.05j * air.rng.normal(size=LENGTH).cumsum())[:, None]
    path = air.write(air.stream(16_000, {4000: 10 * air.frame() * turns}))
    status, out, err = uura("decode", path, "--start", "auto", "--decoder", "learned")
    assert status == 0 and "whole messages" in out and "scramble" not in err


def test_a_long_frame_of_unstated_length_stays_whole(air):
    air.bits = torch.randint(2, (4, 24 * 12), generator=torch.Generator().manual_seed(0))
    (frame,), said = search(air, air.stream(32_000, {3000: air.frame()}), num_slots=None)
    assert len(frame.y) == 24 and not said
