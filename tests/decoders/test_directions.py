"""`learned` where only the users' directions carry over from one sub-slot to the next."""

import pytest
import torch

import uura_torch as ut
from uura_torch.simulation.draws import complex_normal, steering

pytestmark = pytest.mark.filterwarnings("ignore::uura_torch.errors.UuraWarning")

ULA = {"channel": "ula", "num_antennas": 64, "num_active": 12, "power": "uniform"}


def test_users_are_stitched_by_their_angular_spectra(draw):
    frames = [draw(index, **ULA, snr_db=3, spread_db=12) for index in range(3)]
    results = [ut.decode(f.y, f.codebook, 1.0, "learned") for f in frames]
    pairs = zip(results, frames, strict=True)
    assert sum(ut.score(result.indices, frame.true_indices).missed for result, frame in pairs) <= 14


@pytest.mark.parametrize("position", [0, 4, 7])
def test_two_users_of_other_directions_are_both_found_on_one_codeword(generator, position):
    codebook = ut.DFTCodebook.random(100, 4096, generator)
    sent = torch.randperm(4096, generator=generator)[:32].view(4, 8)
    sent[1, position] = sent[0, position]
    angles = torch.tensor([-0.6, 0.0, 0.4, 0.9])[:, None] + torch.linspace(-0.12, 0.12, 30)
    rays = steering(angles.double(), 64) * torch.tensor([3.0, 2, 1, 4])[:, None, None]
    channels = torch.einsum("lkr,krm->lkm", complex_normal(generator, 8, 4, 30), rays)
    y = codebook.columns(sent.T) @ channels + complex_normal(generator, 8, 100, 64)
    assert ut.score(ut.decode(y, codebook, 1.0, "learned").indices, sent).p_e == 0
