import csv
import shlex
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


def test_the_shipped_weights_are_tuned_on_a_users_channels(tmp_path):
    channels = np.random.default_rng(0).normal(size=(3, 20, 8, 2)).view(complex)[..., 0]
    np.savez(tmp_path / "h.npz", H=channels)
    own = f"channels={tmp_path}/h.npz", "init=receiver", "receiver.width=80", "learning_rate=1e-4"
    train(config(tmp_path / "run", *own, "mixture=[{grid: 6x4, timing_offset_s: 1.0e-6}]"))
    tuned, shipped = (ut.load_checkpoint(x) for x in (tmp_path / "run", "receiver"))
    change = tuned.receiver.layer.link.pair.weight - shipped.receiver.layer.link.pair.weight
    assert 0 < change.abs().max() < 0.01 and tuned.training_range["num_antennas"] == (8, 8)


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
