"""The pieces of the receiver's layer against dense algebra."""

import itertools

import pytest
import torch
from torch.testing import assert_close

import uura_torch as ut
from uura_torch.layers import Receiver
from uura_torch.network import smooth
from uura_torch.network.features.covariances import compare_covariances
from uura_torch.network.features.pairs import Pairs
from uura_torch.network.features.scales import asinh
from uura_torch.network.link import compete
from uura_torch.network.precision import Known, Precision
from uura_torch.network.spectra import Modes, atoms_of
from uura_torch.network.state import Gaussian, Tracks
from uura_torch.network.whitening import burst_damping, fit_whitener
from uura_torch.network.window import Slot, Window
from uura_torch.simulation.draws import complex_normal

GRID, CPU = ut.ResourceGrid(6, 4), torch.device("cpu")


@pytest.fixture
def modes():
    atoms = atoms_of(GRID, CPU, torch.complex128)
    return Modes.fitted(atoms, atoms.prior, 10.0, GRID.size)


@pytest.fixture
def track(modes, generator):
    """One track's spectrum, its covariance over 4 sub-slots, and its snapshots."""
    spectra = 100 * torch.rand(1, *modes.atoms.prior.shape, generator=generator) * modes.atoms.prior
    depth = len(modes.shapes)
    roots = complex_normal(generator, 1, 4, depth, 2 * depth)
    snapshots = Gaussian(complex_normal(generator, 1, 4, depth, 5), roots @ roots.mH)
    return spectra, modes.covariance(spectra, 4, depth), snapshots


def total(prior, noise):
    return prior.flatten(2).flatten(0, 1) + torch.block_diag(*noise)


def conditional(prior, snapshots, slot, given):
    inverse = total(prior[0][given][:, :, given], snapshots.cov[0, given]).inverse()
    cross = prior[0, slot][:, given].flatten(1)
    mean = cross @ inverse @ snapshots.mean[0, given].flatten(0, 1)
    return mean, prior[0, slot, :, slot] - cross @ inverse @ cross.mH


def test_an_atom_is_a_path_that_runs_on_through_the_sub_slots(modes):
    spectrum = torch.zeros_like(modes.atoms.prior)
    spectrum[3, 4] = 1
    row = torch.arange(3 * GRID.size).double()
    cycles = modes.atoms.dopplers[3] * (row // 6) / 4 - modes.atoms.delays[4] * (row % 6) / 6
    path = torch.exp(2j * torch.pi * cycles).view(3, -1) @ modes.shapes.mH / GRID.size
    found = modes.covariance(spectrum[None], 3, len(modes.shapes))[0]
    assert_close(found, path[:, :, None, None] * path.conj(), atol=1e-6, rtol=1e-5)


def test_the_refits_ratio_is_that_of_the_likelihoods_gradient(modes, track):
    spectra, _, (x, noise) = track
    spectra.requires_grad_()
    prior = modes.covariance(spectra, *x.shape[1:3])
    covariance, data = total(prior[0], noise[0]), x[0].flatten(0, 1)
    weighted = torch.linalg.solve(covariance, data)
    ((data.conj() * weighted).real.mean(1).sum() + covariance.logdet().real).backward()
    a, b = (
        modes.forms(m.reshape(prior.shape))
        for m in (covariance.inverse(), weighted @ weighted.mH / 5)
    )
    assert_close(a - b, spectra.grad)


def test_predictions_are_the_conditionals_given_the_past_and_given_all_others(track):
    _, prior, snapshots = track
    forecast, filtered = smooth.from_the_past(prior, snapshots)
    assert_close(tuple(x[0, 2] for x in forecast), conditional(prior, snapshots, 2, [0, 1]))
    assert_close(filtered[0, 2], conditional(prior, snapshots, 2, [0, 1, 2])[0])
    inverse = total(prior[0], snapshots.cov[0]).inverse()[None]
    others = smooth.from_the_others(inverse, inverse @ snapshots.mean.flatten(1, 2), snapshots)
    assert_close(tuple(x[0, 2] for x in others), conditional(prior, snapshots, 2, [0, 1, 3]))


def test_a_snapshot_is_least_squares_under_all_but_its_own_node(draw):
    frame = draw(
        grid="6x4", num_bits=7, num_slots=2, num_antennas=6, num_active=2, snr_db=45, rho=1
    )
    window, layer = (
        Window.of([Slot(y, frame.codebook, 1.0) for y in frame.y], GRID),
        Receiver().layer,
    )
    with torch.no_grad():
        state = layer.open(window, layer.blank(window))
        clutter, residual, precision = layer.detect(window, state)
        sent = frame.true_indices.T
        nodes = layer.observe(window, state._replace(clutter=clutter), residual, precision, sent)
    waves = frame.codebook.columns(sent[0, :1]) * state.modes.shapes.mT
    own = clutter.gamma[0, sent[0, 0]] * (waves * state.modes.shares) @ waves.mH
    weighted = torch.linalg.solve(precision.matrix[0].inverse() - own, waves)
    noise = (waves.mH @ weighted).inverse()
    assert clutter.gamma[0, sent[0, 0]] > 100
    assert_close(
        nodes.snapshots.mean[0, 0], noise @ weighted.mH @ clutter.whitener.apply(frame.y[0])
    )
    assert_close(
        nodes.snapshots.cov[0, 0], noise * residual.level[0].clamp(min=0.6), atol=1e-5, rtol=1e-4
    )


def test_unlike_sub_slots_act_as_their_own_codebooks_do(generator):
    books = [ut.DenseCodebook(complex_normal(generator, n, size)) for n, size in ((5, 16), (7, 8))]
    slots = [Slot(1e3 * complex_normal(generator, book.length, 3), book, 4.0) for book in books]
    window, gamma = Window.of(slots, None), torch.rand(2, 16, generator=generator).double()
    modes = Receiver().layer.blank(window).modes
    precision = Precision(window, modes, Known(0 * gamma, None), gamma, window.noise)
    a, b = precision.statistics(precision @ window.y)
    for n, (y, book, _) in enumerate(slots):
        words = book.matrix() / book.mean_energy**0.5
        model = (words * gamma[n, : book.size]) @ words.mH + torch.eye(book.length) / 4
        filters = torch.linalg.solve(model, words)
        assert_close(a[n, : book.size], (words.conj() * filters).real.sum(0))
        assert_close(b[n, : book.size], (filters.mH @ y / 2).abs().square().mean(1))


def test_the_competition_picks_the_best_assignment_and_gives_each_node_one_link():
    scores = torch.tensor([[9.0, 8, -9], [8.5, 1, -9], [-9, -9, -4]])
    heads, tails = torch.tensor(list(itertools.product(range(3), range(3, 6)))).T
    pairs = Pairs(heads, tails, *[torch.empty(0)] * 3, torch.ones(2, 3, dtype=torch.bool))
    chance = compete(scores.flatten(), pairs).sigmoid().view(3, 3)
    assert (chance > 0.5).nonzero().tolist() == [[0, 1], [1, 0]]
    assert max(chance.sum(0).max(), chance.sum(1).max()) < 1.1


def test_the_whitener_damps_an_interferer_and_does_not_count_dead_antennas(generator):
    rows = complex_normal(generator, 4, 200, 8)
    rows[..., 6:] = 0
    direction = torch.nn.functional.pad(complex_normal(generator, 6).sgn(), (0, 2))
    rows += 10 * complex_normal(generator, 4, 200, 1) * direction
    ones = torch.ones(4)
    whitener, _ = fit_whitener(rows, (200 * ones, 200 * ones), ones, torch.eye(8).to(rows))
    assert whitener.apply(rows).abs().square().mean() == pytest.approx(6 / 8, rel=0.1)
    assert whitener.effective_antennas == pytest.approx(6, abs=0.3)
    assert_close(whitener.undo(whitener.apply(rows)), rows)


def test_a_burst_is_damped_unless_a_tracked_user_lies_in_its_direction(generator):
    book = ut.Scenario(codeword_length=48, num_bits=9).make_codebook()
    y, (direction, other) = complex_normal(generator, 4, 48, 16), complex_normal(generator, 2, 16)
    y[2] += 3 * complex_normal(generator, 48, 1) * direction
    window = Window.of([Slot(x, book, 1.0) for x in y], None, dtype=torch.float64)
    state = Receiver().double().blank(window)
    idle = torch.zeros_like(window.energy)
    precision = Precision(window, state.modes, Known(idle, None), idle, window.noise)

    def damping(channel):
        prediction = Gaussian(channel.expand(1, 4, 1, 16), y.new_zeros(1, 4, 1, 1))
        tracks = Tracks(torch.zeros(1, 4).long(), None, None, prediction, None)
        return burst_damping(precision, y, precision @ y, tracks)

    kept = (direction - direction @ damping(other)).norm(dim=1) / direction.norm()
    assert kept[2] < 0.3 and (kept[[0, 1, 3]] == 1).all()
    assert damping(direction) is None


@pytest.mark.parametrize("held", [0, 2, 3])
def test_covariances_are_compared_as_the_dense_matrices_are(generator, held):
    means = torch.randn(3, 3, 1, 5, dtype=torch.complex128, generator=generator)
    snapshots = Gaussian(means, torch.zeros(3, 3, 1, 1, dtype=torch.complex128))
    # Each held node goes on in its own column.
    neighbours = torch.arange(held).repeat(2, 3, 1)
    neighbours[0, -1], neighbours[1, 0] = -1, -1
    found = compare_covariances(None, snapshots, torch.ones(3, 3, 1), neighbours)

    own = means.mH @ means
    own = (own - own.diagonal(dim1=2, dim2=3).mean(-1)[..., None, None] * torch.eye(5)).flatten(2)
    is_held = (torch.arange(3) < held)[:, None]
    heads, tails = (x.where(is_held, own) for x in (own.cumsum(0), own.flip(0).cumsum(0).flip(0)))

    def cosines(before, after):
        before, after = (x / x.norm(dim=-1, keepdim=True) for x in (before, after))
        return (before[:-1].conj() @ after[1:].mT).real

    assert torch.allclose(found.of_sides, cosines(heads, tails))
    assert torch.allclose(found.of_side_and_snapshot[0], cosines(heads, own))
    assert torch.allclose(found.of_side_and_snapshot[1], cosines(own, tails))


def test_the_quick_asinh_is_torchs():
    x = torch.tensor([-1e6, -3, -1e-3, 0, 0.5, 2e4])
    assert torch.allclose(asinh(x), x.asinh(), atol=1e-6)
