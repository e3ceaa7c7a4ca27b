"""Files written in each format version must keep opening. Never regenerate tests/data."""

import csv
import shutil

import pytest

import uura_torch as ut
from uura_torch.training import load_train_config


@pytest.fixture(params=["v1", "v2", "v3"])
def stored(request, root):
    return root / "tests" / "data" / request.param


@pytest.mark.filterwarnings("ignore::uura_torch.errors.RangeWarning")
def test_a_stored_frame_decodes_with_a_stored_checkpoint(stored):
    frame = ut.load_frame(stored / "frame.npz")
    known = {"slot_power": frame.slot_power, "checkpoint": stored / "model.safetensors"}
    result = ut.decode(frame.y, frame.codebook, frame.noise_var, "unrolled", 2, **known)
    assert ut.score(result.indices, frame.true_indices).p_e == 0


def test_a_stored_training_config_loads(stored):
    config = load_train_config(stored / "train.yaml")
    steps = {"v1": 30, "v2": 2, "v3": 2}[stored.name]
    assert (config.total_steps, config.model.depth, config.scenario.num_bits) == (steps, 3, 7)


def test_a_stored_sweep_resumes_without_running_a_frame_again(stored, tmp_path):
    out = shutil.copytree(stored / "sweep", tmp_path / "sweep")
    before = next(csv.DictReader((out / "results.csv").read_text().splitlines()))
    assert ut.evaluate(out / "config.yaml", out=out)[0]["seconds"] == float(before["seconds"])
    assert ut.evaluate(out / "config.yaml", out=out, max_frames=3)[0]["frames"] == 3
