"""The layers against a plain loop that follows the paper's equations one codeword at a time."""

import numpy as np
import pytest

import uura_torch as ut
from uura_torch.layers import Classes, ProximalSolver
from uura_torch.maths.likelihood import observe


def sherman_morrison_gradient(gamma, matrix, sample, noise):
    covariance = matrix @ np.diag(gamma) @ matrix.conj().T + noise * np.eye(len(matrix))
    slopes = []
    for gain, word in zip(gamma, matrix.T, strict=True):
        without = np.linalg.inv(covariance - gain * np.outer(word, word.conj()))
        first = (word.conj() @ without @ word).real
        second = (word.conj() @ without @ sample @ without @ word).real
        slopes.append(first / (1 + gain * first) - second / (1 + gain * first) ** 2)
    return np.array(slopes)


def printed_loop(y, matrix, noise, gamma, centres, alpha, beta, eta, decay=1.0, limit=200):
    sample, dual = y @ y.conj().T / y.shape[1], np.zeros_like(gamma)
    gammas, duals = [gamma], [dual]
    for _ in range(limit):
        a = (
            gamma
            - eta * sherman_morrison_gradient(gamma, matrix, sample, noise)
            - eta * beta * dual
        )
        z = np.maximum(np.sign(a) * np.maximum(np.abs(a) - alpha * eta, 0), 0)
        phi = np.zeros_like(gamma)
        for j in np.argsort(-gamma)[: len(centres)]:
            if gamma[j] > 0:
                nearest = min(centres, key=lambda centre, j=j: (np.log(gamma[j]) - centre) ** 2)
                phi[j] = (np.log(gamma[j]) - nearest) / gamma[j]
        following = np.maximum(z + eta * beta * dual - beta * eta * phi, 0)
        dual = dual + (z - following) / (eta * beta)
        change, gamma, eta = np.mean((following - gamma) ** 2), following, eta * decay
        gammas.append(gamma)
        duals.append(dual)
        if change < 1e-5:
            break
    return np.array(gammas), np.array(duals)


FIELDS = {
    "num_active": 3,
    "num_antennas": 16,
    "codeword_length": 12,
    "num_bits": 5,
    "snr_db": 3,
    "ladder_step_db": 3,
}


@pytest.mark.parametrize("codebook", ["dft", "gaussian"])
@pytest.mark.parametrize(("unit", "rule"), [(1.0, "fixed"), (2.0, "fixed"), (1.0, "decay")])
def test_every_iterate_equals_the_plain_loop(small, codebook, unit, rule):
    frame = small(**FIELDS, codebook=codebook)
    weights = {"alpha": 0.05, "beta": 0.6, "eta": 0.12 / unit**2}
    y, centres = frame.y[1], frame.gains.log()
    observation = observe(y, frame.codebook)
    solver = ProximalSolver(**weights, gain_unit=unit, step_rule=rule)
    trace = solver(
        observation.zeros(), observation, Classes(centres, observation.zeros()), trace=True
    ).trace

    def loop(**changes):
        inputs = y.numpy() / np.sqrt(unit), frame.codebook.matrix().numpy(), 1 / unit
        decay = 0.8 if rule == "decay" else 1
        return printed_loop(
            *inputs,
            np.zeros(32),
            centres.numpy() - np.log(unit),
            **{**weights, **changes},
            decay=decay,
        )

    gammas, duals = loop()
    assert len(gammas) == len(trace.gamma) > (30 if rule == "fixed" else 8)
    assert np.abs(trace.gamma.numpy() - unit * gammas).max() < 1e-9
    assert np.abs(trace.dual.numpy() - duals / unit).max() < 1e-9
    for name in ("alpha", "beta"):
        assert np.abs(loop(**{name: weights[name] / 2})[0][-1] - gammas[-1]).max() > 1e-3


def test_decode_is_algorithm_1_from_the_first_sub_slot_to_the_last(small):
    frame = small(1, **FIELDS)
    weights, matrix = {"alpha": 0.05, "beta": 0.6, "eta": 0.12}, frame.codebook.matrix().numpy()
    result = ut.decode(frame.y, frame.codebook, 1.0, num_active=3, **weights)

    starts = ut.detect(frame.y, frame.codebook, 1.0).numpy()
    messages = [[j] for j in np.argsort(-starts[0])[:3]]
    members = [[np.log(starts[0][row[0]])] for row in messages]
    for y, start in zip(frame.y[1:].numpy(), starts[1:], strict=True):
        centres = np.array([np.mean(logs) for logs in members])
        gamma = printed_loop(y, matrix, 1.0, start, centres, **weights)[0][-1]
        distances = {j: (np.log(gamma[j]) - centres) ** 2 for j in np.argsort(-gamma)[:3]}
        for k, row in enumerate(messages):
            suitors = [(d[k], j) for j, d in distances.items() if d.argmin() == k]
            row.append(min(suitors)[1] if suitors else -1)
            if suitors:
                members[k].append(np.log(gamma[row[-1]]))
    assert result.indices.tolist() == messages
    assert np.allclose(result.gains, [np.exp(np.mean(logs)) for logs in members], rtol=1e-9)
