import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

from uura_torch import geometry


@pytest.fixture(params=[torch.float64, torch.complex128])
def matrices(request, generator):
    root = torch.randn(2, 3, 4, 6, dtype=request.param, generator=generator)
    return root @ root.mH


def test_log_matches_scipy_and_exp_undoes_it(matrices):
    assert_close(
        geometry.logm(matrices)[1, 2], torch.tensor(scipy.linalg.logm(matrices[1, 2].numpy()))
    )
    assert_close(geometry.expm(geometry.logm(matrices)), matrices)


def test_distance_is_symmetric_and_invariant(matrices):
    first, second = matrices
    rotation = torch.linalg.qr(first[0]).Q
    moved = 7 * rotation @ matrices @ rotation.mH
    assert_close(geometry.distance(second, first), geometry.distance(first, second))
    assert_close(geometry.distance(*moved), geometry.distance(first, second))
    assert geometry.distance(first[:, None], second).shape == (3, 3)


def test_the_mean_minimises_the_squared_distances(matrices):
    centre = geometry.mean(matrices).requires_grad_()
    geometry.distance(centre[:, None], matrices, squared=True).sum().backward()
    assert centre.grad.abs().max() < 1e-10


@pytest.mark.parametrize("values", [[2, 2, 2], [1, 1, 5], [1, 1 + 1e-13, 3], [1, 2, 3]])
@pytest.mark.parametrize("function", [geometry.logm, geometry.expm])
def test_gradients_are_right_at_repeated_eigenvalues(function, values):
    matrix = torch.diag(torch.tensor(values, dtype=torch.complex128)).requires_grad_()
    assert torch.autograd.gradcheck(function, matrix)


def test_the_scalar_forms_agree_with_the_matrix_forms():
    gains = torch.tensor([0.3, 4.0, 900.0], dtype=torch.float64)
    covariances = gains[:, None, None] * torch.eye(5, dtype=torch.complex128)
    logs = gains.log()
    assert_close(
        geometry.scalar_distance(logs, logs[0], 5),
        geometry.distance(covariances, covariances[0], True),
    )
    centre = geometry.running_centre(
        logs[:2].mean(), torch.tensor(2.0).double(), logs[2], torch.tensor(1.0)
    )
    assert_close(centre.exp() * torch.eye(5, dtype=torch.complex128), geometry.mean(covariances))
