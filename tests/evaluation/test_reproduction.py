import csv

import pytest
import torch

from uura_torch.evaluation.reproduction.counter import MultiplicationCounter


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_multiplications_are_counted_as_the_textbook_does(mode):
    real, complex_ = torch.ones(2, 3, 5), torch.ones(5, 7, dtype=torch.complex64)
    with MultiplicationCounter() as counter, mode():
        real @ real.mT
        complex_.mH @ complex_
        torch.fft.fft(complex_[:, :4])
        real * real + real
    assert counter.total == 2 * 3 * 3 * 5 + 4 * 7 * 7 * 5 + 4 * 5 * 4 + 30


def test_all_seven_experiments_run(uura, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "uura_torch.evaluation.reports.files.save_figure",
        lambda _, x: x.with_suffix(".png").touch(),
    )
    monkeypatch.setattr("uura_torch.evaluation.reproduction.error_rates._SNRS_DB", [10])
    monkeypatch.setattr("uura_torch.evaluation.reproduction.error_rates._SLOTS_PER_FRAME", 1)
    monkeypatch.setattr("uura_torch.evaluation.reproduction.cost._LENGTHS", [50])
    status, _, _ = uura(
        "reproduce", "quick", "frames=1", "workers=1", "settings=[ladder]", f"out={tmp_path}"
    )
    folder = tmp_path / "ladder"
    assert status == 0
    assert len(list(folder.glob("*.png"))) == 3 and len(list(folder.glob("*/p_e.png"))) == 6
    costs = list(csv.DictReader((folder / "multiplications.csv").read_text().splitlines()))
    assert (
        float(costs[0]["printed"])
        == 50**2 * 32 * 8 + 65 * 7 * (50**2 + 8**2)
        < float(costs[0]["counted"])
    )
    assert "skipped" not in (folder / "schemes_ebn0" / "results.csv").read_text()
