"""`learned` where only the users' directions carry over from one sub-slot to the next."""

import math

import pytest
import torch
from torch.testing import assert_close

import uura_torch as ut
from uura_torch.decoders.tracking.correlation import Steps, infer_motion
from uura_torch.decoders.tracking.joint import final
from uura_torch.decoders.tracking.joint.directions import _log_densities
from uura_torch.simulation.draws import complex_normal, steering

pytestmark = pytest.mark.filterwarnings("ignore::uura_torch.errors.UuraWarning")

ULA = {"channel": "ula", "num_antennas": 64, "num_active": 12, "power": "uniform"}


def test_a_spectrum_gives_the_density_of_rays_at_its_angles(generator):
    spectra = torch.rand(3, 16, generator=generator, dtype=torch.float64) ** 4 * 100 + 1
    values = complex_normal(generator, 5, 8)
    rays = torch.exp(2j * math.pi * torch.arange(8.0).double()[:, None] * torch.arange(16) / 16)
    covariances = (rays * spectra[:, None] / 16) @ rays.mH
    forms = torch.einsum("sm,kmn,sn->ks", values.conj(), covariances.inverse(), values).real
    assert_close(_log_densities(spectra, values), -forms - covariances.logdet().real[:, None])


def test_the_last_look_finds_messages_that_the_beams_lose(draw, monkeypatch):
    frames = [draw(index, **ULA, snr_db=3, spread_db=12) for index in range(4)]

    def missed():
        results = (ut.decode(f.y, f.codebook, 1.0, "learned") for f in frames)
        pairs = zip(results, frames, strict=True)
        return sum(ut.score(result.indices, frame.true_indices).missed for result, frame in pairs)

    with_it = missed()
    monkeypatch.setattr(final, "only_directions", lambda *_: False)
    assert with_it < 0.7 * missed()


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


def test_steps_that_rule_out_any_correlation_leave_the_motion_finite():
    # The posterior of each ρ above 0 passes through the denormal numbers on the way to zero.
    for depth in range(690, 750, 4):
        fit, turn = Steps.none(torch.ones(3, 1, dtype=torch.float64))
        fit[:, 1:], turn[:, 1:] = -depth, 1 + 1j
        assert all(field.isfinite().all() for field in infer_motion(Steps(fit, turn)))
