import warnings

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import uura_torch as ut
from uura_torch.detectors.counting import find_active
from uura_torch.detectors.ml import MLDetector
from uura_torch.maths.likelihood import objective, observe, statistics
from uura_torch.timing.baseline import numpy_coordinate_descent
from uura_torch.training.losses import count_misses


@pytest.mark.parametrize("codebook", ["dft", "gaussian"])
def test_three_solvers_reach_the_same_optimum(small, codebook):
    frame = small(codebook=codebook, num_active=10, ladder_step_db=2, snr_db=0)
    y, observation = frame.y[0], observe(frame.y[0], frame.codebook)
    plain = torch.tensor(numpy_coordinate_descent(y.numpy(), frame.codebook.matrix().numpy(), 1.0))
    for detector in ("ml", "coordinate_descent"):
        gamma = ut.detect(y, frame.codebook, 1.0, detector)
        assert abs(objective(gamma, observation) - objective(plain, observation)) < 0.02


def test_ml_with_a_tight_tolerance_meets_the_optimality_conditions(draw):
    frame = draw()
    gamma = ut.detect(frame.y[0], frame.codebook, 1.0, tolerance=1e-10, precision="double")
    expected, measured = statistics(gamma, observe(frame.y[0], frame.codebook))
    assert (measured / expected).max() < 1 + 1e-4
    assert (measured / expected)[gamma > 0].min() > 1 - 1e-4


def test_ml_converges_on_a_coherent_codebook(generator):
    codebook, indices = ut.DFTCodebook(range(16), 128), torch.tensor([[3], [9], [60], [63]])
    channels = torch.randn(1, 4, 32, dtype=torch.complex128, generator=generator)
    y = ut.simulation.transmit(indices, [30, 10, 100, 50], channels, codebook, 1.0, generator)[0]
    slow = ut.detect(y, codebook, 1.0, "coordinate_descent", passes=40)
    observation = observe(y, codebook)
    assert objective(ut.detect(y, codebook, 1.0), observation) < objective(slow, observation) + 0.02


@pytest.mark.parametrize("spread_db", [90, 110])
def test_ml_holds_over_a_huge_spread_of_gains(draw, spread_db):
    frame = draw(power="ladder", ladder_step_db=spread_db / 49, num_slots=2)
    for y, truth in zip(frame.y, frame.true_gamma(), strict=True):
        observation, gamma = observe(y, frame.codebook), ut.detect(y, frame.codebook, 1.0)
        from_the_truth = MLDetector(tolerance=1e-4).solve(observation, start=truth)
        assert objective(gamma, observation) < objective(from_the_truth, observation) + 0.02
        assert torch.equal(find_active(gamma, observation), truth.nonzero()[:, 0])


def test_ml_warns_when_it_runs_out_of_iterations(draw):
    frame = draw()
    with pytest.warns(ut.ConvergenceWarning):
        ut.detect(frame.y[0], frame.codebook, 1.0, max_iterations=1)


@pytest.mark.parametrize(("num_active", "num_antennas"), [(0, 1), (0, 128), (6, 8), (12, 64)])
def test_the_default_threshold_counts_the_users(small, num_active, num_antennas):
    frame = small(
        num_active=num_active, num_antennas=num_antennas, power="equal", snr_db=14, num_slots=40
    )
    wrong = 0
    for y, truth in zip(frame.y, frame.true_gamma(), strict=True):
        observation = observe(y, frame.codebook)
        wrong += not torch.equal(
            find_active(MLDetector()(observation), observation), truth.nonzero()[:, 0]
        )
    assert wrong <= 2


def test_the_shipped_detector_misses_fewer_codewords_than_ml(draw):
    frame = draw(snr_db=3, num_slots=96, codebook_seed=3)
    ours, theirs = (
        count_misses(ut.detect(frame.y, frame.codebook, 1.0, name), frame.true_gamma(), 50).sum()
        for name in ("unrolled", "ml")
    )
    assert 0 < ours <= 0.9 * theirs


def test_the_shipped_detector_holds_on_the_cell_and_ignores_its_batch(draw):
    cell, weak = draw(power="cell"), draw(snr_db=3)
    gamma = ut.detect(torch.cat([cell.y, weak.y]), cell.codebook, 1.0, "unrolled")
    assert count_misses(gamma[:8], cell.true_gamma(), 50).sum() == 0
    assert_close(
        ut.detect(weak.y[0].numpy() * 1e-6, weak.codebook, 1e-12, "unrolled") * 1e12,
        gamma[8],
        atol=2e-3,
        rtol=0,
    )


@pytest.mark.parametrize(
    ("fields", "name"),
    [
        ({"num_antennas": 4}, "num_antennas"),
        ({"num_bits": 10}, "num_bits"),
        ({"snr_db": -15}, "snr_db"),
        ({"num_active": 300, "snr_db": 20}, "num_active"),
    ],
)
def test_the_shipped_detector_warns_outside_its_training_range(draw, fields, name):
    frame = draw(num_slots=1, **fields)
    with pytest.warns(ut.RangeWarning, match=name):
        assert np.isfinite(ut.detect(frame.y, frame.codebook, 1.0, "unrolled").numpy()).all()


def test_the_shipped_detector_finds_more_strong_users_than_a_codeword_has_symbols(draw):
    frame = draw(num_slots=2, num_active=125, snr_db=20)
    with warnings.catch_warnings(action="error"):
        gamma = ut.detect(frame.y, frame.codebook, 1.0, "unrolled")
    assert (gamma[frame.true_gamma() > 0] > 10).double().mean() > 0.97


def test_the_shipped_layers_go_on_only_where_a_strong_user_may_hide_others(draw):
    equal, cell = draw(num_slots=3, snr_db=10), draw(num_slots=3, power="cell")
    seen = observe(torch.cat([equal.y, cell.y]), equal.codebook)
    solver = ut.load_checkpoint("detector").solver
    found, alone = solver(seen.zeros(), seen), observe(equal.y, equal.codebook)
    assert found.iterations.tolist() == [4, 4, 4, 8, 8, 8]
    torch.testing.assert_close(found.gamma[:3], solver(alone.zeros(), alone).gamma)
    sent = torch.cat([equal.true_gamma(), cell.true_gamma()]) > 0
    assert torch.equal(found.gamma > 2, sent)
