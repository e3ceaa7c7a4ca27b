import pickle

import pytest
import torch

import uura_torch as ut
from uura_torch.layers import LearnedDecoder

pytestmark = pytest.mark.filterwarnings("ignore::uura_torch.errors.UuraWarning")

FAST = {"channel": "delay_doppler", "speed_kmh": 180, "angular_spread_deg": 15, "num_active": 30}


def errors(frames, decoder, **options):
    results = (ut.decode(f.y, f.codebook, 1.0, decoder, grid=f.grid, **options) for f in frames)
    scores = [ut.score(r.indices, f.true_indices) for r, f in zip(results, frames, strict=True)]
    return sum(score.p_e for score in scores) / len(frames)


@pytest.mark.parametrize("checkpoint", [None, "learned", "learned_first_stage"])
def test_fast_multipath_is_decoded_with_and_without_a_channel_model(draw, checkpoint):
    frames = [draw(index, **{**FAST, "speed_kmh": 120, "num_active": 20}) for index in range(3)]
    assert errors(frames, "learned", checkpoint=checkpoint) <= 0.07


def test_a_channel_models_forecast_enters_the_scores(draw):
    frame = draw(**{**FAST, "num_active": 10, "num_slots": 3})
    plain, advised = (
        ut.decode(frame.y, frame.codebook, 1.0, "learned", checkpoint=x) for x in (None, "learned")
    )
    assert plain.confidence.sum() != advised.confidence.sum()


def test_provisional_rows_are_those_of_the_stream_and_survive_pickling(draw):
    frame = draw(num_active=8, rho=0.95, num_slots=3)
    stream = ut.Stream(frame.codebook, 1.0, "learned")
    *_, pushed = map(stream.push, frame.y)
    result = pickle.loads(pickle.dumps(ut.decode(frame.y, frame.codebook, 1.0, "learned")))
    assert torch.equal(result.provisional_indices, pushed.indices)
    assert torch.equal(
        ut.decode(frame.y, frame.codebook, 1.0, "learned", sweeps=0).indices, pushed.indices
    )


def test_a_stream_longer_than_its_window_has_its_messages_as_they_arrive(draw):
    frame = draw(num_active=6, rho=0.95, num_slots=12, codeword_length=32, num_bits=9, snr_db=15)
    stream = ut.Stream(frame.codebook, 1.0, "learned")
    for count, y in enumerate(frame.y, 1):
        so_far = stream.push(y)
        assert ut.score(so_far.indices, frame.true_indices[:, :count]).p_e == 0
    assert 0.8 < torch.stack(so_far.gamma).sum() / frame.true_gamma().sum() < 1.2


@pytest.mark.parametrize("detector", ["ml", "unrolled"])
@pytest.mark.parametrize(
    "fields",
    [
        {"rho": 0.9, "num_antennas": 12},
        {"rho": 0.9, "num_antennas": 100, "codebook": "gaussian", "num_bits": 9},
        {"channel": "delay_doppler", "speed_kmh": 30, "grid": "12x8", "power": "uniform"},
    ],
)
def test_one_checkpoint_serves_other_sizes_codebooks_and_grids(draw, fields, detector):
    frames = [draw(num_active=10, num_slots=4, **fields)]
    assert errors(frames, "learned", detector=detector) == 0


def test_a_stream_ends_as_the_whole_frame_does(draw):
    frame = draw(**{**FAST, "num_active": 10})
    stream = ut.Stream(frame.codebook, 1.0, "learned")
    assert [stream.push(y).indices.shape[1] for y in frame.y] == list(range(1, 9))
    whole = ut.decode(frame.y * 1e-7, frame.codebook, 1e-14, "learned")
    assert ut.score(stream.finish().indices, whole.indices).p_e == 0


def test_confident_messages_are_right_where_many_others_are_not(draw):
    kept = wrong = missed = 0
    for index in range(3):
        frame = draw(index, rho=0.53, num_active=40)
        result = ut.decode(frame.y, frame.codebook, 1.0, "learned", min_confidence=0.99)
        score = ut.score(result.indices, frame.true_indices)
        assert (result.confidence >= 0.99).all()
        kept, wrong, missed = kept + len(result.indices), wrong + score.false, missed + score.missed
    assert kept > 10 and missed > 10 and wrong <= 1


def test_learned_knows_and_says_when_users_share_directions(draw):
    wrong = expected = 0
    for index in range(3):
        frame = draw(index, channel="ula", rho=0.6, angular_spread_deg=1, num_active=30)
        with pytest.warns(ut.StitchingWarning, match="too close to separate"):
            result = ut.decode(frame.y, frame.codebook, 1.0, "learned")
        whole = (result.indices >= 0).all(1)
        wrong += ut.score(result.indices[whole], frame.true_indices).false
        expected += float((1 - result.confidence[whole]).sum())
    assert wrong <= 3.5 * expected


def test_a_checkpoint_without_a_channel_model_is_refused(small):
    frame = small()
    with pytest.raises(ut.InputError, match="no channel model"):
        ut.decode(frame.y, frame.codebook, 1.0, "learned", checkpoint="detector")


def test_the_soft_form_decodes_a_batch_and_its_gradient_reaches_every_part(draw):
    frames = [draw(index, **{**FAST, "num_active": 8, "num_slots": 4}) for index in range(2)]
    loaded = ut.load_checkpoint("learned")
    module = LearnedDecoder(loaded.solver, loaded.channel_model).requires_grad_()
    y = torch.stack([frame.y for frame in frames]).to(torch.complex64)
    soft, alone = module(y, frames[0].codebook, 8), module(y[1:], frames[0].codebook, 8)
    assert torch.equal(soft.indices[1], alone.indices[0])
    assert ut.score(soft.indices[0], frames[0].true_indices).missed <= 2
    assert soft.bits.shape == (2, 8, 48) and soft.bits.min() >= 0
    soft.log_probabilities[:, :, 1:].mean().backward()
    for name in ("eta", "alpha", "beta"):
        assert module.solver.log_factors[name].grad.any(), name
    assert module.channel_model.embed.weight.grad.any()


def test_a_channel_outside_the_training_gives_no_rows_that_live_on_other_users(draw):
    rician = {"channel": "rician", "rician_k_db": 5, "speed_kmh": 120, "power": "uniform"}
    for index in range(2):
        frame = draw(index, **rician, num_antennas=96, snr_db=0)
        found = ut.score(
            ut.decode(frame.y, frame.codebook, 1.0, "learned").indices, frame.true_indices
        )
        assert found.listed == 50 and found.p_e < 0.1


def test_what_a_grid_leaves_over_of_a_strong_user_makes_no_message():
    pytest.importorskip("sionna")
    scenario = ut.Scenario(channel="uma", grid="12x8", speed_kmh=30, power="uniform")
    frame = ut.simulate(scenario, ut.simulation.generator_for("tuning", 3, 21))
    result = ut.decode(frame.y, frame.codebook, 1.0, "learned", grid=frame.grid)
    assert ut.score(result.indices, frame.true_indices).p_e == 0
