import pytest
import torch
from torch.testing import assert_close

from uura_torch.layers import Architecture, Classes, ProximalSolver, UnrolledSolver
from uura_torch.maths.likelihood import observe


@pytest.mark.parametrize("shared", [[], ["eta", "alpha", "beta"]])
def test_untrained_it_equals_the_papers_iterations(small, shared):
    frame, weights = small(ladder_step_db=2, snr_db=3), {"eta": 0.2, "alpha": 0.05, "beta": 0.7}
    observation = observe(frame.y, frame.codebook)
    arguments = (
        observation.zeros(),
        observation,
        Classes(frame.gains.log(), torch.zeros(256).double()),
    )
    paper = ProximalSolver(**weights, tolerance=0, max_iterations=7)(*arguments, trace=True)
    unrolled = UnrolledSolver(Architecture(depth=7, shared=shared, momentum=True, **weights))(
        *arguments, trace=True
    )
    assert_close(unrolled.trace, paper.trace, atol=1e-12, rtol=0)
    assert paper.gamma.max() > 1


def test_parameters_can_be_shared_or_frozen_and_stay_positive():
    solver = UnrolledSolver(Architecture(depth=5, shared=["alpha"], frozen=["beta"]))
    assert sum(p.numel() for p in solver.parameters() if p.requires_grad) == 5 + 1
    for parameter in solver.parameters():
        parameter.data.fill_(-1e4)
    assert all(values.shape == (5,) and (values > 0).all() for values in solver.schedule())


def test_the_metric_makes_a_unit_step_exact_in_one_coordinate(small):
    frame = small(num_active=1)
    observation, index = observe(frame.y[0], frame.codebook), frame.true_indices[0, 0]
    solver = UnrolledSolver(Architecture(depth=1, eta=1, alpha=1e-12, metric=True))
    word = frame.codebook.matrix()[:, index]
    exact = (frame.y[0].mH @ word).abs().square().mean() - 1
    assert_close(solver(observation.zeros(), observation).gamma[index], exact)


def test_all_variants_together_pass_gradcheck(draw, generator):
    frame = draw(num_active=2, num_antennas=4, codeword_length=4, num_bits=3, num_slots=2, snr_db=4)
    solver = UnrolledSolver(
        Architecture(depth=2, eta=0.5, metric=True, momentum=True, shrinkage=True)
    ).double()
    names, values = zip(*solver.named_parameters(), strict=True)
    values = [
        (v + 0.1 * torch.randn(v.shape, generator=generator)).detach().requires_grad_()
        for v in values
    ]
    observation = observe(frame.y, frame.codebook)
    arguments = (
        observation.zeros() + 0.2 * torch.arange(1, 9),
        observation,
        Classes(frame.gains.log(), torch.zeros(8)),
    )

    def run(*parameters):
        return torch.func.functional_call(
            solver, dict(zip(names, parameters, strict=True)), arguments
        ).gamma

    assert torch.autograd.gradcheck(run, values, fast_mode=True)
