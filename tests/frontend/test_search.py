"""`start="auto"`."""

import json
import tarfile
from dataclasses import replace

import numpy as np
import pytest
import torch

import uura_torch as ut
from uura_torch.frontend.evidence import codeword_energies, codeword_evidence
from uura_torch.io.formats.streams import Recording
from uura_torch.simulation import generator_for
from uura_torch.simulation.capture import arrival

pytestmark = pytest.mark.filterwarnings("error::uura_torch.UuraWarning")
LENGTH = 8768


def assert_found(frames, offsets):
    assert len(frames) == len(offsets)
    for frame, (start, offset) in zip(frames, offsets.items(), strict=True):
        assert abs(frame.start - start) <= 2 and abs(frame.carrier_offset_hz - offset) < 150


def test_every_frame_is_found_once_in_pieces_of_a_fixed_size(air, monkeypatch):
    # The last three lie before, across and after the end of the first piece.
    offsets = {0: -7500, 40_001: 12_000, 190_003: 0, 205_000: 3800, 216_100: 7500}
    samples = air.stream(260_000, {start: air.frame(hz) for start, hz in offsets.items()})
    read, counts = Recording.read, []
    monkeypatch.setattr(Recording, "read", lambda *a: counts.append(a[2]) or read(*a))
    frames = ut.load_frames(air.write(samples + 3), start="auto")
    assert_found(frames, offsets)
    assert max(counts) == 24 * LENGTH and air.decodes(frames[1])


def test_frames_without_a_pause_are_told_apart(air):
    offsets = dict.fromkeys(range(0, 4 * LENGTH, LENGTH), 2000)
    samples = air.stream(4 * LENGTH, {start: air.frame(2000) for start in offsets})
    assert_found(ut.load_frames(air.write(samples), start="auto"), offsets)


def test_a_weak_frame_is_found_beside_a_loud_one(air):
    frames = {3000: 0.25 * air.frame(-900, bits=air.bits[:1]), 3200 + LENGTH: 100 * air.frame(500)}
    found = ut.load_frames(air.write(air.stream(40_000, frames)), start="auto")
    assert [round(frame.start, -1) for frame in found] == [3000, 11970]


def tone(air, length, subcarrier):
    return 30 * np.exp(2j * np.pi * subcarrier / 128 * np.arange(length))[:, None] * air.noise(8)


@pytest.mark.brief
def test_a_tone_neither_hides_a_frame_nor_is_taken_for_the_all_zero_message(air):
    frames = {5000: air.frame(1000), 25_000: 3 * air.frame(bits=0 * air.bits[:1])}
    samples = air.stream(50_000, {5000: frames[5000]}) + tone(air, 50_000, 20.3)
    assert_found(ut.load_frames(air.write(samples), start="auto"), {5000: 1000})
    found = ut.load_frames(air.write(air.stream(50_000, frames)), start="auto")
    air.bits = 0 * air.bits[:1]
    assert len(found) == 2 and air.decodes(found[1])


@pytest.mark.parametrize("subcarrier", [None, 2.2, 20.3])
def test_an_idle_recording_has_no_frame_and_says_so(air, uura, subcarrier, tmp_path):
    wave = 0 if subcarrier is None else tone(air, 300_000, subcarrier)
    path = air.write(air.stream(300_000, {}) + wave)
    status, out, err = uura("decode", path, "--start", "auto", "-o", tmp_path / "none.npz")
    assert (status, err) == (0, "") and "no frame found" in out
    assert len(np.load(tmp_path / "none.npz")["bits"]) == 0


def test_a_frame_that_is_cut_is_named_and_left_out(air):
    samples = air.stream(30_000, {-3000: air.frame(), 10_000: air.frame(), 25_000: air.frame()})
    with pytest.warns(ut.UuraWarning, match="only part of the frame") as caught:
        frames = ut.load_frames(air.write(samples), start="auto")
    assert len(caught) == 2
    assert_found(frames, {10_000: 0})


def test_a_length_that_is_not_stated_is_that_of_the_codewords(air):
    frames = {700: air.frame(bits=air.bits[:, :36]), 9000: air.frame(1000)}
    found = ut.load_frames(air.write(air.stream(30_000, frames), num_slots=None), start="auto")
    assert_found(found, {700: 0, 9000: 1000})
    assert [len(frame.y) for frame in found] == [3, 8]


@pytest.mark.brief
def test_5g_with_its_longer_prefixes_gaps_and_phase_term(air):
    layout = {"prefix": [11, *[9] * 3], "gap_symbols": 2, "first_subcarrier": 20}
    ofdm = replace(air.ofdm, nr_phase_hz=3.5e9, **layout)
    path = air.write(air.stream(30_000, {5003: air.frame(-4000, ofdm)}), **layout)
    frames = ut.load_frames(path, start="auto", nr_phase_hz=3.5e9)
    assert_found(frames, {5003: -4000})
    assert air.decodes(frames[0])


def test_places_count_the_recordings_own_samples(air):
    fine = replace(air.ofdm, fft_size=384, prefix=27)
    samples = air.stream(60_000, {10_001: air.frame(2500 / 3, fine)})
    (frame,) = ut.load_frames(air.write(samples, rate=3 * 3.84e6), start="auto")
    assert abs(frame.start - 10_001) <= 5 and abs(frame.carrier_offset_hz - 2500) < 150
    assert air.decodes(frame)


def test_sorted_rows_decode_or_warn_of_the_offset(air, recwarn):
    air.codebook = ut.Scenario(grid="12x8").make_codebook()
    frame = ut.load_frame(air.write(air.stream(20_000, {4000: air.frame(5000)})), start="auto")
    assert air.decodes(frame) or "--carrier-offset-hz" in str(recwarn.pop().message)


@pytest.mark.brief
def test_a_compressed_archive_is_searched_too(air, tmp_path):
    offsets = {1000: 0, 12_000: 0, 23_000: 0, 34_000: 0, 45_000: 0}
    path = air.write(air.stream(60_000, {start: air.frame() for start in offsets}))
    with tarfile.open(tmp_path / "rx.sigmf.gz", "w:gz", compresslevel=1) as archive:
        for file in (path, path.with_suffix(".sigmf-data")):
            archive.add(file, f"rx/{file.name}")
    plain, packed = (ut.load_frames(p, start="auto") for p in (path, tmp_path / "rx.sigmf.gz"))
    assert_found(packed, offsets)
    assert torch.equal(plain[-1].y, packed[-1].y)


def test_the_command_reports_and_saves_what_it_found(air, uura, tmp_path):
    path = air.write(air.stream(20_000, {4000: air.frame(-2000)}))
    flags = "--start", "auto", "--decoder", "tracking", "--json", "-o", tmp_path / "m.json"
    _, out, err = uura("decode", path, *flags)
    (found,), saved = json.loads(out)["frames"], json.loads((tmp_path / "m.json").read_text())
    assert abs(found["start"] - 4000) <= 2 and abs(found["carrier_offset_hz"] + 2000) < 150
    assert f"starts at sample {found['start']}, carrier offset -" in err
    assert [message["start"] for message in saved["messages"]] == [found["start"]] * 4


@pytest.mark.parametrize("beams", [1, 8])
def test_noise_gives_no_evidence_whatever_its_colour(air, beams, generator):
    noise = torch.randn(2000, 96, beams, dtype=torch.complex64, generator=generator)
    evidence = codeword_evidence(
        codeword_energies(noise * torch.logspace(0, 1.5, beams), air.codebook), beams
    )
    # For a likelihood ratio, Markov's inequality bounds the tail by exp(-nats).
    assert (evidence > 3).double().mean() < 0.05 and evidence.max() < 12


def test_a_simulated_capture_agrees_with_the_simulated_grid(air):
    scenario = ut.Scenario(
        num_active=3, channel="delay_doppler", speed_kmh=30, grid="12x8", delay_spread_s=1e-7
    )
    sent = ut.simulate(scenario, generator_for("validation", 1))
    generator = generator_for("validation", 1)
    torch.randint(2, (3, 96), generator=generator)
    heard = arrival(scenario, air.ofdm, ut.indices_to_bits(sent.true_indices, 12), 0.0, generator)
    words = sent.codebook.columns(sent.true_indices.T) * sent.gains.sqrt()
    expected = torch.einsum("lnk,lnkm->lnm", words, sent.channels)
    assert (air.ofdm.demodulate(heard, 8) - expected).norm() < 0.05 * expected.norm()


def test_the_reference_capture_gives_all_of_its_messages(reference):
    truth = json.loads((reference / "frames" / "capture_truth.json").read_text())
    frames = ut.load_frames(reference / "frames" / "capture.sigmf-meta", start="auto")
    assert len(frames) == 3
    for frame, sent in zip(frames, truth["true_indices"], strict=True):
        result = ut.decode(frame.y, frame.codebook, frame.noise_var, "learned", grid=frame.grid)
        assert ut.score(result.indices, sent).p_e == 0


def test_a_devices_own_file_can_be_searched_and_describes_an_array(uura, tmp_path):
    own, array = tmp_path / "tx.sigmf-meta", tmp_path / "rx.npy"
    uura("encode", "--scramble", "--form", "text", "hello", own)
    np.save(array, np.pad(np.fromfile(own.with_suffix(".sigmf-data"), "<c8"), 777))
    flags = "--codebook", own, "--start", "auto", "--decoder", "tracking", "--form", "text"
    _, out, err = uura("decode", array, *flags)
    assert "starts at sample 777" in out and "hello" in out and err == ""
