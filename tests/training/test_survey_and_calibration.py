"""The tools in train/ that steer and calibrate the tracker."""

import json
import math

import pytest
import torch
from click.testing import CliRunner

from train import calibrate, survey


def test_the_stored_run_has_every_line_of_the_survey():
    stored = json.loads(survey.STORED.read_text(encoding="utf-8"))["lines"]
    assert {name: len(run) for name, run in stored.items()} == {
        line.name: line.frames for line in survey.lines()
    }


def test_a_survey_stands_beside_the_run_that_it_stored(tmp_path, monkeypatch):
    pytest.importorskip("sionna")
    monkeypatch.setattr(survey, "in_parallel", lambda run, jobs, _: [run(*job) for job in jobs])
    words = ["learned: tracking equal", "--frames", "1", "--stored", tmp_path / "run.json"]

    def row(*more):
        outcome = CliRunner().invoke(survey.survey, [*map(str, words), *more])
        names, values = (line.split() for line in outcome.output.splitlines())
        return dict(zip(names[1:], values[3:], strict=True))

    first, second = row("--store"), row("--without", "spatial", "--without", "pursue")
    assert first["p_e_then"] == "-" and second["p_e_then"] == first["p_e"]
    assert float(second["p_e"]) > float(first["p_e"])


def test_the_fit_recovers_a_known_regression_and_adds_its_margin(generator):
    inputs = torch.randn(40_000, 3, generator=generator, dtype=torch.float64)
    inputs[:, -1] = 1
    chance = (inputs @ inputs.new_tensor([1.5, -0.5, -2])).sigmoid()
    wrong = torch.bernoulli(chance, generator=generator)
    weights = calibrate.fit(torch.cat([inputs, wrong[:, None]], 1))
    assert weights.tolist() == pytest.approx([1.5, -0.5, -2 + math.log(1.5)], abs=0.06)
