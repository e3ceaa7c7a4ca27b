"""The Newton steps of ``ml`` on many flat sub-slots at once.

Each sub-slot takes the steps that it would take alone. Working sets are padded to one size with
columns of zeros, and a sub-slot leaves the batch when it is done.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.detectors.newton import (
    MIN_ENTRANTS,
    NEWTON_BELOW,
    is_coherent,
    minimise_model,
    packed_products,
)
from uura_torch.layers.state import map_tensors
from uura_torch.maths.inverse import factorize, log_determinant, whiten
from uura_torch.maths.likelihood import Observation, statistics_from_inverse
from uura_torch.model.codebook import Codebook, total_energy

_HALVINGS = 8


class _Points(NamedTuple):
    """The sub-slots that are still being solved."""

    rows: Tensor
    samples: Tensor
    chosen: Tensor
    """The last working set ``[B, S]``, which holds the support."""
    gains: Tensor
    factor: Tensor
    inverse: Tensor
    filtered: Tensor
    value: Tensor
    promised: Tensor


def _spread(chosen: Tensor, gains: Tensor, size: int) -> Tensor:
    return gains.new_zeros(len(gains), size).scatter_add_(1, chosen, gains)


def _pick(points: _Points, keep: Tensor) -> _Points:
    return points if keep.all() else map_tensors(lambda field: field[keep], points)


def _at(points: _Points, gains: Tensor, codebook: Codebook) -> _Points:
    samples = points.samples
    factor = factorize(_spread(points.chosen, gains, codebook.size), codebook)
    inverse = torch.cholesky_inverse(factor, upper=True)
    filtered = inverse @ samples
    if samples.dtype == torch.complex64:
        fit = (torch.view_as_real(samples) * torch.view_as_real(filtered)).sum((1, 2, 3))
    else:
        fit = total_energy(whiten(factor, samples))
    value = log_determinant(factor) + fit
    return points._replace(
        gains=gains, factor=factor, inverse=inverse, filtered=filtered, value=value
    )


def _working_sets(points: _Points, ratio: Tensor, length: int) -> tuple[_Points, Tensor]:
    """The points on their new working sets, and which entries of those are no padding."""
    count = min(max(MIN_ENTRANTS, length // 2), ratio.shape[1])
    outside = ratio.scatter_add(1, points.chosen, points.gains.sign() * -1e30)
    best, entrants = outside.topk(count, sorted=False)
    valid = torch.cat([points.gains > 0, best > 1], 1)
    order = (~valid).to(torch.uint8).argsort(stable=True)[:, : max(int(valid.sum(1).max()), 1)]
    chosen, gains = (
        torch.cat(pair, 1).gather(1, order)
        for pair in ((points.chosen, entrants), (points.gains, torch.zeros_like(best)))
    )
    return points._replace(chosen=chosen, gains=gains), valid.gather(1, order)


def _curvature(points: _Points, weights: Tensor, newton: Tensor, codebook: Codebook) -> Tensor:
    words = codebook.columns(points.chosen, points.inverse.dtype).mT
    torch.view_as_real(words).flatten(-2).mul_(weights.unsqueeze(-1))
    if points.factor.numel() == 0:
        gram = packed_products(words, words)
    elif words.dtype == torch.complex64:
        gram = packed_products(words @ points.inverse.mT, words)
    else:
        white = whiten(points.factor, words.mT).mT.contiguous()
        gram = packed_products(white, white)
    if newton.any():
        seen = words @ points.filtered.conj()
        product = torch.lerp(gram, packed_products(seen, seen), 2.0 * newton[:, None, None]).mul_(
            gram
        )
    else:
        product = gram.square_()
    return (product + product.mT).mul_(0.5)


def solve_together(
    observation: Observation, tolerance: float, max_iterations: int
) -> tuple[Tensor, Tensor]:
    """γ ``[B, N]``, and which sub-slots took a path that only the single solver follows."""
    codebook, samples, _ = observation
    gamma, count = observation.zeros(), len(samples)
    unusual = torch.ones(count, dtype=torch.bool, device=gamma.device)
    identity = torch.eye(codebook.length).to(samples).expand(count, -1, -1)
    ceiling, energy = observation.gain_ceiling(), observation.energy()
    rows = torch.arange(count, device=gamma.device)
    empty = rows.new_zeros(count, 0), gamma[:, :0], samples[:, :0]
    points = _Points(
        rows, samples.contiguous(), *empty, identity, samples, energy, energy + math.inf
    )
    for _ in range(max_iterations):
        expected, measured = statistics_from_inverse(points.inverse, points.filtered, codebook)
        ratio = measured / expected
        points, valid = _working_sets(points, ratio, codebook.length)
        scale, slope = (
            expected.gather(1, points.chosen),
            (ratio.gather(1, points.chosen) - 1) * valid,
        )
        here, newton = points.gains * scale, points.promised < NEWTON_BELOW
        curvature = _curvature(points, scale.rsqrt() * valid, newton, codebook).to(here.dtype)
        plain = ~(newton & is_coherent(curvature)) if newton.any() else ~newton
        upper = ceiling[points.rows, None] * scale * valid
        move = minimise_model(curvature, slope, here, upper, False) - here
        promised = (move * slope).sum(1) / 2
        done = plain & ((newton & (promised.abs() < tolerance)) | ~valid.any(1))
        if done.any():
            last = ((here + move) / scale)[done]
            gamma[points.rows[done]] = _spread(points.chosen[done], last, codebook.size)
            unusual[points.rows[done]] = False
        going = plain & ~done
        if not going.any():
            break
        points = _pick(points._replace(promised=promised), going)
        start, move, newton = here[going] / scale[going], move[going] / scale[going], newton[going]
        trial = _at(points, (start + move).relu_(), codebook)
        for halving in range(1, _HALVINGS):
            if not (failed := ~(trial.value < points.value + tolerance / 100)).any():
                break
            again = _pick(
                points._replace(promised=promised[going].masked_fill(newton, math.inf)), failed
            )
            again = _at(again, (start + move / 2**halving)[failed].relu_(), codebook)
            trial = map_tensors(lambda old, new, at=failed: old.index_put((at,), new), trial, again)
        points = _pick(trial, trial.value < points.value + tolerance / 100)
        if len(points.rows) == 0:
            break
    return gamma, unusual
