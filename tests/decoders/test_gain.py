import pytest
import torch

import uura_torch as ut
from uura_torch.maths.matching import best_match, match_probability, nearest_class

pytestmark = pytest.mark.filterwarnings("ignore::uura_torch.errors.UuraWarning")


def test_the_closest_codeword_keeps_a_class_and_an_empty_class_is_erased():
    distances = torch.tensor([[1.0, 0.5, 9.0], [2.0, 3.0, 8.0], [9.0, 9.0, 0.1]])
    assert nearest_class(distances).tolist() == [1, -1, 2]
    assert best_match(-distances, -5).tolist() == [1, 0, 2]
    assert best_match(-distances, -0.3).tolist() == [-1, -1, 2]


def test_the_match_probability_of_two_classes_is_the_exact_posterior():
    scores = torch.tensor([[0.0, -1.0], [-0.5, 0.2]], dtype=torch.float64)
    exact = torch.tensor([0.2, -1.5], dtype=torch.float64).softmax(0)[0]
    assert torch.allclose(match_probability(scores, torch.tensor([0, 1]), -100), exact)


def test_confidence_predicts_the_share_of_right_messages(small):
    right = expected = 0
    for index in range(60):
        frame = small(index, num_active=6, num_antennas=32, power="uniform", spread_db=25)
        result = ut.decode(frame.y, frame.codebook, 1.0)
        right += 6 - ut.score(result.indices, frame.true_indices).missed
        expected += float(result.confidence.sum())
    assert 0.25 < right / 360 < 0.75
    assert abs(expected - right) / 360 < 0.08


def test_a_threshold_of_the_users_own_sets_the_count(small):
    frame = small()
    assert len(ut.decode(frame.y, frame.codebook, 1.0, threshold=100).indices) == 2


def test_the_separate_decoder_waits_for_the_end_and_beats_plain_k_means(small):
    missed = {"matching": 0, "nearest": 0}
    for index in range(12):
        frame = small(index, ladder_step_db=2)
        for assignment in missed:
            result = ut.decode(frame.y, frame.codebook, 1.0, "separate", assignment=assignment)
            assert result.provisional_indices.shape == (0, 4)
            missed[assignment] += ut.score(result.indices, frame.true_indices).missed
    assert missed["matching"] < missed["nearest"] and missed["matching"] <= 8
