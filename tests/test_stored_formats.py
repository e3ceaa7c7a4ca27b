"""Files written in each format version must keep opening. Never regenerate tests/data."""

import csv
import json
import shutil

import numpy as np
import pytest

import uura_torch as ut
from uura_torch.training import load_train_config

pytestmark = pytest.mark.usefixtures("undrawn")

SAMPLES_OF_HELLO = [
    (0.26633 + 0.335858j),
    (-0.192794 + 0.05852j),
    (0.071419 - 0.22435j),
    (0.072192 - 0.009772j),
    (-0.01404 - 0.202299j),
]


@pytest.fixture(params=["v1", "v2", "v3", "v4", "v5"])
def stored(request, root):
    return root / "tests" / "data" / request.param


@pytest.mark.filterwarnings("ignore::uura_torch.errors.RangeWarning")
def test_a_stored_frame_decodes_with_a_stored_checkpoint(stored):
    frame = ut.load_frame(stored / "frame.npz")
    known = {"slot_power": frame.slot_power, "checkpoint": stored / "model.safetensors"}
    decoder = "learned" if stored.name >= "v4" else "unrolled"
    result = ut.decode(frame.y, frame.codebook, frame.noise_var, decoder, 2, **known)
    assert ut.score(result.indices, frame.true_indices).p_e == 0


def test_a_stored_receiver_keeps_its_own_features_and_numbers_of_steps(root):
    path = root / "tests" / "data" / "v5_checkpoint" / "model.safetensors"
    receiver, frame = (
        ut.load_checkpoint(path).receiver,
        ut.load_frame(path.parents[1] / "v5/frame.npz"),
    )
    assert receiver.architecture.steps == (3, 1)
    assert not any(name.startswith("bridge") for name in receiver.feature_names)
    found = receiver(frame.y[None] / frame.noise_var**0.5, frame.codebook).indices[0, :2]
    assert ut.score(found, frame.true_indices).p_e == 0


def test_a_stored_training_config_loads(stored):
    config = load_train_config(stored / "train.yaml")
    steps = {"v1": 30, "v2": 2, "v3": 2, "v4": 4, "v5": 4}[stored.name]
    assert (config.total_steps, config.model.depth, config.scenario.num_bits) == (steps, 3, 7)


def test_a_stored_sweep_resumes_without_running_a_frame_again(stored, tmp_path):
    out = shutil.copytree(stored / "sweep", tmp_path / "sweep")
    before = next(csv.DictReader((out / "results.csv").read_text().splitlines()))
    assert ut.evaluate(out / "config.yaml", out=out)[0]["seconds"] == float(before["seconds"])
    assert ut.evaluate(out / "config.yaml", out=out, max_frames=3)[0]["frames"] == 3


@pytest.mark.filterwarnings("ignore::uura_torch.errors.UuraWarning")
def test_a_sweep_that_recorded_the_earlier_default_weights_of_learned_reopens(root, tmp_path):
    out = shutil.copytree(root / "tests" / "data" / "v3_learned", tmp_path / "sweep")
    before = next(csv.DictReader((out / "results.csv").read_text().splitlines()))
    assert json.loads((out / "run.json").read_text())["identity"]["checkpoints"]["learned"]
    assert ut.evaluate(out / "config.yaml", out=out)[0]["seconds"] == float(before["seconds"])


def test_a_stored_codebook_opens(root):
    scenario = ut.Scenario(codebook=root / "tests" / "data" / "v4" / "codebook.npz")
    assert (scenario.codeword_length, scenario.num_bits) == (12, 4)


@pytest.mark.parametrize("version", ["v3", "v4", "v5"], ids=["scrambled", "packet", "check bits"])
def test_a_stored_waveform_gives_its_stored_message(root, uura, tmp_path, version):
    stored = root / "tests" / "data" / version
    uura("decode", stored / "waveform.sigmf-meta", "--form", "hex", "-o", tmp_path / "now.json")
    files = stored / "messages.json", tmp_path / "now.json"
    (then,), (now,) = (json.loads(file.read_text())["messages"] for file in files)
    assert now.keys() == then.keys() and now["indices"] == then["indices"]
    assert now["hex"] == then["hex"] == "c0ffee"


def test_encode_sends_what_the_release_of_version_2_sent(uura, tmp_path):
    uura("encode", "--form", "text", "hello", tmp_path / "tx")
    samples = np.fromfile(tmp_path / "tx.sigmf-data", "<c8")
    assert np.allclose(samples[::2000], SAMPLES_OF_HELLO, atol=1e-5)
