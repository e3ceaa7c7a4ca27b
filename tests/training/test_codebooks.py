"""Codebooks of one's own: learning one, using one, and saving one's own module."""

import pickle

import numpy as np
import pytest
import torch

import uura_torch as ut
from uura_torch.layers import Architecture, LearnedDecoder, UnrolledSolver
from uura_torch.model.peaks import papr_db, peak_limited
from uura_torch.simulation import codebooks, generator_for
from uura_torch.simulation.draws import complex_normal

pytestmark = pytest.mark.usefixtures("undrawn")
EASY = {"num_active": 2, "num_antennas": 8, "num_slots": 3, "rho": 1, "snr_db": 20}
ALONE = {"decoders": ["learned"], "with_paper": False, "with_genie": False, "max_frames": 2}


def test_a_learned_codebook_keeps_its_limit_and_goes_over_the_air(uura, tmp_path):
    book, sizes = (
        tmp_path / "book",
        ["scenario.grid=6x4", "scenario.codeword_length=24", "scenario.num_active=3"],
    )
    steps = ["steps=2", "batch_size=1", "validation_frames=2", "codebook.papr_db=4"]
    steps += ["scenario.codebook=gaussian"]
    status, out, _ = uura("train", "codebook", *sizes, *steps, f"out={book}")
    assert status == 0 and "gain_over_dft_low" in out and "gain_over_gaussian_high" in out
    learned, grid = (
        torch.from_numpy(np.load(book / "codebook.npz")["codebook"]),
        ut.ResourceGrid(6, 4),
    )
    start = (
        ut.Scenario(codebook="gaussian", codeword_length=24, num_bits=7).make_codebook().matrix()
    )
    assert papr_db(learned, grid).max() <= 4 < papr_db(start, grid).median()
    assert 1e-3 < (learned - peak_limited(start, 4, grid)).abs().max() < 0.1

    sent, known = tmp_path / "tx.sigmf-meta", ["--form", "text", "--codebook", book]
    uura("encode", "hello", sent, "--grid", "6x4", *known)
    assert "hello" in uura("decode", sent, *known, "--decoder", "learned")[1]


def test_the_ratio_is_that_of_the_waveform_that_is_sent(generator):
    matrix, ofdm = complex_normal(generator, 24, 2), ut.Ofdm(ut.ResourceGrid(6, 4), 96, 0, -3)
    power = ut.encode([0], matrix, ofdm).abs().square()
    assert papr_db(matrix, ofdm.grid)[0] == pytest.approx(10 * (power.max() / power.mean()).log10())


def test_a_scenario_takes_a_matrix_at_its_own_snr_and_carries_it_to_a_worker(generator):
    matrix = 7 * complex_normal(generator, 16, 64)
    scenario = ut.Scenario(**EASY, codebook=matrix)
    assert (scenario.codeword_length, scenario.num_bits) == (16, 6)
    sent = pickle.dumps(scenario)
    codebooks._named.clear()
    frame = ut.simulate(pickle.loads(sent), generator)
    torch.testing.assert_close(frame.codebook.matrix(), matrix / (matrix.norm() / 8))


def test_a_sweep_takes_matrices_and_files_and_notices_a_changed_file(generator, tmp_path):
    np.save(file := tmp_path / "own.npy", matrix := complex_normal(generator, 16, 64).numpy())
    settings = {"scenario": EASY, "sweep": {"codebook": [matrix, file]}, "out": tmp_path / "sweep"}
    rows = [row for row in ut.evaluate(**settings, **ALONE) if row["decoder"] == "learned"]
    assert rows[0]["gamma_mse"] == rows[1]["gamma_mse"] and rows[0]["p_e"] == 0
    np.save(file, matrix[:, ::-1])
    with pytest.raises(ut.InputError, match="content of codebook"):
        ut.evaluate(**settings, **ALONE)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"codebook": "gausian"}, "did you mean 'gaussian'"),
        ({"codebook": "gone.npz"}, "does not exist"),
        ({"codebook": torch.eye(8), "num_bits": 5}, "is 8 x 8, but num_bits is 5"),
        ({"codebook": torch.eye(8).requires_grad_()}, "no gradient reaches"),
        ({"access_points": 8}, "square number"),
    ],
)
def test_a_bad_scenario_is_named(fields, cause):
    with pytest.raises(ut.InputError, match=cause):
        ut.Scenario(**fields)


def test_a_module_from_ones_own_loop_is_saved_as_a_checkpoint(tmp_path):
    solver, shipped = UnrolledSolver(Architecture(depth=2)), ut.load_checkpoint("learned")
    solver.log_factors["eta"].data += 0.5
    modules = (
        solver,
        ut.load_checkpoint("receiver").receiver,
        LearnedDecoder(solver, shipped.channel_model),
    )
    for number, module in enumerate(modules):
        ut.save_checkpoint(path := tmp_path / f"{number}.safetensors", module)
        loaded = ut.load_checkpoint(path)
        pair = (loaded.receiver, module) if loaded.receiver else (loaded.solver, solver)
        torch.testing.assert_close(*(each.state_dict() for each in pair))
    with pytest.raises(ut.InputError, match="exists"):
        ut.save_checkpoint(path, solver)
    modules[1].layer.beams = torch.nn.Identity()
    with pytest.raises(ut.InputError, match="would not load"):
        ut.save_checkpoint(tmp_path / "changed.safetensors", modules[1])


def test_access_points_see_the_link_budget_of_their_distances():
    sizes = {"access_points": 4, "num_antennas": 8, "num_active": 500, "num_slots": 1}
    budget = {"power": "full", "transmit_power_dbm": 10, "noise_dbm": -84, "shadowing_db": 0}
    scenario = ut.Scenario(**sizes, **budget, area_m=100)
    frame = ut.simulate(scenario, generator_for("validation", 0))
    measured = 10 * (frame.gains[:, None] * frame.channels[0].abs().square() / 100).log10()
    places = np.random.default_rng(0).uniform(0, 100, (20_000, 2))
    distances = np.hypot(np.hypot(*(places - 25).T), 13.35)
    # Rayleigh fading lowers the mean in dB by 2.5.
    expected = 94 - 30.5 - 36.7 * np.log10(distances).mean() - 2.5
    assert measured.mean() == pytest.approx(expected, abs=0.4)
