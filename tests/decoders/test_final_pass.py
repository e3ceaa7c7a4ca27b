"""The final pass: its pieces against dense algebra, and each move on a fault that it must mend."""

import math
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import uura_torch as ut
from uura_torch.decoders.tracking.channel import Motion
from uura_torch.decoders.tracking.confidence import FINAL, Doubts, likeness
from uura_torch.decoders.tracking.joint.density import Expected, Misfit, Seen, energy
from uura_torch.decoders.tracking.joint.final import improve
from uura_torch.decoders.tracking.joint.frame import prepare
from uura_torch.decoders.tracking.joint.users import Course, Courses, windows
from uura_torch.decoders.tracking.models import FixedModel
from uura_torch.decoders.tracking.settings import Settings
from uura_torch.simulation.draws import complex_normal

pytestmark = pytest.mark.filterwarnings("ignore::uura_torch.errors.UuraWarning")

SMALL = {"grid": "6x4", "num_bits": 7, "num_slots": 4, "num_antennas": 6, "num_active": 2}
MULTIPATH = {"channel": "delay_doppler", "speed_kmh": 100, "angular_spread_deg": 15}
PANEL = {**MULTIPATH, "grid": "12x8", "panel": "4x4x2", "power": "uniform"}


def pushed(frame, decoder="tracking"):
    stream = ut.Stream(frame.codebook, frame.noise_var, decoder, grid=frame.grid)
    for y in frame.y:
        stream.push(y)
    return stream


def started(frame, indices, without=()):
    """The final pass as it would start from the list ``indices``, without strangers."""
    state = pushed(frame)._progress.state
    records = [
        r._replace(activity=type(r.activity)(*(x[:0] for x in r.activity))) for r in state.records
    ]
    ones = torch.ones(len(indices), dtype=torch.float64)
    start = (
        indices,
        (indices >= 0).double(),
        ones * frame.gains.mean(),
        Motion(0.9 * ones + 0j, ones),
    )
    return prepare(records, *start, Settings(without=frozenset(without)), state.aliases)


def mended(frame, indices, without=()):
    with torch.inference_mode():
        verdict = improve(*started(frame, indices, without), FixedModel(), None)
    return verdict.users.indices[verdict.evidence > 5], verdict


@pytest.fixture
def heard(draw):
    """Two users on a small grid, with the snapshots of one hearing."""
    sent = draw(**SMALL, **MULTIPATH, snr_db=25)
    frame, users = started(sent, sent.true_indices[:1], ["bursts"])
    slots = [slot._replace(y=slot.y.cdouble()) for slot in frame.slots]
    frame = replace(frame, slots=slots, rest=frame.rest * 0, floors=[1.0] * 4)
    prior = frame.atoms.within(users.spectra)[:, None].expand_as(users.seen.noise)
    users, each = frame.listen(users, Expected(users.seen.values, prior))
    scale = torch.tensor([max(one.misfit, 0.6) for one in each])[:, None, None]
    return frame, users._replace(seen=Seen(users.seen.values, users.seen.noise / scale))


def dense_cost(covariance, values):
    form = (values.conj() * torch.linalg.solve(covariance, values)).real.sum()
    return form + values.shape[1] * covariance.logdet().real


def test_a_users_snapshots_give_its_term_of_the_whole_frames_objective(heard):
    frame, users = heard
    words = [
        slot.codebook.columns(j) * frame.atoms.shapes.mT
        for slot, j in zip(frame.slots, users.indices.T, strict=True)
    ]
    signal, y = torch.block_diag(*words), torch.cat([slot.y for slot in frame.slots])
    course = frame.atoms.covariance(users.spectra, 4)[0].flatten(2).flatten(0, 1)
    noise = torch.eye(len(y)).to(y)
    saved = dense_cost(noise, y) - dense_cost(noise + signal @ course @ signal.mH, y)
    alone = dense_cost(torch.block_diag(*users.seen.noise[0]), users.seen.values[0].flatten(0, 1))
    assert saved > 1000
    assert float(alone) - Courses(users, frame.atoms).cost() == pytest.approx(float(saved), 1e-5)


def test_the_ratio_of_an_atom_is_that_of_the_costs_gradient(heard):
    frame, users = heard
    spectra = users.spectra.clone().requires_grad_()
    total = frame.atoms.covariance(spectra, 4)[0].flatten(2).flatten(0, 1)
    total = total + torch.block_diag(*users.seen.noise[0])
    dense_cost(total, users.seen.values[0].flatten(0, 1)).backward()
    expected, measured = Course(users, frame.atoms, slice(None)).statistics(frame.atoms)
    assert_close(6 * (expected - measured), spectra.grad)


@pytest.mark.parametrize(("past", "future"), [(True, True), (True, False), (False, True)])
def test_an_expectation_is_the_conditional_given_the_chosen_sides(heard, past, future):
    frame, users = heard
    found = Courses(users, frame.atoms).expected(past, future, spatial=True)
    prior, (values, noise) = frame.atoms.covariance(users.spectra, 4)[0], users.seen
    given = [n for n in range(4) if (n < 2 and past) or (n > 2 and future)]
    total = prior[given][:, :, given].flatten(2).flatten(0, 1) + torch.block_diag(*noise[0, given])
    cross = prior[2, :, given].flatten(1)
    assert_close(found.mean[0, 2], cross @ total.inverse() @ values[0, given].flatten(0, 1))
    assert_close(found.covariance[0, 2], prior[2, :, 2] - cross @ total.inverse() @ cross.mH)

    # Nor does the spatial covariance rest on the snapshot that it is for.
    other = values.clone()
    other[0, 2] = values[0, 2].flip(-1)
    again = Courses(users._replace(seen=Seen(other, noise)), frame.atoms).expected(
        past, future, True
    )
    mine, theirs = (x.directions[0].mH @ x.directions[0] for x in (found, again))
    assert_close(mine[2], theirs[2], atol=1e-3, rtol=1e-3)
    assert not torch.allclose(mine, theirs, atol=0.1)


def test_the_density_under_a_spatial_covariance_integrates_to_one(generator):
    count = 200_000
    rows = 1.2 * complex_normal(generator, 1, 2, 3)
    one = torch.ones(1, 1, 1, dtype=torch.complex128)
    expected = Expected(0.5 * one.expand(1, 1, 3), one).with_samples(rows, torch.tensor([2.0]))
    values = 3 * complex_normal(generator, count, 1, 3)
    proposal = -energy(values)[:, 0] / 9 - 3 * math.log(9)
    density = Misfit(expected, Seen(values, one / 2)).rows(4.0)[:, 0]
    assert float((density - proposal).exp().mean()) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("num_slots", [1, 8, 12, 13, 31])
def test_windows_predict_each_sub_slot_once(num_slots):
    slots = range(num_slots)
    found = list(windows(num_slots, min(num_slots, 12)))
    assert [n for run, part in found for n in slots[run][part]] == list(slots)
    assert all(len(slots[run]) == min(num_slots, 12) for run, _ in found)


def crossed(sent):
    sent[[0, 1], 4:] = sent[[1, 0], 4:]
    return sent


def wrong_sub_block(sent):
    sent[0, 3] += 1
    return sent


@pytest.mark.parametrize(
    ("fault", "without"),
    [
        (crossed, ["relink"]),
        (wrong_sub_block, ["reassign"]),
        (lambda sent: sent[2:], ["pursue"]),
        (lambda sent: torch.cat([sent, sent[:1]]), ["shared"]),
    ],
)
def test_each_move_mends_its_fault(draw, fault, without):
    frame = draw(num_active=8, rho=0.9, snr_db=15)
    start, sent = fault(frame.true_indices.clone()), sorted(frame.true_indices.tolist())
    assert sorted(mended(frame, start)[0].tolist()) == sent
    assert sorted(mended(frame, start, without)[0].tolist()) != sent


def test_a_chain_of_other_users_codewords_is_dropped(draw):
    frame = draw(num_active=8, **PANEL, snr_db=25)
    chain = frame.true_indices.diagonal()[None]
    found, verdict = mended(frame, torch.cat([frame.true_indices, chain]))
    assert ut.score(found, frame.true_indices).p_e == 0 and len(verdict.evidence) == 8


def test_a_message_at_an_alias_is_moved_back(draw):
    frame = draw(grid="48x2", num_active=5, rho=1, snr_db=25, delay_spread_s=5e-8)
    start = frame.true_indices.clone()
    start[0] = (start[0] + 2) % 4096
    assert ut.score(mended(frame, start)[0], frame.true_indices).p_e == 0


@pytest.mark.parametrize("gap", [0, 6])
def test_the_gap_between_sub_slots_is_found(draw, gap):
    frame = draw(num_active=6, **PANEL, snr_db=30, gap_symbols=gap, frequency_offset_hz=300)
    start = frame.true_indices.clone()
    start[:, 0] = -1
    assert mended(frame, start[1:])[1].frame.atoms.gap == pytest.approx(gap, abs=1)


@pytest.mark.filterwarnings("error::uura_torch.errors.ModelWarning")
@pytest.mark.parametrize(
    "fields",
    [
        {"speed_kmh": 120, "frequency_offset_hz": 350, "timing_offset_s": 1.7e-6, "num_active": 30},
        {"power": "open_loop", "time_samples": True, "panel": "4x8x1"},
        {"spread_db": 60, "num_active": 25},
        {"num_slots": 20, "num_active": 10},
    ],
    ids=str,
)
def test_a_panel_is_decoded_with_its_gains(draw, fields):
    frame = draw(**{**PANEL, "num_active": 40, "speed_kmh": 30, **fields})
    result = ut.decode(frame.y, frame.codebook, 1.0, "learned", grid=frame.grid)
    assert ut.score(result.indices, frame.true_indices).p_e <= 0.05
    rows, users = (result.indices[:, None] == frame.true_indices).all(-1).nonzero().T
    assert (result.gains[rows] / frame.gains[users]).log().abs().median() < 0.3


def test_only_a_frame_with_something_in_doubt_gets_the_pass(draw, generator):
    frame = draw(num_active=10, rho=1, snr_db=20)
    colliding = frame.true_indices.clone()
    colliding[1, 0] = colliding[0, 0]
    y = ut.simulation.transmit(colliding, frame.gains, frame.channels, frame.codebook, 1, generator)
    for signal, needed in ((frame.y, False), (y, True)):
        stream = pushed(replace(frame, y=signal))
        with torch.inference_mode():
            assert (stream._decoder.final_pass(stream._progress.state) is not None) == needed


def test_the_same_odds_count_for_less_between_users_who_are_alike(generator):
    snapshots = complex_normal(generator, 4, 8, 32)
    snapshots[1], snapshots[2] = 1j * snapshots[0], snapshots[0]
    alike = likeness(snapshots, torch.tensor([1.0, 1, 100, 1], dtype=torch.float64))
    assert (alike[:2] > 0.99).all() and (alike[2:] < 0.1).all()
    own = torch.full((4,), 1 - 1e-6, dtype=torch.float64)
    confidence = Doubts(own, own > 0, alike).calibrated(FINAL)
    assert confidence[:2].max() < 0.99 < confidence[2:].min()
