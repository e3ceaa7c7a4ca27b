"""Derivatives against finite differences, and the layers under torch's transforms."""

import pytest
import torch
from torch.func import functional_call, grad, jvp, vmap
from torch.testing import assert_close

import uura_torch as ut
from uura_torch.layers import Architecture, Classes, LearnedDecoder, ProximalSolver, UnrolledSolver
from uura_torch.maths.likelihood import objective, observe
from uura_torch.simulation import transmit
from uura_torch.simulation.draws import complex_normal

pytestmark = pytest.mark.filterwarnings("ignore:There is a performance drop")
TINY = {"num_active": 3, "num_antennas": 6, "codeword_length": 12, "num_bits": 5, "num_slots": 3}
VARIANTS = {"metric": True, "momentum": True, "shrinkage": True, "eta": 0.5}


def dot(first, second):
    return sum((a.conj() * b).real.sum() for a, b in zip(first, second, strict=True))


def assert_exact(loss, inputs, generator, step=1e-6, rtol=1e-4):
    """The slope along one direction in each input, and the curvature along all together."""
    moves = [torch.randn(x.shape, dtype=x.dtype, generator=generator) * x.abs() for x in inputs]

    def slopes(by, graph=False):
        at = [(x + by * move).requires_grad_() for x, move in zip(inputs, moves, strict=True)]
        return at, torch.autograd.grad(loss(*at), at, create_graph=graph)

    at, first = slopes(0, graph=True)
    for n, move in enumerate(moves):
        with torch.no_grad():
            up, down = (
                loss(*inputs[:n], inputs[n] + by * move, *inputs[n + 1 :]) for by in (step, -step)
            )
        assert_close(dot([first[n]], [move]), (up - down) / (2 * step), rtol=rtol, atol=1e-8)
    second = torch.autograd.grad(dot(first, moves), at)
    for found, up, down in zip(second, slopes(step)[1], slopes(-step)[1], strict=True):
        assert (found - (up - down) / (2 * step)).norm() < 10 * rtol * found.norm()


def link(frame):
    """A codebook of unequal norms, the gains and the powers; and y as a function of them."""
    matrix = frame.codebook.matrix() * torch.linspace(0.8, 1.3, frame.codebook.size)
    powers = torch.linspace(1.2, 0.8, len(frame.y)).double()

    def send(matrix, gains, powers):
        noise = torch.Generator().manual_seed(0)
        return transmit(frame.true_indices, gains, frame.channels, matrix, 1.0, noise, powers)

    return [matrix, frame.gains, powers], send


SOLVERS = {
    "fixed": lambda: ProximalSolver(eta=0.3, max_iterations=4),
    "backtracking": lambda: ProximalSolver(eta=3, max_iterations=2, step_rule="backtracking"),
    "unrolled": lambda: UnrolledSolver(Architecture(depth=3, eta=0.3)).double(),
    "variants": lambda: UnrolledSolver(Architecture(depth=3, **VARIANTS)).double(),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver_has_exact_derivatives_in_the_transmitters_choices(draw, generator, name):
    (inputs, send), solver = link(draw(**TINY, codebook="gaussian")), SOLVERS[name]()
    start = 0.5 + torch.rand(3, 32, generator=generator).double()

    def loss(matrix, gains, powers):
        observation = observe(send(matrix, gains, powers), matrix)
        classes = Classes(gains.log() + torch.arange(3), torch.zeros(32))
        return objective(solver(start, observation, classes).gamma, observation).sum()

    assert_exact(loss, inputs, generator)


def test_the_closed_form_backward_has_a_derivative_of_its_own(draw, generator):
    frame, solver = draw(**TINY), SOLVERS["unrolled"]()
    root = complex_normal(generator, 12, 3)

    def loss(start, y, root):
        observation = observe(y, frame.codebook, root @ root.mH / 3)
        return objective(solver(start, observation).gamma, observation)

    start = 0.5 + torch.rand(32, generator=generator).double()
    assert_exact(loss, [start, frame.y[0], root], generator)


def test_the_soft_decoder_has_exact_derivatives(draw, generator):
    shipped = ut.load_checkpoint("learned")
    decoder = LearnedDecoder(SOLVERS["variants"](), shipped.channel_model).double()
    inputs, send = link(draw(**TINY, codebook="gaussian", rho=0.8))

    def loss(matrix, gains, powers):
        return decoder(send(matrix, gains, powers)[None], matrix, 3, powers).bits.square().sum()

    assert_exact(loss, inputs, generator)


@pytest.mark.parametrize(
    "fields",
    [
        {"rho": 0.9},
        {"rho": 0.9, "num_antennas": 40, "num_interferers": 1, "interferer_db": 10},
        # Strong users leave no track of one node, along which rounding would steer a search.
        {
            "grid": "4x4",
            "codeword_length": 16,
            "channel": "delay_doppler",
            "speed_kmh": 50,
            "snr_db": 14,
        },
    ],
    ids=["flat", "large array", "grid"],
)
def test_the_receiver_has_exact_derivatives(draw, generator, fields):
    frame = draw(**{**TINY, "codebook": "gaussian", "snr_db": 8, **fields})
    (inputs, send), network = link(frame), ut.load_checkpoint("receiver").receiver.double()

    def loss(matrix, gains, powers):
        y = send(matrix, gains, powers)[None]
        return network.loss(y, matrix, frame.true_indices[None], frame.grid, powers, depth=2)

    assert_exact(loss, inputs, generator, step=1e-7, rtol=1e-3)
    matrix = inputs[0].clone().requires_grad_()
    loss(matrix, *inputs[1:]).backward()
    assert_close(grad(loss)(*inputs), matrix.grad)


def test_the_receiver_says_why_it_takes_neither_vmap_nor_export(draw):
    frame, network = draw(**TINY), ut.load_checkpoint("receiver").receiver
    y, matrix = frame.y[None], frame.codebook.matrix()
    slope = grad(lambda x: network(x, matrix).gains.sum())
    for call in (lambda: vmap(slope)(y[None]), lambda: torch.export.export(network, (y, matrix))):
        with pytest.raises(ut.InputError, match="neither vmap nor export"):
            call()


def test_a_codebook_follows_a_matrix_that_an_optimiser_changes(draw):
    frame = draw(**TINY, codebook="gaussian", rho=1, snr_db=20)
    matrix = torch.nn.Parameter(frame.codebook.matrix())
    codebook, optimiser = ut.DenseCodebook(matrix), torch.optim.SGD([matrix], 1e-3)
    assert len(ut.decode(frame.y, codebook, 1.0, "learned").indices) == 3
    values = []
    for _ in range(3):
        optimiser.zero_grad()
        values.append(objective(torch.ones(32).double(), observe(frame.y[0], codebook)))
        values[-1].backward()
        optimiser.step()
    assert values[0] > values[1] > values[2]


def test_gains_refer_to_the_columns_as_given(draw):
    frame = draw(**{**TINY, "num_antennas": 16}, codebook="gaussian", rho=1, snr_db=20)
    norms = torch.linspace(4, 6, 32).double()
    matrix, y = (frame.codebook.matrix() * norms).numpy(), frame.y.numpy()
    gamma = ut.detect(y, matrix, 1.0)
    for solver in (build() for build in SOLVERS.values()):
        unit = solver(gamma * norms**2, observe(y, frame.codebook), trace=True)
        scaled = solver(gamma, observe(y, matrix), trace=True)
        assert_close(scaled.gamma * norms**2, unit.gamma)
        assert_close(scaled.trace.objective, unit.trace.objective)
    out, result = (
        ut.load_checkpoint("receiver").receiver(y[None], matrix),
        ut.decode(y, matrix, 1.0, "learned"),
    )
    assert_close(out.gains[0], result.gains.float())


@pytest.mark.parametrize("name", ["fixed", "variants"])
@pytest.mark.parametrize("codebook", ["dft", "gaussian"])
def test_torch_func_gives_what_a_loop_does(draw, name, codebook):
    frame, solver = draw(**TINY, codebook=codebook), SOLVERS[name]()
    weights = dict(solver.named_parameters())

    def loss(weights, y):
        observation = observe(y, frame.codebook)
        solution = functional_call(solver, weights, (observation.zeros(), observation))
        return objective(solution.gamma, observation)

    values = vmap(loss, (None, 0))(weights, frame.y)
    by_weight, by_signal = vmap(grad(loss, (0, 1)), (None, 0))(weights, frame.y)
    for n, y in enumerate(frame.y.clone().requires_grad_()):
        value = loss(weights, y)
        *own, slope = torch.autograd.grad(value, [*weights.values(), y], materialize_grads=True)
        assert_close(
            [values[n], by_signal[n], *(x[n] for x in by_weight.values())], [value, slope, *own]
        )
    move = frame.y[0]
    assert_close(jvp(lambda y: loss(weights, y), (frame.y[-1],), (move,))[1], dot([slope], [move]))


@pytest.mark.parametrize("codebook", ["dft", "gaussian"])
def test_a_fixed_depth_compiles_whole_and_exports(draw, codebook):
    solver = UnrolledSolver(Architecture(depth=2, **VARIANTS)).double()
    classes = Classes(torch.tensor([1.0, 2, 3]).double(), torch.zeros(32))
    frames = [draw(n, **TINY, codebook=codebook) for n in range(2)]
    first, second = (observe(frame.y, frames[0].codebook) for frame in frames)
    compiled = torch.compile(solver, fullgraph=True, backend="eager")
    exported = torch.export.export(solver, (first.zeros(), first, classes)).module()
    for program in (compiled, exported):
        found = program(second.zeros(), second, classes).gamma
        assert_close(found, solver(second.zeros(), second, classes).gamma)


def test_the_logarithm_has_a_second_derivative_at_repeated_eigenvalues():
    matrix = torch.diag(torch.tensor([2.0, 2, 5])).to(torch.complex128).requires_grad_()
    assert torch.autograd.gradgradcheck(ut.geometry.logm, matrix, fast_mode=True)
