"""From a message to samples and back, with Sionna at the other end."""

import json

import numpy as np
import pytest
import torch

import uura_torch as ut
from uura_torch.model.payload import from_bits, to_bits
from uura_torch.model.waveform import Ofdm

GRID = ut.ResourceGrid(12, 8)
FLAGS = ("--grid", "12x8", "--fft-size", 64, "--prefix", 5, "--first-subcarrier", -20)


@pytest.fixture(scope="module")
def phy():
    with torch.random.fork_rng():
        yield pytest.importorskip("sionna.phy")


def on_all_subcarriers(values):
    """[L, 96, K] to Sionna's [K, symbols, 64], whose middle subcarrier is the carrier."""
    spectra = torch.zeros(values.shape[-1], 8 * len(values), 64, dtype=torch.complex64)
    spectra[..., 12:24] = values.reshape(-1, 12, values.shape[-1]).permute(2, 0, 1)
    return spectra


def write_recording(path, samples, annotations=(), **fields):
    np.ascontiguousarray(samples, "<c8").tofile(path.with_suffix(".sigmf-data"))
    header = {"core:datatype": "cf32_le", "core:version": "1.2.0", **fields}
    header["core:num_channels"] = samples.shape[1]
    meta = {"global": header, "captures": [{"core:sample_start": 0}], "annotations": annotations}
    path.write_text(json.dumps(meta))
    return path


@pytest.mark.parametrize("prefix", [[5], [7, 5, 5, 5]])
def test_both_directions_equal_sionnas(phy, generator, prefix):
    values = torch.randn(2, 96, 3, dtype=torch.complex64, generator=generator)
    theirs = phy.ofdm.OFDMModulator(np.resize(prefix, 16), device="cpu")(
        on_all_subcarriers(values)
    ).T
    ofdm = Ofdm(GRID, 64, prefix, -20)
    assert torch.allclose(ofdm.modulate(values).to(theirs), theirs, atol=1e-5)
    assert torch.allclose(ofdm.demodulate(theirs), values, atol=1e-5)


def test_fifty_users_through_sionnas_modulator_and_time_channel(phy, uura, tmp_path, generator):
    from sionna.phy.channel import ApplyTimeChannel, cir_to_time_channel, tr38901

    phy.config.seed, rate, first_tap, last_tap = 11, 64 * 30e3, -6, 12
    arrays = [tr38901.AntennaArray(1, n, "single", "V", "omni", 3.5e9) for n in (1, 32)]
    model = tr38901.UMa(
        3.5e9, "low", *arrays, "uplink", enable_pathloss=False, enable_shadow_fading=False
    )
    speeds = {"min_ut_velocity": 30 / 3.6, "max_ut_velocity": 30 / 3.6}
    model.set_topology(*phy.channel.gen_single_sector_topology(1, 50, "uma", **speeds))
    codebook = ut.Scenario(grid=GRID).make_codebook()
    indices = torch.randint(4096, (50, 8), generator=generator)
    sent = phy.ofdm.OFDMModulator(5)(on_all_subcarriers(codebook.columns(indices.T)))
    count, taps = sent.shape[1], last_tap - first_tap + 1
    # The paths are drawn at a few instants, between which they change almost linearly.
    paths, delays = model(9, 8 * rate / (count + taps))
    place = torch.arange(count + taps - 1) * 8 / (count + taps)
    apply, received = ApplyTimeChannel(count, taps), 0
    for user in range(50):
        snr_db, shift, lateness = torch.rand(3, generator=generator)
        own = slice(user, user + 1)
        knots = cir_to_time_channel(
            rate,
            paths[:, :, :, own],
            delays[:, :, own] + 1.7e-6 * lateness,
            first_tap,
            last_tap,
            True,
        )
        before, after = (knots[..., place.long() + step, :] for step in (0, 1))
        response = before + (after - before) * place.frac()[:, None]
        clock = torch.exp(2j * torch.pi * 350 * (2 * shift - 1) * torch.arange(count) / rate)
        signal = sent[user] * clock * 10 ** (0.5 + snr_db)
        received = received + apply(signal.view(1, 1, 1, -1), response)[0, 0].T
    samples = torch.nn.functional.pad(received, (0, 0, 1000, 700))
    samples = 1e-3 * (
        samples + torch.randn(samples.shape, dtype=samples.dtype, generator=generator)
    )
    marked = [{"core:sample_start": 1000 - first_tap, "core:sample_count": count}]
    path = write_recording(tmp_path / "capture.sigmf-meta", samples, marked)
    np.save(tmp_path / "rows.npy", codebook.rows)

    reading = ("--codebook", tmp_path / "rows.npy", "--codebook-size", 4096, *FLAGS)
    status, out, err = uura("decode", path, "--decoder", "tracking", "--json", *reading)
    found = [message["indices"] for message in json.loads(out)["messages"]]
    assert status == 0 and "warning" not in err and ut.score(found, indices).p_e == 0


def test_encoded_texts_are_decoded_from_a_capture_that_has_no_metadata(uura, tmp_path, generator):
    texts, samples = ["héllo, µ", "=1+1", "", "twelve bytes"], 0
    for number, text in enumerate(texts):
        sent = tmp_path / f"user{number}.sigmf-meta"
        assert uura("encode", text, sent, "--form", "text", "--gap-symbols", 6)[0] == 0
        wave = torch.from_numpy(np.fromfile(sent.with_suffix(".sigmf-data"), "<c8"))
        samples = samples + wave[:, None] * torch.randn(16, dtype=wave.dtype, generator=generator)
    samples = torch.nn.functional.pad(samples, (0, 0, 333, 5000))
    samples += torch.randn(samples.shape, dtype=samples.dtype, generator=generator)
    path = write_recording(tmp_path / "capture.sigmf-meta", samples)
    reading = ("--codebook", sent, "--start", 333, "--form", "text", "--json")
    out = uura("decode", path, "--decoder", "tracking", *reading)[1]
    assert sorted(message["text"] for message in json.loads(out)["messages"]) == sorted(texts)


@pytest.mark.parametrize("form", ["bits", "hex"])
@pytest.mark.parametrize("length", [96, 102])
def test_a_message_survives_its_written_form(generator, form, length):
    bits = torch.randint(2, (length,), generator=generator).tolist()
    assert to_bits(from_bits("".join(map(str, bits)), form), form, length) == bits


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["0101"], "4 bits, but the frame carries 96"),
        (["hello"], "--form"),
        (["thirteen byte", "--form", "text"], "13 bytes"),
        (["1" * 96, "--fft-size", 8], "fft_size must be at least 12"),
        (["1" * 96, "--prefix", "a"], "--prefix"),
    ],
)
def test_encode_refuses_in_one_line_and_writes_nothing(uura, tmp_path, arguments, cause):
    status, _, err = uura("encode", arguments[0], tmp_path / "out", *arguments[1:])
    assert status == 2 and cause in err and err.count("\n") == 1 and not list(tmp_path.iterdir())


def test_the_start_comes_from_a_flag_the_metadata_or_an_annotation(draw, tmp_path):
    frame = draw(
        grid="12x8", num_active=2, num_antennas=2, num_slots=3, snr_db=30, delay_spread_s=0
    )
    samples = torch.nn.functional.pad(Ofdm(GRID, 64, 5, -20).modulate(frame.y), (0, 0, 40, 900))
    layout = {"fft_size": 64, "prefix": 5, "first_subcarrier": -20}
    ours = {"core:sample_start": 40, "core:sample_count": 3 * 8 * 69, "core:label": "uura"}
    other = {"core:sample_start": 0, "core:label": "noise"}
    stated = {f"uura:{k}": v for k, v in {**layout, "grid_shape": [12, 8], "start": 40}.items()}

    def load(annotations=(), fields=None, **keywords):
        path = write_recording(tmp_path / "r.sigmf-meta", samples, annotations, **fields or {})
        return ut.load_frame(path, codebook=frame.codebook, noise_var=1.0, **keywords)

    for loaded in (
        load([other], grid="12x8", start=40, num_slots=3, **layout),
        load([other, ours], grid="12x8", **layout),
        load([], stated, num_slots=3),
    ):
        assert loaded.grid == GRID and torch.allclose(loaded.y.to(frame.y), frame.y, atol=1e-5)
    with pytest.raises(ut.InputError, match="2 annotations"):
        load([other, {**other, "core:sample_start": 9}], grid="12x8", **layout)
    with pytest.raises(ut.InputError, match="also needs --grid, --prefix"):
        load(fft_size=64)
    with pytest.raises(ut.InputError, match=r"9 sub-slot\(s\) need 4968 samples"):
        load([], stated, num_slots=9)


def test_a_frame_file_keeps_its_grid_and_its_noise_can_be_estimated(draw, tmp_path):
    frame = draw(grid=ut.ResourceGrid(12, 8, 15e3), rho=1, power="uniform", noise_var=1e-9)
    ut.save_frame(tmp_path / "f.npz", frame)
    assert ut.load_frame(tmp_path / "f.npz").grid == ut.ResourceGrid(12, 8, 15e3)
    np.save(tmp_path / "y.npy", frame.y)
    estimated = ut.load_frame(tmp_path / "y.npy", codebook=frame.codebook, grid="12x8")
    assert 0.5e-9 < estimated.noise_var < 2e-9
