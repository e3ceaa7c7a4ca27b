import pytest
import torch
from torch.testing import assert_close

from uura_torch.maths.inverse import invert
from uura_torch.maths.likelihood import gradient, objective, observe, statistics


@pytest.mark.parametrize("codebook", ["dft", "gaussian"])
def test_the_gradient_equals_autograd_of_the_dense_objective(small, codebook, generator):
    frame = small(codebook=codebook)
    gamma = torch.rand(256, dtype=torch.float64, generator=generator).requires_grad_()
    matrix, y = frame.codebook.matrix(), frame.y[0]
    covariance = (matrix * gamma) @ matrix.mH + torch.eye(24)
    value = covariance.slogdet()[1] + torch.linalg.solve(covariance, y @ y.mH / 64).trace().real
    (expected,) = torch.autograd.grad(value, gamma)

    observation = observe(y, frame.codebook)
    assert_close(objective(gamma, observation), value)
    assert_close(gradient(gamma, observation), expected)
    assert_close(gradient(gamma.detach(), observation), expected)


@pytest.mark.parametrize("codebook", ["dft", "gaussian"])
def test_the_closed_form_backward_is_right(draw, codebook, generator):
    frame = draw(
        num_active=2, num_antennas=3, codeword_length=4, num_bits=3, num_slots=2, codebook=codebook
    )
    gamma = torch.rand(2, 8, dtype=torch.float64, generator=generator).requires_grad_()
    inputs = (gamma, frame.y.requires_grad_())
    assert torch.autograd.gradcheck(
        lambda g, y: tuple(statistics(g, observe(y, frame.codebook))), inputs
    )


@pytest.mark.parametrize("snr_db", [10, 60])
@pytest.mark.parametrize("codebook", ["dft", "gaussian"])
def test_a_batch_is_inverted_as_accurately_as_a_single_frame(draw, snr_db, codebook):
    frame = draw(snr_db=snr_db, codeword_length=83, num_bits=9, codebook=codebook)
    gamma = frame.true_gamma().view(2, 4, -1)
    expected = torch.linalg.inv(frame.codebook.covariance(gamma) + torch.eye(83))
    assert_close(invert(gamma, frame.codebook), expected, atol=1e-9, rtol=0)
