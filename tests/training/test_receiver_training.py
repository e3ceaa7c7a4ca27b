import csv
import os
import shlex
import signal
import subprocess
import sys
import time
import zipfile
from operator import attrgetter

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import uura_torch as ut
from uura_torch.layers import SoftThreshold
from uura_torch.training import ReceiverModule, load_train_config, train
from uura_torch.training.originals import originals_of

pytestmark = pytest.mark.filterwarnings("ignore::uura_torch.errors.UuraWarning")

TINY = [
    "scenario={num_active: 6, num_antennas: 16, codeword_length: 24, num_bits: 7, num_slots: 3}",
    "mixture=[{rho: 0.9, snr_db: 4}]",
    "receiver={width: 16, depth: 2}",
    "steps=2",
    "rehearsals=1",
    "batch_size=1",
    "validation_frames=1",
]


def config(folder, *overrides):
    return load_train_config("stitch", [*TINY, f"out={folder}", *overrides])


def test_training_lowers_the_loss_on_fresh_frames_and_draws_p_e_by_layer(tmp_path, draw):
    train(config(tmp_path / "before", "steps=0"))
    train(config(tmp_path, "steps=6", "batch_size=3", "rehearsals=3", "validate_every=3"))
    frames = [
        draw(
            n,
            num_active=6,
            num_antennas=16,
            codeword_length=24,
            num_bits=7,
            num_slots=3,
            rho=0.9,
            snr_db=4,
        )
        for n in range(4)
    ]
    y, sent = (torch.stack(x) for x in zip(*((f.y, f.true_indices) for f in frames), strict=True))
    before, after = (
        ut.load_checkpoint(path).receiver.loss(y, frames[0].codebook, sent)
        for path in (tmp_path / "before", tmp_path)
    )
    assert after < 0.8 * before
    for run in ("learned", "genie"):
        events = EventAccumulator(str(tmp_path / "tensorboard" / run)).Reload()
        for tag in ("errors/P_e", "errors by layer/P_e after 02"):
            assert [point.step for point in events.Scalars(tag)] == [0, 3, 6]


def test_a_broken_run_resumes_to_the_same_weights(tmp_path, monkeypatch):
    train(config(tmp_path / "whole", "steps=3"))
    step = ReceiverModule.training_step

    def failing(self, *given):
        return step(self, *given) if self.global_step < 2 else 1 / 0

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(ReceiverModule, "training_step", failing)
        train(config(tmp_path / "broken", "steps=3", "save_every=1"))
    train(config(tmp_path / "broken", "steps=3"))
    whole, resumed = (
        load_file(tmp_path / name / "model.safetensors") for name in ("whole", "broken")
    )
    assert all(torch.equal(whole[name], resumed[name]) for name in whole)


class Scaled(SoftThreshold):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(()))

    def forward(self, point, step):
        return self.scale * super().forward(point, step)


def test_a_users_step_trains_inside_the_receiver_and_decodes(tmp_path, small):
    custom = {"soft_threshold": Scaled}
    train(config(tmp_path), custom)
    with pytest.raises(ut.InputError, match="Scaled"):
        ut.load_checkpoint(tmp_path)
    loaded, frame = ut.load_checkpoint(tmp_path, custom), small(rho=0.99)
    assert loaded.receiver.layer.opening.soft_threshold.scale != 1
    result = ut.decode(frame.y, frame.codebook, 1.0, "learned", checkpoint=loaded)
    assert ut.score(result.indices, frame.true_indices).missed <= 1


def tuning(folder, *overrides):
    channels = np.random.default_rng(0).normal(size=(3, 40, 8, 2)).view(complex)[..., 0]
    np.savez(folder / "h.npz", H=channels)
    own = f"channels={folder}/h.npz", "channel_axes=L,K,M", "mixture=[{snr_db: 10}]"
    return [
        "fine_tune",
        TINY[0],
        "batch_size=1",
        "rehearsals=1",
        "validation_frames=1",
        *own,
        *overrides,
    ]


def test_fine_tuning_rehearses_the_original_settings_and_reports_on_both(tmp_path, uura):
    train(config(tmp_path / "first", "steps=1"))
    settings = f"init={tmp_path / 'first'}", "receiver.width=16", "receiver.depth=2", "steps=4"
    status, out, err = uura("train", *tuning(tmp_path, *settings, f"out={tmp_path / 'run'}"))
    assert status == 0 and "step 4" in err
    assert "your settings" in out and "the original settings" in out and "kept the weights" in out
    events = EventAccumulator(str(tmp_path / "run" / "tensorboard" / "learned")).Reload()
    assert [point.step for point in events.Scalars("errors/P_e")] == [0, 1, 2, 3, 4]
    assert ut.load_checkpoint(tmp_path / "run").training_range["num_antennas"] == (8, 16)


@pytest.mark.parametrize("keep", ["best", "last"])
def test_a_harmful_fine_tuning_keeps_the_first_weights_unless_told_not_to(tmp_path, uura, keep):
    settings = "steps=1", "learning_rate=5", "original_frames=0", "receiver.depth=2", f"keep={keep}"
    status, out, _ = uura("train", *tuning(tmp_path, *settings, f"out={tmp_path / 'run'}"))
    tuned, shipped = (ut.load_checkpoint(x).receiver for x in (tmp_path / "run", "receiver"))
    is_unchanged = all(map(torch.equal, tuned.parameters(), shipped.parameters()))
    assert status == 0 and is_unchanged == (keep == "best") == ("that it began with" in out)
    assert tuned.feature_names == shipped.feature_names


def test_two_devices_train_a_receiver_and_resume(tmp_path):
    command = [sys.executable, "-m", "uura_torch", "train", "stitch", *TINY, "devices=2"]
    command += ["steps=4", "save_every=1", f"out={tmp_path}"]
    with subprocess.Popen(command, start_new_session=True) as process:
        while process.poll() is None and not (tmp_path / "state.ckpt").exists():
            time.sleep(0.01)
        os.killpg(process.pid, signal.SIGKILL)
    subprocess.run(command, check=True)
    assert torch.load(tmp_path / "state.ckpt", weights_only=False)["global_step"] == 4
    assert ut.load_checkpoint(tmp_path).receiver.layer.link.score[-1].weight.any()


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("init=learned", "holds no receiver"),
        ("init=receiver", "does not fit"),
        ("channel_model={}", "not both"),
        ("receiver.width=0", "receiver.width"),
        ("rehearsals=0", "rehearsals"),
    ],
)
def test_a_senseless_config_is_refused(tmp_path, setting, cause):
    with pytest.raises(ut.InputError, match=cause):
        train(config(tmp_path, setting))


def test_a_receivers_checkpoint_is_refused_as_a_solver(small):
    frame = small()
    with pytest.raises(ut.InputError, match="holds a receiver"):
        ut.decode(frame.y, frame.codebook, 1.0, "unrolled", checkpoint="receiver")


def test_a_state_whose_weights_are_damaged_is_refused(tmp_path):
    train(config(tmp_path, "steps=1"))
    path = tmp_path / "state.ckpt"
    with zipfile.ZipFile(path) as archive:
        largest = max(
            (x for x in archive.infolist() if "/data/" in x.filename), key=attrgetter("file_size")
        )
        block = archive.read(largest)[:256]
    path.write_bytes(path.read_bytes().replace(block, bytes(x ^ 1 for x in block), 1))
    with pytest.raises(ut.InputError, match="damaged"):
        train(config(tmp_path, "steps=1"))


@pytest.mark.usefixtures("undrawn")
def test_the_suggested_sweep_keeps_the_grid_and_the_held_out_users(tmp_path, uura, generator):
    paths = torch.randn(20, 8, 3, dtype=torch.cfloat, generator=generator) / 3**0.5
    delays = 5e-7 * torch.rand(20, 3, generator=generator)
    np.savez(tmp_path / "mine.npz", a=paths.numpy(), tau=delays.numpy())
    mixture = "mixture=[{grid: 12x2, codeword_length: 24}, {arrival_rate: 1, arrival_slots: 4}]"
    own = f"channels={tmp_path / 'mine.npz'}", f"out={tmp_path / 'run'}"
    status, out, err = uura("train", "stitch", *TINY, mixture, "steps=1", *own)
    assert status == 0, err
    command = shlex.split(out.split("evaluate: uura ")[1])
    assert uura(*command, "max_frames=1", "with_genie=false", "with_paper=false")[0] == 0
    sweep = tmp_path / "run" / "evaluation"
    assert "grid: 12x2" in (sweep / "config.yaml").read_text()
    assert next(csv.DictReader((sweep / "results.csv").read_text().splitlines()))["messages"] == "4"
    assert "the file gives 4" in uura(*command, "scenario.num_active=5")[2]


def test_a_receiver_trains_at_64_bits(tmp_path):
    train(config(tmp_path, "steps=3", "precision=64"))
    weights = load_file(tmp_path / "model.safetensors")
    last = next(value for name, value in weights.items() if name.endswith("link.score.2.weight"))
    assert last.dtype == torch.float64 and last.isfinite().all() and last.any()


def test_a_receiver_trains_without_any_validation(tmp_path, uura):
    status, out, _ = uura("train", "stitch", *TINY, "validation_frames=0", f"out={tmp_path}")
    assert status == 0 and "P_e" not in out
    assert ut.load_checkpoint(tmp_path).receiver.layer.link.score[-1].weight.any()
    with pytest.raises(ut.InputError, match="validation_frames"):
        load_train_config("first", ["validation_frames=0"])


def test_fine_tuning_the_shipped_receiver_rehearses_all_of_its_settings():
    rehearsed = originals_of(load_train_config("fine_tune")).components
    assert [x for x in rehearsed if x.get("channel") != "uma"] == [
        x for x in load_train_config("receiver").mixture if x.get("channel") != "uma"
    ]
