import json
import re

import numpy as np
import pytest

import uura_torch as ut

LADDER = (
    "num_active=3",
    "power=ladder",
    "num_bits=8",
    "codeword_length=20",
    "num_slots=4",
    "ladder_step_db=8",
)


def test_the_demo_shows_both_decoders_and_keeps_an_earlier_picture(uura, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "uura_demo.png").write_text("mine")
    status, out, _ = uura("demo")
    assert status == 0 and "paper: recovered 8 of 8" in out and "learned: recovered 50 of 50" in out
    lost, recovered = re.findall(r"paper: recovered (\d+) of 50", out)[:2]
    assert int(lost) < 10 and int(recovered) > 45 and "24 check bits and 72 bits of payload" in out
    assert (tmp_path / "uura_demo.png").read_text() == "mine"
    assert (tmp_path / "uura_demo-2.png").read_bytes()[1:4] == b"PNG"


def test_a_simulated_file_decodes_and_scores_itself(uura, tmp_path):
    path = tmp_path / "f.npz"
    assert uura("simulate", path, *LADDER, "first_slot_power=4")[0] == 0
    assert "recovered 3 of 3" in uura("decode", path, "alpha=0.1", "--num-active", 3)[1]
    status, out, err = uura("decode", path, "--json", "--decoder", "tracking")
    (messages,) = json.loads(out).values()
    assert status == 0 and "recovered 3 of 3" in err
    assert all(
        list(m) == ["indices", "bits"] and m["bits"] == "".join(f"{i:08b}" for i in m["indices"])
        for m in messages
    )


def test_the_truth_in_a_file_only_changes_the_score(uura, tmp_path):
    uura("simulate", *LADDER, f"out={tmp_path / 'f.npz'}")
    np.savez(
        tmp_path / "lied.npz", **{**np.load(tmp_path / "f.npz"), "true_indices": np.zeros((7, 4))}
    )
    honest, lied = (uura("decode", tmp_path / name, "--json") for name in ("f.npz", "lied.npz"))
    assert honest[1] == lied[1] and "recovered 0 of 7" in lied[2]


def test_simulate_takes_the_users_channels(uura, tmp_path):
    np.save(tmp_path / "h.npy", np.zeros((4, 3, 32)))
    uura("simulate", tmp_path / "f.npz", *LADDER, "--channels", tmp_path / "h.npy")
    assert ut.load_frame(tmp_path / "f.npz").y.abs().square().mean() == pytest.approx(1, abs=0.1)


def test_no_file_is_replaced_without_force_and_no_input_with_it(uura, tmp_path):
    frame, result = tmp_path / "f.npz", tmp_path / "r.json"
    uura("simulate", frame, *LADDER)
    result.write_text("mine")
    before = frame.read_bytes()
    assert uura("simulate", frame)[0] == uura("decode", frame, "-o", result)[0] == 2
    assert uura("decode", frame, "-o", frame, "--force")[0] == 2
    assert (frame.read_bytes(), result.read_text()) == (before, "mine")
    assert (
        uura("decode", frame, "-o", result, "--force")[0] == 0 and "messages" in result.read_text()
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("decode missing.npz", "does not exist"),
        ("decode f.npz --decoder papr", "did you mean 'paper'"),
        ("decode f.npz --num-active 999", "256 codewords"),
        ("decode f.npz --num-active many", "not a valid integer"),
        ("decode f.npz -o r.txt", "saved as"),
        ("decode f.npz -o f.npz/r.json", "f.npz"),
        ("decode f.npz etta=1", "did you mean 'eta'"),
        ("decode f.npz --decoder coupled", "parity"),
        ("simulate g.npz num_activ=3", "did you mean 'num_active'"),
        ("train smok", "did you mean 'smoke'"),
        ("evaluate smoke sweep.snr=[1]", "did you mean 'snr_db'"),
        ("evaluate smoke decoders=[nothing]", "unknown decoder"),
        ("evaluate smoke decoders=[paper,paper]", "own label"),
        ("evaluate smoke out=f.npz", "is a file"),
        ("reproduce slow", "unknown preset"),
        ("benchmark everything", "unknown section"),
        ("decod", "No such command"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(uura, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    uura("simulate", "f.npz", *LADDER)
    status, out, err = uura(*arguments.split())
    assert (status, out, err.count("\n")) == (2, "", 1) and cause in err
    assert [path.name for path in tmp_path.iterdir()] == ["f.npz"]


def test_the_benchmark_reports_its_tables(uura, tmp_path):
    status, out, _ = uura("benchmark", "gradient", "profile", "repeats=1", f"out={tmp_path}")
    assert status == 0 and "torch.complex128" in out and "factorisations" in out
    assert sorted(path.name for path in tmp_path.iterdir()) == ["gradient.csv", "profile.csv"]
