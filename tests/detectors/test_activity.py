"""Activity detection on its own, and batches."""

import pytest
import torch

import uura_torch as ut
from uura_torch.detectors.amp import MmvAmp
from uura_torch.detectors.counting import refit
from uura_torch.evaluation import amp_state_evolution
from uura_torch.maths.likelihood import objective, observe, statistics

DEVICES = {"num_devices": 2000, "codebook": "gaussian", "num_slots": 1}


@pytest.mark.parametrize("detector", ["ml", "amp"])
def test_any_number_of_columns_is_detected(draw, detector):
    frame = draw(**DEVICES, num_active=30)
    gamma = ut.detect(frame.y[0], frame.codebook.matrix(), 1.0, detector)
    assert gamma.shape == (2000,)
    assert set(gamma.topk(30).indices.tolist()) == set(frame.true_indices[:, 0].tolist())


def test_amp_follows_its_state_evolution(draw):
    frame = draw(**DEVICES, num_active=100, codeword_length=500, num_antennas=8, snr_db=13)
    amp = MmvAmp(num_active=100, gain=10**1.3, iterations=6, damping=0)
    found = [state.noise for state in amp.states(observe(frame.y[0], frame.codebook))]
    expected = amp_state_evolution(2000, 100, 500, 8, 13, len(found))
    assert expected[0] > 3 * expected[-1]
    assert found == pytest.approx(expected, rel=0.1)


def test_a_sweep_gives_missed_detection_against_false_alarm(tmp_path):
    def matched_filter(y, codebook, noise_var):
        return (codebook.matrix().mH @ y).abs().square().mean(1) - noise_var

    scenario = {**DEVICES, "num_devices": 300, "num_active": 25, "codeword_length": 40}
    rows = ut.evaluate(
        scenario=scenario, detectors=["ml", matched_filter], max_frames=4, out=tmp_path
    )
    errors = {row["decoder"]: row["p_md"] for row in rows}
    assert errors["ml"] < 0.02 < errors["matched_filter"]
    assert (tmp_path / "roc.png").exists() and "false_alarms" in (tmp_path / "roc.csv").read_text()


@pytest.mark.parametrize(
    "fields",
    [{}, {"snr_db": 0}, {"power": "cell"}, {"num_active": 0}, {"num_active": 170}, {"num_bits": 7}],
)
def test_batched_ml_reaches_the_optimum_of_each_sub_slot(draw, fields):
    frame = draw(**fields)
    together = ut.detect(frame.y, frame.codebook, 1.0)
    options = {"tolerance": 1e-4, "precision": "double"}
    best = torch.stack([ut.detect(y, frame.codebook, 1.0, **options) for y in frame.y])
    observation = observe(frame.y, frame.codebook)
    assert (objective(together, observation) - objective(best, observation)).max() < 0.02


def test_ml_reaches_the_optimum_on_adjacent_dft_rows(generator):
    codebook = ut.DFTCodebook(torch.arange(100), 4096)
    sent = torch.randint(4096, (20,), generator=generator)
    h, noise = (torch.randn(n, 32, dtype=torch.complex128, generator=generator) for n in (20, 100))
    y = 10**0.5 * codebook.matrix()[:, sent] @ h + noise
    found = ut.detect(y, codebook, 1.0)
    best = ut.detect(y, codebook, 1.0, tolerance=1e-5, precision="double", max_iterations=2000)
    observation = observe(y, codebook)
    assert objective(found, observation) - objective(best, observation) < 0.02


@pytest.mark.filterwarnings("ignore::uura_torch.errors.UuraWarning")
@pytest.mark.parametrize("decoder", ["paper", "unrolled"])
def test_a_batch_of_unequal_frames_gives_the_messages_of_one_by_one(small, decoder):
    frames = [small(n, num_active=count) for n, count in enumerate((4, 1, 0, 3, 6))]
    together = ut.decode(torch.stack([f.y for f in frames]), frames[0].codebook, 1.0, decoder)
    for frame, result in zip(frames, together, strict=True):
        assert torch.equal(result.indices, ut.decode(frame.y, frame.codebook, 1.0, decoder).indices)


@pytest.mark.filterwarnings("ignore::uura_torch.errors.UuraWarning")
@pytest.mark.parametrize("decoder", ["paper", "unrolled"])
@pytest.mark.parametrize("length", [100, 99])
def test_a_batch_leaves_the_near_ties_of_equal_users_as_they_are_alone(draw, decoder, length):
    levels = (10, 10, 10, 18, 10, 30, 10, 10, 3)
    frames = [draw(n, num_slots=3, snr_db=x, codeword_length=length) for n, x in enumerate(levels)]
    together = ut.decode(torch.stack([f.y for f in frames]), frames[0].codebook, 1.0, decoder)
    for frame, result in zip(frames, together, strict=True):
        alone = ut.decode(frame.y, frame.codebook, 1.0, decoder)
        assert torch.equal(result.indices, alone.indices)
        assert torch.allclose(result.gains, alone.gains, rtol=1e-5)


def test_a_refit_of_a_batch_keeps_to_each_sub_slots_codewords(draw):
    frame = draw(num_slots=3)
    observation, keep = observe(frame.y, frame.codebook), frame.true_gamma() > 0
    keep[:, ::2] = False
    gamma = refit(ut.detect(frame.y, frame.codebook, 1.0), keep, observation)
    expected, measured = statistics(gamma, observation)
    assert torch.equal(gamma > 0, keep)
    assert ((measured / expected)[keep] - 1).abs().max() < 0.05
