import numpy as np
import pytest
import torch
from torch.testing import assert_close

import uura_torch as ut
from uura_torch.model.codebook import as_codebook

ROWS = [0, 3, 16, 7, 29, 12]


def dft_matrix(rows, size):
    return np.exp(-2j * np.pi * np.outer(rows, np.arange(size)) / size) / np.sqrt(len(rows))


@pytest.mark.parametrize(
    "build", [lambda: ut.DFTCodebook(ROWS, 32), lambda: ut.DenseCodebook(dft_matrix(ROWS, 32))]
)
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_operations_equal_plain_matrix_algebra(build, dtype, generator):
    codebook, matrix = build(), torch.tensor(dft_matrix(ROWS, 32), dtype=dtype)
    gamma = torch.rand(2, 3, 32, dtype=dtype.to_real(), generator=generator)
    signal = torch.randn(2, 6, 4, dtype=dtype, generator=generator)
    hermitian = signal @ signal.mH
    forms = (matrix.mH @ hermitian @ matrix).diagonal(dim1=-2, dim2=-1).real

    assert_close(codebook.covariance(gamma), (matrix * gamma[..., None, :]) @ matrix.mH)
    assert_close(codebook.quadratic_forms(hermitian), forms)
    assert_close(codebook.quadratic_forms(hermitian.mT.contiguous().mT), forms)
    assert_close(codebook.correlation_energy(signal), forms)
    assert_close(codebook.forms_and_energy(2 * hermitian, signal), (2 * forms, forms))
    assert_close(codebook.correlate(signal), matrix.mH @ signal)
    assert_close(codebook.columns(torch.tensor([5, 0, 31]), dtype), matrix[:, [5, 0, 31]])


def test_a_million_codewords_need_no_matrix(generator):
    codebook = ut.DFTCodebook.random(512, 2**20, generator)
    gamma = torch.zeros(2**20, dtype=torch.float64).index_fill(0, torch.tensor([987_654]), 2)
    assert codebook.quadratic_forms(codebook.covariance(gamma)).argmax() == 987_654
    assert_close(codebook.covariance(gamma), codebook.covariance(gamma[None])[0])
    with pytest.raises(ut.InputError, match="above the limit"):
        codebook.matrix()


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_a_dense_partial_dft_is_recognised_with_its_column_norms(dtype):
    rows, norms = [4095, 1, 2048, 77], np.linspace(1, 3, 4096)
    codebook = as_codebook((dft_matrix(rows, 4096) * norms).astype(dtype))
    assert isinstance(codebook, ut.DFTCodebook) and codebook.rows.tolist() == rows
    assert np.allclose(codebook.energy, norms**2)


def test_one_wrong_entry_keeps_a_matrix_dense():
    matrix = dft_matrix(ROWS, 4096)
    matrix[2, 3001] *= np.exp(0.001j)
    assert isinstance(as_codebook(matrix), ut.DenseCodebook)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: ut.Stream(ut.DFTCodebook([0, 1], 12), 1.0), "power of two"),
        (lambda: ut.DFTCodebook([1, 5, 1], 8), "repeat row 1"),
        (lambda: ut.DFTCodebook([1, 8], 8), "zero-based"),
        (lambda: ut.DFTCodebook([0.5], 8), "whole numbers"),
        (lambda: ut.DFTCodebook([], 8), "no rows"),
        (lambda: ut.DFTCodebook([0], 2**40), "above the limit"),
        (lambda: ut.DenseCodebook(np.eye(3, 4)), "column 3 is zero"),
        (lambda: ut.DenseCodebook(np.ones(4)), "shape"),
    ],
)
def test_bad_codebooks_are_refused(build, cause):
    with pytest.raises(ut.InputError, match=cause):
        build()
