import copy
import subprocess
import sys
import time

import pytest
import torch
from safetensors.torch import load_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import uura_torch as ut
from uura_torch.training import FrameDataModule, UnrolledModule, load_train_config, train
from uura_torch.training.data import draw_batch


def config(*overrides):
    return load_train_config("smoke", overrides)


def weights(folder):
    return load_file(folder / "model.safetensors")


def test_a_run_learns_logs_and_exports_a_usable_checkpoint(tmp_path, uura, small):
    untrained = train(config("steps=0", f"out={tmp_path / 'untrained'}"))
    status, out, _ = uura("train", "smoke", "model.frozen=[alpha]", f"out={tmp_path / 'run'}")
    assert status == 0 and "model.safetensors" in out
    events = EventAccumulator(str(tmp_path / "run" / "tensorboard")).Reload()
    wanted = {
        "loss/gamma",
        "loss/support",
        "loss/stitching",
        "validation/p_e_fixed",
        "validation/miss_rate",
    }
    assert wanted | {f"parameters/{name}/layer_03" for name in ("eta", "alpha", "beta")} <= set(
        events.Tags()["scalars"]
    )
    cards = sorted([*events.Tags()["scalars"], *events.Tags()["images"]])
    assert cards[0].startswith("errors/") and events.PluginTagToContent("hparams")
    assert events.Scalars("validation/loss")[-1].value < 0.9 * untrained["validation/loss"]
    learned = weights(tmp_path / "run")
    assert learned["log_factors.beta"].any() and not learned["log_factors.alpha"].any()

    frame = small(num_antennas=32, num_bits=7, ladder_step_db=6, snr_db=4)
    result = ut.decode(frame.y, frame.codebook, 1.0, "unrolled", checkpoint=tmp_path / "run")
    assert ut.score(result.indices, frame.true_indices).missed <= 1


def test_the_stitching_loss_reaches_beta_and_earlier_sub_slots():
    module, (group,) = UnrolledModule(config()), draw_batch(config(), "training", 0)
    outputs, founders = module(group)
    last_only = module.losses(group, outputs, founders)["stitching"]
    to_beta, to_centres = torch.autograd.grad(
        last_only,
        [module.solver.log_factors["beta"], outputs[2].classes.log_centres],
        retain_graph=True,
    )
    assert to_beta[-1] != 0 and to_centres.any()
    for earlier in torch.autograd.grad(
        outputs[2].classes.log_centres.sum(), [outputs[0].layers, outputs[1].layers]
    ):
        assert earlier.any()


def test_batches_are_fixed_by_purpose_and_number():
    data = FrameDataModule(config())
    loaders = (data.train_dataloader, data.val_dataloader, data.test_dataloader)
    first, again = ([next(iter(loader()))[0].y for loader in loaders] for _ in range(2))
    assert all(map(torch.equal, first, again))
    assert len({complex(y.sum()) for y in first}) == 3


def test_ranks_draw_disjoint_batches_from_where_the_run_stands():
    from types import SimpleNamespace

    seen = []
    for rank in range(2):
        data = FrameDataModule(config())
        data.trainer = SimpleNamespace(global_step=3, global_rank=rank, world_size=2)
        seen += [
            complex(batch[0].y.sum())
            for batch, _ in zip(data.train_dataloader(), range(2), strict=False)
        ]
    assert seen == [complex(draw_batch(config(), "training", n)[0].y.sum()) for n in (6, 8, 7, 9)]


def test_a_killed_run_resumes_to_the_same_weights(tmp_path, root):
    settings = ["steps=35", "save_every=7"]
    command = [sys.executable, "-m", "train", "smoke", *settings, f"out={tmp_path / 'killed'}"]
    with subprocess.Popen(command, cwd=root) as process:
        while not (tmp_path / "killed" / "state.ckpt").exists() and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    assert 0 < torch.load(tmp_path / "killed" / "state.ckpt")["global_step"] < 35
    for name in ("killed", "unbroken", "unbroken"):
        train(config(*settings, f"out={tmp_path / name}"))
    assert_close(weights(tmp_path / "killed"), weights(tmp_path / "unbroken"), atol=0, rtol=0)
    with pytest.raises(ut.InputError, match="seed is 0 there, 1 here"):
        train(config(*settings, "seed=1", f"out={tmp_path / 'killed'}"))


def test_two_processes_average_the_gradients_of_different_batches(tmp_path):
    settings = ["steps=1", "learning_rate=0.1"]
    command = [
        sys.executable,
        "-c",
        # A notebook has this prompt, and no main file.
        "import sys, uura_torch.cli; sys.ps1 = '>>> '; uura_torch.cli.main()",
        "train",
        "smoke",
        *settings,
        "devices=2",
        f"out={tmp_path}",
    ]
    subprocess.run(command, check=True, timeout=300)
    module = UnrolledModule(config())
    for number in range(2):
        (group,) = draw_batch(config(), "training", number)
        module.losses(group, *module(group))["total"].backward()
    # Adam's first step moves each weight against the sign of its gradient.
    for layer in range(3):
        gradient = module.solver.layers[layer].shrinkage.output_weight.grad
        moved = weights(tmp_path)[f"layers.{layer}.shrinkage.output_weight"]
        assert torch.equal(
            moved.sign()[gradient.abs() > 1e-6], -gradient.sign()[gradient.abs() > 1e-6]
        )


@pytest.mark.parametrize("codebook", ["dft", "gaussian"])
def test_casts_keep_a_complex_codebook_whole(tmp_path, codebook):
    settings = [f"scenario.codebook={codebook}", "steps=2"]
    module, (group,) = (
        UnrolledModule(config(*settings)),
        draw_batch(config(*settings), "training", 0),
    )
    module.codebook, matrix = group.codebook, group.codebook.matrix()
    expected = module(group)[0][0].layers
    for cast in (copy.deepcopy(module).double(), copy.deepcopy(module).to("cpu", torch.float64)):
        assert torch.equal(cast.codebook.matrix(), matrix)
        assert_close(
            cast(group._replace(codebook=cast.codebook))[0][0].layers,
            expected.double(),
            atol=1e-2,
            rtol=1e-2,
        )
    single, double = (
        train(config(*settings, f"precision={bits}", f"out={tmp_path / str(bits)}"))
        for bits in (32, 64)
    )
    assert weights(tmp_path / "64")["log_factors.eta"].dtype == torch.float64
    assert double["validation/loss"] == pytest.approx(single["validation/loss"], rel=0.02)
