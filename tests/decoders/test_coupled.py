import itertools

import pytest
import torch

import uura_torch as ut

PARITY = [0, 5, 5, 5, 8, 8]


@pytest.fixture
def frame(small):
    return small(power="equal", num_active=5, num_slots=6, parity=PARITY)


@pytest.mark.parametrize("detector", ["ml", "energy"])
def test_equal_gains_are_stitched_by_the_checks(frame, detector):
    result = ut.decode(frame.y, frame.codebook, 1.0, "coupled", parity=PARITY, detector=detector)
    assert ut.score(result.indices, frame.true_indices).p_e == 0


def test_the_tree_search_finds_what_brute_force_finds(small):
    parity = [0, 2, 1, 3]
    frame, code = small(power="equal", parity=parity), ut.TreeCode(8, parity)
    result = ut.decode(frame.y, frame.codebook, 1.0, "coupled", parity=parity, list_size=6)
    paths = torch.tensor(
        list(itertools.product(*(gamma.topk(6).indices.tolist() for gamma in result.gamma)))
    )
    valid = paths[(code.encode(code.payload(paths)) == paths).all(1)]
    assert len(valid) > 4 and sorted(result.indices.tolist()) == sorted(valid.tolist())


def test_the_cap_on_paths_holds_and_warns(frame):
    with pytest.warns(ut.ConvergenceWarning, match="max_paths"):
        result = ut.decode(frame.y, frame.codebook, 1.0, "coupled", parity=PARITY, max_paths=3)
    assert 0 < len(result.indices) <= 3


@pytest.mark.parametrize("parity", [PARITY[:-1], [*PARITY, 8]])
def test_a_code_of_the_wrong_length_is_refused(frame, parity):
    with pytest.raises(ut.InputError, match="sub-blocks"):
        ut.decode(frame.y, frame.codebook, 1.0, "coupled", parity=parity)


def test_the_check_bits_are_those_of_the_first_release():
    bits = (torch.arange(16) % 3 == 0).long()[None]
    assert ut.TreeCode(8, [0, 3, 5, 8]).encode(bits).tolist() == [[146, 73, 57, 114]]
