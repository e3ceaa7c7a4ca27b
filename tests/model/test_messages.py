import pytest
import torch

import uura_torch as ut


def test_bits_are_most_significant_first_and_erasures_survive():
    bits = ut.indices_to_bits([[1, 6, -1]], 3)
    assert bits.tolist() == [[0, 0, 1, 1, 1, 0, -1, -1, -1]]
    assert ut.bits_to_indices(bits, 3).tolist() == [[1, 6, -1]]


def test_the_score_is_on_whole_messages_as_unordered_lists():
    sent = [[1, 2], [3, 4], [5, 6], [7, 8]]
    score = ut.score([[3, 4], [1, 2], [1, 2], [5, 8], [7, -1]], sent)
    assert (score.p_md, score.p_fa, score.p_e) == pytest.approx((1 / 2, 1 / 3, 5 / 6))
    assert ut.score(torch.zeros(0, 2), sent).p_e == 1
    assert ut.score([[1, 2]], []).p_e == 1


def test_bad_bits_and_indices_are_refused():
    with pytest.raises(ut.InputError, match="blocks of 3"):
        ut.bits_to_indices([0, 1], 3)
    with pytest.raises(ut.InputError, match=r"0\.\.7"):
        ut.indices_to_bits([8], 3)
    with pytest.raises(ut.InputError, match="sub-blocks"):
        ut.score([[1, 2]], [[1, 2, 3]])


def test_the_tree_code_is_linear_and_keeps_its_payload(generator):
    code = ut.TreeCode(12)
    first, second = torch.randint(2, (2, 5, 96), generator=generator)
    assert code.payload_bits == 96
    assert torch.equal(code.payload(code.encode(first)), first)
    assert torch.equal(code.encode(first ^ second), code.encode(first) ^ code.encode(second))
    assert code.encode(first)[:, -3:].count_nonzero() == 15
