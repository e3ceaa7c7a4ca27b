"""Raw samples, annotations' reach, and payloads from `encode` to `decode`."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import torch

import uura_torch as ut
from uura_torch.simulation.transmitter import transmit

LAYOUT = {"grid": "12x8", "fft_size": 128, "prefix": 9, "first_subcarrier": -6, "noise_var": 1.0}


@pytest.fixture
def samples(air):
    return air.stream(8800, {0: air.frame()}).astype("<c8")


def test_interleaved_integers_are_read_by_name_or_suffix(air, samples, tmp_path):
    for name, datatype in (("a.dat", "sc16"), ("a.bin", "ci16_le"), ("a.cs16", None)):
        (samples.view("f4") * 2**11).round().astype("<i2").tofile(tmp_path / name)
        y = ut.load_frame(tmp_path / name, datatype=datatype, num_channels=8, **LAYOUT).y
        assert torch.allclose(16 * y, air.ofdm.demodulate(samples), atol=2e-3)


def test_a_file_for_each_antenna_may_be_short_or_cut(air, samples, tmp_path):
    files = [tmp_path / f"rx{antenna}.cfile" for antenna in range(8)]
    for antenna, file in enumerate(files):
        file.write_bytes(samples[:, antenna].tobytes()[: 8 * 8800 - 11 * antenna])
    with pytest.warns(ut.UuraWarning) as caught:
        frame = ut.load_frame(files, **LAYOUT)
    assert torch.equal(frame.y, air.ofdm.demodulate(samples))
    assert "from 8790 to 8800 samples" in str(caught[0].message)
    assert "rx1.cfile ends within a sample" in str(caught[1].message)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "--datatype"),
        ("--datatype sc13", "unknown --datatype"),
        ("--datatype fc32", "--codebook"),
        ("--datatype fc32 --grid 12x8", "--fft-size"),
        ("--datatype rf32_le", "real samples"),
        ("--num-channels 2", "--datatype"),
        ("missing.dat --datatype fc32", "missing.dat does not exist"),
        ("--start soon", "auto"),
    ],
)
def test_raw_samples_say_what_they_lack(samples, uura, tmp_path, flags, cause):
    samples.tofile(tmp_path / "rx.dat")
    status, _, err = uura("decode", tmp_path / "rx.dat", *flags.split())
    assert status == 2 and cause in err


def test_an_annotations_fields_hold_for_its_own_samples(air):
    layouts = [{"first_subcarrier": -30, "gap_symbols": 1}, {"first_subcarrier": 12}, {}]
    parts = [air.frame(ofdm=replace(air.ofdm, **layout)) for layout in layouts]
    starts = np.cumsum([0, *map(len, parts)]).tolist()
    marks = [
        {"core:sample_start": start, "core:sample_count": len(part), "core:label": "uura"}
        | {f"uura:{key}": value for key, value in layout.items()}
        for start, part, layout in zip(starts, parts, layouts, strict=False)
    ]
    frames = ut.load_frames(air.write(np.concatenate(parts), annotations=marks))
    for frame, part, layout in zip(frames, parts, layouts, strict=True):
        assert torch.equal(frame.y, replace(air.ofdm, **layout).demodulate(part.astype("c8")))


def test_an_annotation_ends_with_its_capture_and_a_capture_needs_samples(air):
    mark = {"core:sample_start": 0, "core:label": "uura"}
    path = air.write(np.concatenate([air.frame(), air.frame()]), annotations=[mark], num_slots=None)
    meta = json.loads(path.read_text())
    meta["captures"] += [{"core:sample_start": start} for start in (8768, 10**6)]
    path.write_text(json.dumps(meta))
    assert len(ut.load_frame(path).y) == 8


@pytest.mark.parametrize(
    "decoder", ["paper", "unrolled", "tracking", "learned", "spatial", "separate"]
)
def test_a_devices_own_file_decodes(uura, tmp_path, decoder):
    path, flags = tmp_path / "tx.sigmf-meta", ("--scramble", "--nr-phase-hz", 3.5e9)
    uura("encode", "--form", "text", "grüß dich", path, *flags)
    assert "grüß dich" in uura("decode", path, "--form", "text", "--decoder", decoder)[1]


def test_the_peak_is_stated_and_can_be_set(uura, tmp_path):
    wide = "--form", "text", "hi", tmp_path / "tx", "--grid", "48x2", "--fft-size", 64, "--force"
    assert "--peak" in uura("encode", *wide)[2]
    _, out, err = uura("encode", *wide, "--peak", 0.9)
    assert "peak 0.90" in out and err == ""
    assert abs(np.fromfile(tmp_path / "tx.sigmf-data", "<c8")).max() == pytest.approx(0.9)


def test_saved_files_carry_the_payload_in_its_form(uura, tmp_path):
    text, path = "=1+1, a ", tmp_path / "tx.sigmf-meta"
    uura("encode", "--scramble", "--form", "text", text, path)
    for suffix in ("json", "csv", "npz", "mat"):
        uura(
            "decode",
            path,
            "--form",
            "text",
            "--decoder",
            "tracking",
            "-o",
            tmp_path / f"m.{suffix}",
        )
    (message,) = json.loads((tmp_path / "m.json").read_text())["messages"]
    assert message["text"] == text and message["scrambled"]
    sent = ut.scramble([int(bit) for bit in message["bits"]])
    assert ut.bits_to_indices(sent, 12).tolist() == message["indices"]
    assert next(csv.DictReader((tmp_path / "m.csv").read_text().splitlines()))["text"] == f"'{text}"
    assert np.load(tmp_path / "m.npz")["text"].tolist() == [text]
    assert scipy.io.loadmat(tmp_path / "m.mat", simplify_cells=True)["text"] == text
    assert (
        text
        not in uura("decode", path, "--form", "text", "--decoder", "tracking", "--no-scramble")[1]
    )


def test_a_saved_frame_stays_scrambled_and_only_then_needs_version_3(uura, tmp_path):
    for flags, version in (((), 2), (("--scramble",), 3)):
        uura("encode", "--form", "text", "hi", tmp_path / "tx", "--force", *flags)
        header = json.loads((tmp_path / "tx.sigmf-meta").read_text())["global"]
        ut.save_frame(tmp_path / "f.npz", ut.load_frame(tmp_path / "tx.sigmf-meta"), True)
        assert (
            header["uura:format_version"]
            == np.load(tmp_path / "f.npz")["format_version"]
            == version
        )
        assert ut.load_frame(tmp_path / "f.npz").scrambled == bool(flags)


@pytest.mark.parametrize("shared", [slice(24), slice(-24, None), slice(60)])
def test_shared_fields_warn_and_scrambling_mends_them(draw, generator, shared):
    frame = draw(num_active=12, rho=0.8, snr_db=15)
    payloads = ut.indices_to_bits(frame.true_indices, 12)
    payloads[:, shared] = 0

    def decoded(bits):
        sent = ut.bits_to_indices(bits, 12), frame.gains, frame.channels, frame.codebook
        return ut.decode(transmit(*sent, 1.0, generator), frame.codebook, 1.0, "tracking").bits

    with pytest.warns(ut.StitchingWarning, match="share sub-blocks.*--scramble") as caught:
        decoded(payloads)
    assert len(caught) == 1
    assert sorted(ut.unscramble(decoded(ut.scramble(payloads))).tolist()) == sorted(
        payloads.tolist()
    )
