"""The likelihood under a correlation R, against sums written from Ψ = Σ γⱼ DⱼRDⱼᴴ + I."""

import pytest
import torch

import uura_torch as ut
from uura_torch.detectors.coordinate_descent import CoordinateDescent
from uura_torch.detectors.ml import MLDetector
from uura_torch.detectors.spectrum import fit_channels
from uura_torch.layers import Architecture, UnrolledSolver
from uura_torch.maths.likelihood import gradient, objective, observe, statistics


def correlation_of(factor):
    rows = factor / factor.norm(dim=1, keepdim=True)
    return rows @ rows.mH


@pytest.fixture(params=["dft", "gaussian"])
def case(request, generator):
    codebook = ut.Scenario(codeword_length=6, num_bits=4, codebook=request.param).make_codebook()
    y, factor = (torch.randn(6, n, dtype=torch.complex128, generator=generator) for n in (4, 3))
    return codebook, 2 * y, factor, torch.rand(16, dtype=torch.float64, generator=generator)


def test_objective_and_gradient_equal_the_plain_sum(case):
    codebook, y, factor, gamma = case
    correlation, gamma = correlation_of(factor), gamma.requires_grad_()
    model = torch.eye(6) + sum(
        gain * word.diag() @ correlation @ word.diag().mH
        for gain, word in zip(gamma, codebook.matrix().T, strict=True)
    )
    plain = model.slogdet().logabsdet + torch.linalg.solve(model, y @ y.mH / 4).trace().real
    observation = observe(y, codebook, correlation)
    assert torch.allclose(objective(gamma, observation), plain)
    assert torch.allclose(gradient(gamma.detach(), observation), *torch.autograd.grad(plain, gamma))


def test_statistics_are_differentiable_in_gains_samples_and_correlation(case):
    codebook, *inputs = case

    def both(y, factor, gamma):
        batch = torch.stack([y, y.flip(0)])
        return tuple(
            statistics(gamma.expand(2, -1), observe(batch, codebook, correlation_of(factor)))
        )

    assert torch.autograd.gradcheck(both, [x.requires_grad_() for x in inputs])


def test_a_correlation_of_ones_is_flat_fading(case):
    codebook, y, _, gamma = case
    solver = UnrolledSolver(Architecture(depth=3, metric=True, shrinkage=True))
    flat, ones = (
        solver(gamma, observe(y, codebook, correlation)).gamma
        for correlation in (None, torch.ones(6, 6, dtype=torch.complex128))
    )
    assert torch.allclose(flat, ones)


def test_newton_and_coordinate_descent_reach_the_same_optimum_on_a_grid(draw):
    frame = draw(grid="12x2", num_bits=7, num_active=5, snr_db=20, delay_spread_s=1e-6, num_slots=1)
    observation = observe(frame.y[0], fit_channels(frame.y[0], frame.codebook, frame.grid).codebook)
    newton, descent = (
        objective(detector(observation), observation)
        for detector in (MLDetector(), CoordinateDescent(passes=20))
    )
    assert abs(newton - descent) < 0.05


@pytest.mark.parametrize(
    "fields",
    [
        {"speed_kmh": 120},
        {"rho": 1, "delay_spread_s": 0, "timing_offset_s": 2e-6, "frequency_offset_hz": 500},
        {"rho": 1, "num_interferers": 2, "noise_error_db": -4},
    ],
    ids=str,
)
def test_the_correlation_is_estimated_from_one_sub_slot(draw, fields):
    frame = draw(grid="12x8", num_active=30, snr_db=25, **fields)
    fit = fit_channels(frame.y[0] / frame.noise_var**0.5, frame.codebook, frame.grid)
    channels = frame.channels[0].flatten(1)
    true = channels @ channels.mH / channels.abs().square().sum() * 96
    error = (fit.codebook.correlation - true).norm()
    assert fit.informed and error < 0.08 * true.norm() and error < (1 - true).norm() / 3


@pytest.mark.filterwarnings("ignore::uura_torch.errors.RangeWarning")
@pytest.mark.parametrize("detector", ["ml", "unrolled"])
def test_declaring_the_grid_removes_the_false_gains(draw, detector):
    frame = draw(grid="12x8", num_active=20, snr_db=30, speed_kmh=30, num_slots=1)
    idle = frame.true_gamma() == 0
    flat, declared = (
        ut.detect(frame.y, frame.codebook, 1.0, detector, grid=grid) for grid in (None, frame.grid)
    )
    assert declared[idle].sum() < flat[idle].sum() / 4
    assert declared[~idle].min() > declared[idle].max()


@pytest.mark.parametrize(
    ("grid", "cause"),
    [("12x9", "108 elements"), ("12", "such as 12x8"), ((12, 8), "such as"), ("0x8", "at least 1")],
)
def test_a_bad_grid_is_refused(draw, grid, cause):
    frame = draw(grid="12x8", num_active=1)
    with pytest.raises(ut.InputError, match=cause):
        ut.decode(frame.y, frame.codebook, 1.0, grid=grid)
