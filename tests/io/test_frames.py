"""One frame in every format and layout must give the same messages."""

import json
import pickle
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from sigmf import sigmffile

import uura_torch as ut
from uura_torch.support import limits


def cell(y):
    cells = np.empty((1, len(y)), dtype=object)
    cells[0, :] = list(y)
    return cells


def save_v73(path, **variables):
    def put(group, name, value):
        value = np.atleast_2d(value).T
        if value.dtype.kind == "c":
            part = value.real.dtype
            pairs = np.empty(value.shape, [("real", part), ("imag", part)])
            pairs["real"], pairs["imag"] = value.real, value.imag
            value = pairs
        return group.create_dataset(name, data=value, compression="gzip")

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if isinstance(value, list):
                references = [[put(file, f"#refs#/{k}", item).ref] for k, item in enumerate(value)]
                file.create_dataset(name, data=references, dtype=h5py.ref_dtype)
            else:
                put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_sigmf(stem, y, datatype, **fields):
    samples = y.reshape(-1, y.shape[-1])
    order = "<" if datatype.endswith("le") else ">"
    np.stack([samples.real, samples.imag], -1).astype(
        order + ("i2" if "i16" in datatype else "f4")
    ).tofile(stem.with_suffix(".sigmf-data"))
    header = {
        "core:datatype": datatype,
        "core:version": "1.2.0",
        "core:num_channels": y.shape[-1],
        **fields,
    }
    metadata = {"global": header, "captures": [{"core:sample_start": 0}], "annotations": []}
    stem.with_suffix(".sigmf-meta").write_text(json.dumps(metadata))
    return stem.with_suffix(".sigmf-meta")


def write(form, folder, frame):
    """Save the frame in one form; returns the arguments of `uura decode`."""
    y, matrix, noise = frame.y.numpy(), frame.codebook.matrix().numpy(), frame.noise_var
    rows, size, last = (
        frame.codebook.rows.numpy(),
        frame.codebook.size,
        frame.y.permute(1, 2, 0).numpy(),
    )
    npz, npy, mat, apart = (folder / name for name in ("f.npz", "f.npy", "f.mat", "c.npy"))
    np.save(apart, matrix)
    counts = 30000 / np.abs(y).max()
    match form:
        case "npz":
            ut.save_frame(npz, frame)
        case "npz, other case, big-endian, watts":
            np.savez(
                npz,
                Y=(1e-7 * last).astype(">c16"),
                a=matrix.astype(">c8"),
                SIGMA2=[[1e-14 * noise]],
            )
        case "npz, no noise, codewords in rows":
            np.savez_compressed(npz, y=1e-6 * y, codebook=matrix.T)
        case "npz, own names and axes":
            np.savez(npz, rx=y.transpose(2, 0, 1), S=matrix, N0=noise)
            return (
                npz,
                "--y-name",
                "rx",
                "--codebook-name",
                "S",
                "--noise-name",
                "n0",
                "--axes",
                "M,L,n0",
            )
        case "npy":
            np.save(npy, y)
            return npy, "--codebook", apart, "--noise-var", noise
        case "npy, one-based rows":
            np.save(npy, np.asfortranarray(last))
            np.save(apart, rows + 1)
            return npy, "--codebook", apart, "--codebook-size", size, "--one-based"
        case "mat v5, doubles for integers":
            scipy.io.savemat(
                mat,
                {
                    "y": y,
                    "codebook_rows": 1.0 * rows,
                    "codebook_size": 1.0 * size,
                    "noise_var": noise,
                },
            )
        case "mat v7, single, whole workspace":
            extra = {"a": 3, "note": "text", "options": {"x": 1}}
            scipy.io.savemat(
                mat,
                {"Y": last.astype("c8"), "C": matrix, "sigma2": noise, **extra},
                do_compression=True,
            )
        case "mat v5, cell":
            scipy.io.savemat(mat, {"Y": cell(y), "A": matrix, "sigma2": noise})
        case "mat v5, struct":
            scipy.io.savemat(mat, {"frame": {"Y": last, "C": matrix, "sigma2": noise}})
        case "mat v7.3":
            save_v73(mat, Y=last.astype(">c8"), C=matrix, sigma2=noise)
        case "mat v7.3, cell":
            save_v73(
                mat, Y=list(y), codebook_rows=1.0 * rows, codebook_size=1.0 * size, sigma2=noise
            )
        case "sigmf cf32":
            fields = {
                "uura:codebook_rows": rows.tolist(),
                "uura:codebook_size": size,
                "uura:noise_var": noise,
            }
            return (save_sigmf(folder / "f", y, "cf32_le", **fields),)
        case "sigmf cf32 archive":
            sigmffile.fromfile(save_sigmf(folder / "f", y, "cf32_le")).archive(
                str(folder / "packed.sigmf")
            )
            return folder / "packed.sigmf", "--codebook", apart
        case "sigmf ci16, big-endian":
            return (
                save_sigmf(folder / "f", y * counts, "ci16_be").with_suffix(".sigmf-data"),
                "--codebook",
                apart,
            )
        case "sigmf ci16, noise in counts":
            return (
                save_sigmf(folder / "f", y * counts, "ci16_le"),
                "--codebook",
                apart,
                "--noise-var",
                noise * counts**2,
            )
    return (npz if form.startswith("npz") else mat,)


FORMS = [
    *(
        "npz",
        "npz, other case, big-endian, watts",
        "npz, no noise, codewords in rows",
        "npz, own names and axes",
    ),
    *(
        "npy",
        "npy, one-based rows",
        "mat v5, doubles for integers",
        "mat v7, single, whole workspace",
    ),
    *("mat v5, cell", "mat v5, struct", "mat v7.3", "mat v7.3, cell"),
    *("sigmf cf32", "sigmf cf32 archive", "sigmf ci16, big-endian", "sigmf ci16, noise in counts"),
]


@pytest.mark.parametrize("source", ["simulated", "reference"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_sent_messages(form, source, small, uura, tmp_path, request):
    frame = (
        small()
        if source == "simulated"
        else ut.load_frame(request.getfixturevalue("reference") / "frames/ladder.npz")
    )
    status, out, err = uura("decode", *write(form, tmp_path, frame), "--json")
    assert status == 0 and "warning" not in err
    assert sorted(m["indices"] for m in json.loads(out)["messages"]) == sorted(
        frame.true_indices.tolist()
    )


@pytest.mark.parametrize(
    "fields", [{}, {"snr_db": 3}, {"power": "cell"}, {"num_active": 0}, {"num_active": 75}]
)
def test_a_missing_noise_variance_is_estimated_and_said(draw, tmp_path, uura, fields):
    frame = draw(noise_var=2e-13, num_slots=2, **fields)
    np.savez(tmp_path / "f.npz", y=frame.y, codebook_rows=frame.codebook.rows, codebook_size=4096)
    assert ut.load_frame(tmp_path / "f.npz").noise_var / 2e-13 == pytest.approx(1, abs=0.15)
    assert "estimated" in uura("decode", tmp_path / "f.npz")[1]


def test_noise_is_not_guessed_from_a_signal_without_any(small, generator, tmp_path):
    frame = small()
    y = ut.simulation.transmit(
        frame.true_indices, frame.gains, frame.channels, frame.codebook, 0, generator
    )
    np.savez(tmp_path / "f.npz", y=y, codebook=frame.codebook.matrix())
    with pytest.raises(ut.InputError, match="--noise-var"):
        ut.load_frame(tmp_path / "f.npz")


def test_ambiguous_axes_and_names_name_the_flag_that_settles_them(small, tmp_path):
    frame, path = small(num_antennas=24), tmp_path / "f.mat"
    stored = {
        "Y": frame.y.permute(1, 2, 0).numpy(),
        "C": frame.codebook.matrix().numpy(),
        "sigma2": 1,
    }
    scipy.io.savemat(path, stored)
    with pytest.raises(ut.InputError, match="--axes n0,M,L"):
        ut.load_frame(path)
    assert torch.equal(ut.load_frame(path, axes="n0,M,L").y, frame.y)
    scipy.io.savemat(path, {**stored, "slot_power": np.ones(4), "A": np.ones((24, 256))})
    with pytest.raises(ut.InputError, match="--codebook-name"):
        ut.load_frame(path)
    assert torch.equal(ut.load_frame(path, codebook_name="C").y, frame.y)


def test_a_saved_frame_comes_back_whole_even_when_its_shape_is_ambiguous(small, tmp_path):
    frame = small(
        num_slots=24, num_antennas=24, codebook="gaussian", first_slot_power=3, noise_var=0.5
    )
    ut.save_frame(tmp_path / "f.npz", frame)
    loaded = ut.load_frame(tmp_path / "f.npz")
    assert all(
        torch.equal(getattr(loaded, name), getattr(frame, name))
        for name in ("y", "slot_power", "true_indices")
    )
    assert loaded.noise_var == 0.5 and torch.allclose(
        loaded.codebook.matrix(), frame.codebook.matrix()
    )


def refused(uura, folder, *arguments):
    status, out, err = uura("decode", *arguments, "-o", folder / "result.json")
    assert (status, out, err.count("\n")) == (2, "", 1) and not list(folder.glob("*result*"))
    return err


@pytest.mark.parametrize(
    "form",
    [
        "npz",
        "npy",
        "mat v5, cell",
        "mat v7, single, whole workspace",
        "mat v7.3",
        "sigmf cf32",
        "sigmf cf32 archive",
    ],
)
@pytest.mark.parametrize("share", [0, 0.003, 0.5])
def test_a_cut_or_empty_file_gets_one_line(form, share, small, uura, tmp_path):
    path, *flags = write(form, tmp_path, small())
    path.write_bytes(path.read_bytes()[: round(share * path.stat().st_size + share)])
    assert path.name in refused(uura, tmp_path, path, *flags)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"y": np.full((2, 4, 3), np.nan)}, "NaN"),
        ({"y": np.ones((2, 5, 3))}, "n0 = 4"),
        ({"y": None}, "--y-name"),
        ({"codebook_rows": None}, "--codebook"),
        ({"codebook_size": 12}, "power of two"),
        ({"codebook_size": 2**40}, "limit"),
        ({"codebook_rows": [0, 1, 1, 2]}, "repeat"),
        ({"noise_var": -1}, "positive"),
        ({"true_indices": [[1, 99]]}, "below 8"),
        ({"slot_power": [1, 1, 1]}, "3 entries"),
        ({"format_version": 99}, "upgrade"),
    ],
)
def test_bad_contents_get_one_line(change, cause, uura, tmp_path):
    arrays = {
        "y": np.ones((2, 4, 3)),
        "codebook_rows": range(4),
        "codebook_size": 8,
        "noise_var": 1,
        **change,
    }
    np.savez(
        tmp_path / "f.npz", **{name: value for name, value in arrays.items() if value is not None}
    )
    assert cause in refused(uura, tmp_path, tmp_path / "f.npz")


def test_a_pickle_is_never_loaded(uura, tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    np.savez(tmp_path / "f.npz", y=np.array([Trap()]), codebook=np.ones((4, 8)))
    (tmp_path / "f.npy").write_bytes(pickle.dumps(Trap()))
    assert "pickled" in refused(uura, tmp_path, tmp_path / "f.npz")
    assert "pickle" in refused(uura, tmp_path, tmp_path / "f.npy")
    assert not (tmp_path / "sprung").exists()


def test_sizes_are_refused_from_the_headers(uura, tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "f.npz", "w") as archive, archive.open("y.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<c16", "fortran_order": False, "shape": (10**6,) * 2}
        )
    with h5py.File(tmp_path / "f.mat", "w") as file:
        file.create_dataset("y", (10**6, 10**6), "f8", chunks=(10, 10))
    assert all(
        "above the limit" in refused(uura, tmp_path, tmp_path / name) for name in ("f.npz", "f.mat")
    )
    monkeypatch.setattr(limits, "MAX_BYTES", 10**5)
    scipy.io.savemat(tmp_path / "f.mat", {"y": cell(np.zeros((2, 100, 100)))}, do_compression=True)
    assert "above the limit" in refused(uura, tmp_path, tmp_path / "f.mat")


def test_an_hdf5_link_to_another_file_is_not_followed(small, uura, tmp_path):
    (path,) = write("mat v7.3", tmp_path, small())
    with h5py.File(tmp_path / "linked.mat", "w") as file:
        file["Y"] = h5py.ExternalLink(str(path), "Y")
    assert "no variable y" in refused(uura, tmp_path, tmp_path / "linked.mat")
