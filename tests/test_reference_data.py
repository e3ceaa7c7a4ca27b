"""Data that was simulated outside this project."""

import re

import numpy as np
import pytest
import torch

import uura_torch as ut
from uura_torch.maths.likelihood import objective, observe


@pytest.mark.parametrize(
    "name", ["dft_cell", "dft_equal_0db", "dft_equal_10db", "gaussian_equal_10db"]
)
def test_ml_reaches_the_reference_objective(reference, name):
    path = reference / "detection" / f"{name}.npz"
    frame = ut.load_frame(path)
    gamma = ut.detect(frame.y[0], frame.codebook, frame.noise_var) * frame.codebook.energy
    assert (
        objective(gamma, observe(frame.y[0], frame.codebook))
        <= np.load(path)["reference_objective"].item() + 0.02
    )


@pytest.mark.parametrize(
    ("name", "decoder", "at_least"),
    [
        ("ladder", "paper", 8),
        ("ladder", "unrolled", 8),
        ("slow_fading", "tracking", 49),
        ("uma_30kmh", "tracking", 48),
    ],
)
def test_frames_are_recovered(reference, name, decoder, at_least):
    frame = ut.load_frame(reference / "frames" / f"{name}.npz")
    score = ut.score(
        ut.decode(frame.y, frame.codebook, frame.noise_var, decoder).indices, frame.true_indices
    )
    assert score.sent - score.missed >= at_least and score.false <= score.missed


@pytest.mark.parametrize(
    ("name", "flags", "at_least", "most_false"),
    [
        ("grid_30kmh", ["tracking", "--grid", "12x8"], 49, 1),
        ("grid_offsets", ["tracking", "--grid", "12x8"], 48, 2),
        ("interference", ["tracking"], 49, 1),
        ("panel_120kmh", ["learned"], 47, 2),
        ("cell_open_loop", ["learned"], 48, 1),
        ("cell_full_power", ["learned"], 47, 2),
    ],
)
def test_what_a_real_receiver_gets_is_decoded(reference, uura, name, flags, at_least, most_false):
    path = reference / "frames" / f"{name}.npz"
    _, out, err = uura("decode", path, "--decoder", *flags)
    recovered, false = map(int, re.search(r"recovered (\d+) of 50 messages, (\d+)", out).groups())
    assert recovered >= at_least and false <= most_false and "warning" not in err


def test_the_cell_is_detected_but_lost_in_stitching_with_a_warning(reference, uura):
    frame = ut.load_frame(reference / "frames" / "cell.npz")
    listed = ut.detect(frame.y, frame.codebook, frame.noise_var).topk(50).indices
    assert all(
        torch.isin(sent, found).all()
        for sent, found in zip(frame.true_indices.T, listed, strict=True)
    )
    status, out, err = uura("decode", reference / "frames" / "cell.npz")
    assert status == 0 and "P_md = 0.9" in out and err.count("too close to separate") == 1


def test_the_octave_file_gives_the_same_messages(reference, uura):
    first, second = (
        uura("decode", reference / "frames" / name, "--json")[1]
        for name in ("ladder.npz", "ladder_octave.mat")
    )
    assert first == second and first.count("bits") == 8


@pytest.mark.parametrize("name", ["grid_30kmh", "grid_offsets"])
def test_a_grid_that_was_not_declared_is_named(uura, reference, name):
    errors = uura("decode", reference / "frames" / f"{name}.npz", "--decoder", "learned")[2]
    assert "12x8 fits best" in errors
