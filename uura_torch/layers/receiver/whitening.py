"""Weighing the antennas: against interference, and towards the users who are still unexplained."""

import math

import torch
from torch import Tensor

from uura_torch.layers.receiver.precision import Precision
from uura_torch.layers.receiver.rivals import unit
from uura_torch.layers.receiver.state import Tracks, Whitener
from uura_torch.layers.receiver.window import MOST_ANTENNAS
from uura_torch.maths.eigen import eigh
from uura_torch.model.codebook import abs2, total_energy

_QUIET_WEIGHT = 0.25
"""Of a direction that holds nothing but noise, beside one that is full of users."""
_LOWEST_NOISE = 0.01
_BURST, _MOST_BURSTS = 2.5, 4
"""A direction so much louder in one sub-slot than in most, and than noise, is an interferer's."""
_CODEWORD = 2.5
"""But not if its waveform matches a codeword this many times as well as chance allows."""
_OCCUPIED = 0.4
"""Nor if it holds this share of a tracked user. Users who share a direction can all be missed in
one sub-slot, and with that direction damped, any codeword would seem to fit their predictions."""


def _function_of(vectors: Tensor, values: Tensor) -> Tensor:
    return (vectors * values) @ vectors.mH


def burst_damping(
    precision: Precision, residual: Tensor, weighted: Tensor, tracks: Tracks
) -> Tensor | None:
    """``[L, M, M]``: what damps interferers who come and go, and so defeat a common whitener."""
    num_slots, length, count = weighted.shape
    if num_slots < 2 or not 2 * _MOST_BURSTS <= count <= MOST_ANTENNAS:
        return None
    grams = weighted.mH @ weighted
    values, vectors = eigh(grams)
    vectors, level = vectors[..., -_MOST_BURSTS:], values[:, -min(count, length) // 2, None] + 1e-30
    loudness = values[:, -_MOST_BURSTS:] / level
    elsewhere = (vectors.conj() * (grams[:, None] @ vectors)).real.sum(2) / level[..., None]
    edge = (1 + (count / length) ** 0.5) ** 2
    loud = loudness > _BURST * elsewhere.median(0).values.clamp(min=edge)
    users = unit(tracks.prediction.mean[tracks.present.sum(1) > 2, :, 0]).transpose(0, 1)
    if not (loud := loud & (abs2(users @ vectors) < _OCCUPIED).all(1)).any():
        return None
    # In the metric of Ψ⁻¹, so that a user counts as one however far Ψ already suppresses it.
    waves, matches = weighted @ vectors, []
    for wave in waves.split(1, 2):
        expected, measured = precision.statistics(wave)
        matches.append((measured / expected.clamp(min=1e-15)).amax(1))
    match = torch.stack(matches, 1) / ((residual @ vectors).conj() * waves).real.sum(1)
    loud = loud & (match < min(_CODEWORD * math.log(expected.shape[1]) / length, 0.3))
    return (vectors * (1 - loudness.where(loud, 1).rsqrt())[:, None]) @ vectors.mH


def interest(unexplained: Tensor) -> Tensor:
    """A map ``[M, M]`` that favours the directions in which ``unexplained`` exceeds the noise of 1.

    Users in a street share a few directions, and the others would only dilute their energy.
    """
    values, vectors = eigh(unexplained)
    weights = 1 - (1 - _QUIET_WEIGHT) / values.clamp(min=1)
    return _function_of(vectors, (weights / weights.mean()).sqrt())


def fit_whitener(
    weighted: Tensor, moments: tuple[Tensor, Tensor], noise: Tensor, favoured: Tensor | None
) -> tuple[Whitener, Tensor]:
    """The whitener, and the least share of the stated noise that is left under it.

    ``weighted`` is Ψ⁻¹ times the residual, and ``moments`` are the traces of Ψ⁻¹ and of its square.
    """
    count, (trace, square) = weighted.shape[-1], moments
    samples, rows = (
        (trace.square() / square).sum(),
        weighted.flatten(0, 1) * (square @ noise).rsqrt(),
    )
    if count > MOST_ANTENNAS or favoured is None:
        level = total_energy(rows) / count
        return Whitener(None, None, level.new_full((), count)), level.clamp(_LOWEST_NOISE, 1)
    covariance = rows.mH @ rows
    values, vectors = eigh(covariance)
    # By Marchenko and Pastur, white noise leaves the eigenvalues in a bulk of about this width.
    width = (count / samples).sqrt()
    level = (values[count // 4] / (1 - 0.85 * width).clamp(min=0.05)).minimum(values.mean())
    loudness = 1 + (values / level.clamp(min=1) - (1 + width) ** 2).relu()
    matrix = _function_of(vectors, loudness.rsqrt()) @ favoured
    left = matrix.mH @ covariance @ matrix
    spread = total_energy(left / left.diagonal().real.sum().clamp(min=1e-15))
    freedom = 1 / (spread - 1 / samples).clamp(1 / count, 1)
    least = values.mean().clamp(_LOWEST_NOISE, 1) * total_energy(matrix) / count
    return Whitener(matrix, torch.linalg.inv(matrix), freedom), least
