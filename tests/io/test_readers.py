"""Only what is needed is read, and a file is called damaged only when it is."""

import gzip
import json

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

import uura_torch as ut


@pytest.fixture
def sent(small):
    return small(rho=0.95)


def arrays(frame):
    return {"y": frame.y.numpy(), "C": frame.codebook.matrix().numpy(), "noise_var": 1.0}


def octave_text(variables):
    """Octave's default format: a matrix by rows, and more axes as one column in Fortran order."""
    lines = ["# Created by Octave 7.3.0"]
    for name, value in variables.items():
        lines.append(f"# name: {name}")
        if isinstance(value, str):
            lines += ["# type: string", "# elements: 1", f"# length: {len(value)}", value]
        elif isinstance(value, float):
            lines += ["# type: scalar", repr(value)]
        else:
            lines.append("# type: complex matrix")
            rows = value if value.ndim == 2 else value.reshape(-1, 1, order="F")
            if value.ndim == 2:
                lines += [f"# rows: {len(value)}", f"# columns: {value.shape[1]}"]
            else:
                lines += [f"# ndims: {value.ndim}", " " + " ".join(map(str, value.shape))]
            lines += ["".join(f" ({x.real!r},{x.imag!r})" for x in row) for row in rows.tolist()]
        lines += ["", ""]
    return "\n".join(lines).encode()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_octave_text_loads_though_a_string_looks_like_a_variable(sent, tmp_path, pack):
    text = octave_text({"note": "x\n# name: y\n# type: scalar\n1", **arrays(sent)})
    (tmp_path / "f.mat").write_bytes(pack(text))
    assert torch.equal(ut.load_frame(tmp_path / "f.mat").y, sent.y)


def test_hdf5_and_torch_files_load_with_fields_at_any_depth(sent, tmp_path):
    with h5py.File(tmp_path / "f.h5", "w") as file:
        file["note"] = "unrelated"
        for name, value in arrays(sent).items():
            file[f"run/rx/{name}"] = value
    tensors = {name: torch.as_tensor(value) for name, value in arrays(sent).items()}
    torch.save({"note": "unrelated", "run": {"rx": tensors}}, tmp_path / "f.pt")
    for name in ("f.h5", "f.pt"):
        assert torch.equal(ut.load_frame(tmp_path / name).y, sent.y)
        assert torch.equal(ut.load_frame(tmp_path / name, y_name="run.rx.y").y, sent.y)


@pytest.mark.parametrize("compressed", [False, True])
def test_unrelated_variables_never_stop_a_load(sent, tmp_path, compressed):
    others = {
        "a_note": "Größe ≥ 5 🙂",
        "a_sparse": scipy.sparse.eye(4, format="csc"),
        "a_cell": np.array(["text", np.arange(3)], object),
    }
    nested = {**others, "run": {**others, "rx": arrays(sent)}}
    scipy.io.savemat(tmp_path / "f.mat", nested, do_compression=compressed)
    np.savez(tmp_path / "f.npz", pickled=np.array([{}], object), **arrays(sent))
    for name in ("f.mat", "f.npz"):
        assert torch.equal(ut.load_frame(tmp_path / name).y, sent.y)


def test_only_a_broken_file_is_called_damaged(sent, tmp_path):
    scipy.io.savemat(tmp_path / "whole.mat", arrays(sent))
    (tmp_path / "cut.mat").write_bytes((tmp_path / "whole.mat").read_bytes()[:5000])
    (tmp_path / "pointer.mat").write_text("version https://git-lfs.github.com/spec/v1\noid x\n")
    with pytest.raises(ut.InputError, match="damaged"):
        ut.load_frame(tmp_path / "cut.mat")
    with pytest.raises(ut.InputError, match="Git LFS") as refusal:
        ut.load_frame(tmp_path / "pointer.mat")
    assert "damaged" not in str(refusal.value)


def test_a_file_of_many_frames_decodes_them_all(small, tmp_path, uura):
    frames = [small(index, rho=0.95) for index in range(3)]
    stacked = {
        "y": torch.stack([frame.y for frame in frames]).numpy(),
        "true_indices": torch.stack([frame.true_indices for frame in frames]).numpy(),
    }
    np.savez(tmp_path / "f.npz", **{**arrays(frames[0]), **stacked})
    status, out, _ = uura("decode", tmp_path / "f.npz", "--decoder", "tracking", "--json")
    found = {(row["frame"], tuple(row["indices"])) for row in json.loads(out)["messages"]}
    wanted = {(n, tuple(row)) for n, f in enumerate(frames) for row in f.true_indices.tolist()}
    assert status == 0 and found == wanted
    with pytest.raises(ut.InputError, match="3 frames"):
        ut.load_frame(tmp_path / "f.npz")


def test_truth_that_counts_from_one_is_named(sent, tmp_path, uura):
    truth = sent.true_indices.numpy() + 1
    scipy.io.savemat(tmp_path / "f.mat", {**arrays(sent), "true_indices": truth})
    _, out, err = uura("decode", tmp_path / "f.mat", "--decoder", "tracking")
    assert "--one-based" in out + err
    _, out, err = uura("decode", tmp_path / "f.mat", "--decoder", "tracking", "--one-based")
    assert "recovered 4 of 4" in out and "--one-based" not in err


@pytest.mark.parametrize("character", ["\u00a0", "\u200b"])
def test_an_invisible_character_in_a_config_is_named(tmp_path, uura, character):
    (tmp_path / "c.yaml").write_text(f"scenario:\n  num_active:{character}4\n", encoding="utf-8")
    status, _, err = uura("evaluate", tmp_path / "c.yaml", f"out={tmp_path / 'run'}")
    assert status == 2 and f"U+{ord(character):04X}" in err
