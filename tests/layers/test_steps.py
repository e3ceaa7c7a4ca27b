import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

import uura_torch as ut
from uura_torch import layers
from uura_torch.layers import Classes, Iterate, ProximalSolver, StepParameters
from uura_torch.maths.likelihood import observe

TINY = {"num_active": 2, "num_antennas": 3, "codeword_length": 4, "num_bits": 3, "num_slots": 2}


def call(name, codebook, y, gamma, dual, point, centres, weights):
    iterate, step = Iterate(gamma, dual, gamma), StepParameters(*weights)
    classes, observation = Classes(centres, gamma.new_zeros(8)), observe(y, codebook)
    arguments = {
        "GradientStep": (iterate, observation, step),
        "SoftThreshold": (point, step),
        "StitchingProx": (point, iterate, classes, step),
        "DualUpdate": (dual, point, gamma, step),
        "ProximalIteration": (iterate, observation, classes, step),
    }
    output = getattr(layers, name)()(*arguments[name])
    return torch.stack(output) if isinstance(output, tuple) else output


@pytest.fixture
def inputs(draw, generator):
    frame = draw(**TINY)
    gamma, dual, point = 2 * torch.rand(3, 2, 8, dtype=torch.float64, generator=generator) + 0.05
    centres, weights = torch.tensor([[0.0, 1.0], [0.4, 2.0]]), torch.tensor([0.3, 0.8, 0.5])
    return frame.codebook, [frame.y, gamma, dual - 1, point, centres.double(), weights.double()]


LAYERS = ["GradientStep", "SoftThreshold", "StitchingProx", "DualUpdate", "ProximalIteration"]


@pytest.mark.parametrize("name", LAYERS)
def test_gradcheck(inputs, name):
    codebook, tensors = inputs
    assert gradcheck(
        lambda *t: call(name, codebook, *t), [t.clone().requires_grad_() for t in tensors]
    )


@pytest.mark.parametrize("name", LAYERS)
def test_layers_follow_their_inputs_precision_and_device(inputs, name):
    codebook, tensors = inputs
    single = [t.to(torch.complex64 if t.is_complex() else torch.float32) for t in tensors]
    assert_close(
        call(name, codebook, *single), call(name, codebook, *tensors).float(), atol=1e-4, rtol=1e-4
    )
    assert call(name, codebook, *(t.to("meta") for t in tensors)).is_meta


def test_zero_gains_and_zero_beta_give_finite_values_and_gradients(inputs):
    codebook, (y, gamma, dual, point, centres, weights) = inputs
    gamma, weights = (
        (0 * gamma).requires_grad_(),
        (weights * torch.tensor([1, 1, 0])).requires_grad_(),
    )
    output = call("ProximalIteration", codebook, y, gamma, dual, point, centres, weights)
    output.sum().backward()
    assert torch.equal(output[1], dual)
    assert gamma.grad.isfinite().all() and weights.grad.isfinite().all()


@pytest.mark.parametrize("rule", ["fixed", "decay", "backtracking"])
def test_each_frame_of_a_batch_stops_on_its_own(small, rule):
    frames = [
        small(index, snr_db=snr_db, ladder_step_db=1) for index, snr_db in enumerate((-6, 0, 6))
    ]
    y, codebook = torch.stack([frame.y[0] for frame in frames]), frames[0].codebook
    centres, zeros = (
        torch.stack([frame.gains.log() for frame in frames]),
        torch.zeros(3, 256).double(),
    )
    solver = ProximalSolver(gain_unit=2, step_rule=rule)
    batch = solver(zeros, observe(y, codebook), Classes(centres, zeros[0]))
    assert len(batch.iterations.unique()) > 1
    for k in range(3):
        alone = solver(zeros[k], observe(y[k], codebook), Classes(centres[k], zeros[0]))
        assert alone.iterations == batch.iterations[k]
        assert_close(alone.gamma, batch.gamma[k])


def test_backtracking_tames_a_step_that_is_far_too_large(small):
    frame = small(ladder_step_db=1, snr_db=5)
    options = {"start": "zero", "eta": 30, "trace": True, "max_iterations": 30}
    with pytest.warns(ut.UuraWarning) as caught:
        fixed = ut.decode(frame.y, frame.codebook, 1.0, **options).traces[1]
        tamed = ut.decode(frame.y, frame.codebook, 1.0, step_rule="backtracking", **options).traces[
            1
        ]
    assert any(entry.category is ut.ConvergenceWarning for entry in caught)
    assert fixed.objective.diff().max() > 1 and tamed.objective.diff().max() <= 0
    assert tamed.objective[-1] < fixed.objective[-1]
