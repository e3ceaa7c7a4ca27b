"""The tools in benchmarks/ that steer changes to the receiver."""

import json

import pytest
from click.testing import CliRunner

from benchmarks import survey, swaps
from uura_torch import decode


def test_the_stored_run_has_every_line_of_the_survey():
    stored = json.loads(survey.STORED.read_text(encoding="utf-8"))["lines"]
    assert {name: len(run) for name, run in stored.items()} == {
        line.name: line.frames for line in survey.lines()
    }


def test_a_survey_stands_beside_the_run_that_it_stored(tmp_path, monkeypatch):
    pytest.importorskip("sionna")
    monkeypatch.setattr(survey, "in_parallel", lambda run, jobs, _: [run(*job) for job in jobs])
    words = ["learned: equal", "--frames", "1", "--stored", tmp_path / "run.json"]

    def row(*more):
        outcome = CliRunner().invoke(survey.survey, [*map(str, words), *more])
        names, values = (line.split() for line in outcome.output.splitlines())
        return dict(zip(names[1:], values[2:], strict=True))

    first, second = row("--store"), row("--without", "training")
    assert first["p_e_then"] == "-" and second["p_e_then"] == first["p_e"]
    assert float(second["p_e"]) > float(first["p_e"])


@pytest.mark.filterwarnings("ignore::uura_torch.errors.UuraWarning")
@pytest.mark.parametrize("part", swaps.PARTS)
def test_each_swap_changes_the_outcome(draw, part):
    fields = {"channel": "delay_doppler", "speed_kmh": 60, "delay_spread_s": 1e-6, "snr_db": 15}
    frame = draw(grid="48x2", num_active=8, num_slots=5, num_antennas=16, **fields)
    known = frame.y, frame.codebook, 1.0, "learned"
    whole, without = (
        decode(*known, checkpoint=swaps.swapped(parts), grid=frame.grid, sweeps=2)
        for parts in ([], [part])
    )
    assert whole.confidence.tolist() != without.confidence.tolist()
