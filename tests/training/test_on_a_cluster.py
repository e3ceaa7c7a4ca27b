import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import uura_torch as ut
from uura_torch.training import load_train_config, run, train

SLURM = {"NTASKS": "2", "PROCID": "1", "LOCALID": "1", "NODEID": "0", "JOB_NAME": "job"}


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT])
def test_a_signalled_slurm_task_saves_and_resumes_exactly_at_64_bits(tmp_path, how):
    settings = ["steps=24", "precision=64", "save_every=3"]
    out = tmp_path / "stopped"
    with subprocess.Popen(
        [sys.executable, "-m", "uura_torch", "train", "smoke", *settings, f"out={out}"],
        env={**os.environ, **{f"SLURM_{key}": value for key, value in SLURM.items()}},
        stderr=subprocess.PIPE,
        text=True,
        # A shell's background jobs inherit an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not (out / "state.ckpt").exists():
            time.sleep(0.02)
        process.send_signal(how)
        errors = process.communicate(timeout=120)[1]
    assert process.returncode == 128 + how and "resumes" in errors and "Traceback" not in errors
    assert any((out / "tensorboard").glob("events.*"))
    for name in ("stopped", "unbroken"):
        train(load_train_config("smoke", [*settings, f"out={tmp_path / name}"]))
    found = (load_file(tmp_path / name / "model.safetensors") for name in ("stopped", "unbroken"))
    torch.testing.assert_close(*found, atol=0, rtol=0)


def test_numpy_scalars_are_config_values(tmp_path):
    scalars = {"steps": np.int64(1), "learning_rate": np.float32(0.5), "out": str(tmp_path)}
    train(replace(load_train_config("smoke"), **scalars))
    assert load_train_config(tmp_path / "config.yaml").learning_rate == 0.5


def test_auto_never_takes_a_device_without_complex128(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    assert run._hardware(load_train_config("smoke", ["accelerator=auto"]))["accelerator"] == "cpu"


def test_a_class_that_other_processes_cannot_import_is_refused(tmp_path):
    class Local(ut.layers.DualUpdate):
        pass

    config = load_train_config("smoke", ["devices=2", f"out={tmp_path}/run"])
    with pytest.raises(ut.InputError, match="move it to the top of a module"):
        train(config, {"dual_update": Local})
    assert not (tmp_path / "run").exists()
