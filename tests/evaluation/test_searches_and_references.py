import csv
import math

import numpy as np
import pytest

import uura_torch as ut
from uura_torch.evaluation import lone_user_ebn0_db, lone_user_error, tracking_genie_indices
from uura_torch.evaluation.sweeps.config import EvaluateConfig, Search
from uura_torch.evaluation.sweeps.intervals import frame_interval
from uura_torch.evaluation.sweeps.search import crossing_row, walk
from uura_torch.evaluation.sweeps.stopping import Tally

STATIC = {"num_active": 4, "num_antennas": 16, "codeword_length": 24, "num_bits": 6}
STATIC |= {"num_slots": 3, "rho": 1}


@pytest.mark.parametrize(("bits", "power"), [((5, 5, 5), (1, 1, 1)), ((6, 4), (3, 1))])
def test_the_lone_user_agrees_with_monte_carlo(bits, power):
    random, trials, count = np.random.default_rng(0), 6000, 6
    ebn0_db = lone_user_ebn0_db(0.2, count, bits, power)
    shares = np.array(power) / sum(power)

    def noise(*shape):
        return random.normal(size=(*shape, count, 2)).view(complex)[..., 0] / math.sqrt(2)

    channel = noise(trials) * math.sqrt(sum(bits) * 10 ** (ebn0_db / 10))
    own = [math.sqrt(share) * (math.sqrt(share) * channel + noise(trials)) for share in shares]
    total, wrong = sum(own), np.zeros(trials, bool)
    for width, share, part in zip(bits, shares, own, strict=True):
        rivals = (total - part)[:, None] + math.sqrt(share) * noise(trials, 2**width - 1)
        wrong |= np.linalg.norm(rivals, axis=-1).max(1) > np.linalg.norm(total, axis=-1)
    assert lone_user_error(ebn0_db, count, bits, power) == pytest.approx(0.1, abs=1e-3)
    assert wrong.mean() == pytest.approx(0.1, abs=0.015)


def test_the_tracking_genie_loses_only_what_the_data_speak_against(draw):
    strong, weak = draw(1, **STATIC), draw(**{**STATIC, "num_active": 10, "snr_db": -5})
    assert ut.score(tracking_genie_indices(strong), strong.true_indices).p_e == 0
    assert ut.score(tracking_genie_indices(weak), weak.true_indices).missed >= 3


def test_a_report_shows_the_references_that_apply(uura, tmp_path):
    fields = [f"scenario.{key}={value}" for key, value in STATIC.items()] + ["with_paper=false"]
    out = uura(
        "evaluate", "slow_fading", *fields, "sweep.rho=[1]", "max_frames=2", f"out={tmp_path}"
    )
    assert "lone_user" in out[1] and "genie_tracking" in out[1] and "predicted" not in out[1]


@pytest.mark.parametrize("crossing", [-7.3, 0.4, 12.5])
def test_a_search_brackets_a_known_crossing(crossing):
    search, rows = Search(), None
    steps = walk(search)
    with pytest.raises(StopIteration) as end:
        while True:
            p_e = 0.05 * 1.5 ** (steps.send(rows) - crossing)
            rows = {"p_e": p_e, "p_e_low": p_e / 1.2, "p_e_high": p_e * 1.2}
            rows |= {"messages": 10**6, "frames": 1, "status": "ok"}
    found = crossing_row(end.value.value, search, lambda step: search.value(0, step))
    assert found["ebn0_db"] == pytest.approx(-0.2 * crossing) and found["frames"] < 14
    assert found["ebn0_db_high"] - found["ebn0_db"] == pytest.approx(0.2 * math.log(1.2, 1.5))


def test_a_search_resumes_and_draws_its_curve(tmp_path, request):
    settings = {
        "scenario": STATIC,
        "sweep": {"num_active": [2, 4]},
        "search": {"start": [0], "step": 2, "target": 0.3},
        "decoders": ["tracking"],
        "max_frames": 2,
        "with_genie": False,
    }
    rows = [row for row in ut.evaluate(**settings, out=tmp_path) if row["decoder"] == "tracking"]
    journal = (tmp_path / "frames.jsonl").read_text()
    request.getfixturevalue("undrawn")
    assert ut.evaluate(**settings, out=tmp_path)[0] == rows[0]
    assert (tmp_path / "frames.jsonl").read_text() == journal
    limit = lone_user_ebn0_db(0.3, 16, [6] * 3)
    assert all(limit - 2 < row["ebn0_db"] < limit + 6 for row in rows) and len(rows) == 2
    assert (tmp_path / "threshold.png").exists()
    assert len(list(csv.DictReader((tmp_path / "thresholds.csv").read_text().splitlines()))) >= 2


ERRORS = {
    "independent": lambda random: random.binomial(50, 0.05, 200),
    "clustered": lambda random: 50 * (random.random(200) < 0.08),
    "mixed": lambda random: np.maximum(
        random.binomial(50, 0.03, 200), 50 * (random.random(200) < 0.04)
    ),
}


@pytest.mark.parametrize("kind", ERRORS)
def test_stopping_early_costs_little_bias(kind):
    random, config, stopped, whole = np.random.default_rng(0), EvaluateConfig(), [], []
    for _ in range(600):
        errors, cell = ERRORS[kind](random), Tally(config)
        for frame, count in enumerate(errors):
            if not cell.count(frame, {"errors": count, "messages": 50}):
                break
        stopped.append(errors[: len(cell.frames)] / 50)
        whole.append(errors / 50)
    rate = np.mean(whole)

    def coverage(runs):
        return np.mean([low <= rate <= high for low, high in map(frame_interval, runs)])

    assert np.mean([run.mean() for run in stopped]) == pytest.approx(rate, rel=0.05)
    assert coverage(stopped) > coverage(whole) - 0.03
