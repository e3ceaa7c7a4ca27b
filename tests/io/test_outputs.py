import csv
import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import safetensors
import safetensors.torch
import scipy.io
import torch

import uura_torch as ut
from train.rebuild import recipe
from uura_torch.io.atomic import atomic_path
from uura_torch.io.checkpoint import checkpoint_path, load_checkpoint, stored_config
from uura_torch.io.config import build
from uura_torch.network.features import catalogue
from uura_torch.training import TrainConfig, load_train_config

READERS = {
    ".json": lambda path: [m["bits"] for m in json.loads(path.read_text())["messages"]],
    ".csv": lambda path: [row["bits"] for row in csv.DictReader(path.read_text().splitlines())],
    ".npz": lambda path: np.load(path)["bit_strings"].tolist(),
    ".mat": lambda path: scipy.io.loadmat(path)["bit_strings"].tolist(),
}


def result_of(indices):
    ones = torch.ones(len(indices))
    return ut.Result(indices, ones, ones, indices, 3, (), ())


@pytest.mark.parametrize("suffix", READERS)
def test_results_keep_their_leading_zeros(tmp_path, suffix):
    path, result = tmp_path / f"r{suffix}", result_of(torch.tensor([[0, 1], [2, -1], [0, 0]]))
    ut.save_result(path, result)
    assert READERS[suffix](path) == ["000001", "000000"]
    with pytest.raises(ut.InputError, match="exists"):
        ut.save_result(path, result, partial=True)
    ut.save_result(path, result, overwrite=True, partial=True)
    assert READERS[suffix](path) == ["000001", "010???", "000000"]
    ut.save_result(path, result_of(torch.zeros(0, 2).long()), overwrite=True)
    assert READERS[suffix](path) == []


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "kept.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", ["detector", "decoder", "printed"])
def test_shipped_checkpoints_were_trained_by_their_recipes(name):
    with safetensors.safe_open(checkpoint_path(name), "pt") as file:
        stored = json.loads(file.metadata()["config"])
    stored.pop("commit", None)
    assert build(TrainConfig, stored) == load_train_config(name)
    assert load_checkpoint(name).solver.log_factors["eta"].abs().max() > 0.05


def test_the_shipped_receiver_records_its_recipe_and_a_clean_commit():
    stored, first = stored_config("receiver"), stored_config("receiver_first_stage")
    assert all(re.fullmatch("[0-9a-f]{40}", each.pop("commit")) for each in (stored, first))
    assert build(TrainConfig, stored) == replace(recipe("receiver", Path()), out=None)
    assert stored["init"] == "receiver_first_stage" and first["init"] is None
    assert all(entry in stored["mixture"] for entry in first["mixture"])
    assert stored["receiver"]["without"] == list(catalogue.SPARED)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda raw: raw[: len(raw) // 2], "damaged"),
        (lambda raw: b"", "damaged"),
        (lambda raw: raw[:-1] + bytes([raw[-1] ^ 1]), "checksum"),
        (
            lambda raw: raw.replace(b'"format_version":"1"', b'"format_version":"7"'),
            "version 7, newer",
        ),
        (
            lambda raw: safetensors.torch.save({"weight": torch.ones(1)}),
            "not a checkpoint of this library",
        ),
    ],
)
def test_a_damaged_or_newer_checkpoint_gets_one_line(damage, cause, small, uura, tmp_path):
    ut.save_frame(tmp_path / "f.npz", small())
    (tmp_path / "m.safetensors").write_bytes(damage(checkpoint_path("decoder").read_bytes()))
    status, out, err = uura(
        "decode",
        tmp_path / "f.npz",
        "--decoder",
        "unrolled",
        "--checkpoint",
        tmp_path / "m.safetensors",
    )
    assert (status, out, err.count("\n")) == (2, "", 1) and cause in err


def test_a_folder_called_decoder_does_not_replace_the_shipped_checkpoint(tmp_path, monkeypatch):
    shipped = checkpoint_path("decoder")
    (tmp_path / "decoder").mkdir()
    (tmp_path / "decoder" / "model.safetensors").touch()
    monkeypatch.chdir(tmp_path)
    assert checkpoint_path("decoder") == shipped
    assert checkpoint_path("./decoder").name == "model.safetensors"
