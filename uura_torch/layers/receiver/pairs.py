"""The pairs of a head and a tail that may be one user's, and their features.

All features are ratios, so they hold for any gain, array and grid. Each comparison is made for all
pairs of a cut by one matrix product, and then read at the few that are worth scoring.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.layers.receiver.beams import smoothed
from uura_torch.layers.receiver.precision import inverse_root
from uura_torch.layers.receiver.rivals import Rivals, inner, unit
from uura_torch.layers.receiver.sides import Sides, behind, log_ratio, phase_of, size_of
from uura_torch.layers.receiver.state import Gaussian, Nodes
from uura_torch.model.codebook import abs2

PAIR_FEATURES, SCORES = 115, 17


class Pairs(NamedTuple):
    """E pairs among the nodes of a window, which are numbered from 0 to L·N - 1."""

    heads: Tensor
    tails: Tensor
    scores: Tensor
    """``[E, SCORES]``: log-likelihood ratios, under the smoother, the beams and a channel model;
    and what an exchange gains by them."""
    features: Tensor
    """``[E, PAIR_FEATURES]``."""
    nodes: Tensor
    """``[L, N, 2·NODE_FEATURES]``."""
    real: Tensor
    """``[L, N]``: the nodes that are no padding."""


def _compared(
    read: Rivals, forecast: Gaussian, seen: Gaussian, side: int, freedom: Tensor
) -> list[Tensor]:
    """How well the snapshots across the cut fit a ``forecast``.

    First come the log-likelihood ratio, and the one at any phase.
    """
    (x, noise), (num_modes, count) = seen, seen.mean.shape[-2:]
    root = inverse_root(forecast.cov + noise)
    precision = root.mH @ root
    pulled = precision @ forecast.mean
    gram = x @ x.mH / count
    cross = read.inner(pulled.flatten(2), x.flatten(2), side) / count
    spent = read.of(precision.flatten(2), side).conj() * read.of(gram.flatten(2), 1 - side)
    spent = spent.real.sum(-1).clamp(min=1e-9)
    volume = 2 * root.diagonal(dim1=2, dim2=3).real.log().sum(-1)
    promised = (forecast.mean.conj() * pulled).real.mean(-1).sum(-1).clamp(min=1e-9)
    volume, promised = read.of(torch.stack([volume, promised], -1), side).unbind(1)
    # Against it stands a stranger of just the snapshot's own energy in each mode.
    energy = gram.diagonal(dim1=2, dim2=3).real
    scale = energy.maximum(seen.variance)
    stranger = read.of((scale.log() + energy / scale).sum(-1), 1 - side)
    misfit = (spent + promised - 2 * cross.real).clamp(min=1e-3)
    cosine = cross * (spent * promised).rsqrt()
    aligned, root_freedom = abs2(cosine), freedom**0.5
    return [
        freedom * (volume - misfit + stranger),
        _alignment(cosine, freedom),
        log_ratio(misfit / num_modes) * 4,
        cosine.real,
        (cosine.imag.abs() * root_freedom).asinh(),
        (cosine.real * root_freedom / 2).asinh(),
        log_ratio(spent * (1 - aligned) / num_modes) * 2,
        log_ratio(abs2(cross - promised) / promised * freedom + 0.1),
        (cross.real * promised.rsqrt() * root_freedom / 2).asinh() / 2,
    ]


def _in_beams(
    read: Rivals, sides: Sides, mean: Tensor, variance: Tensor, side: int
) -> list[Tensor]:
    """The same for the forecast of each beam, and for the side's mean power in each."""
    power, precision, count = abs2(sides.beams), 1 / variance, mean.shape[-1]
    level = read.of(power.mean(-1), 1 - side).clamp(min=1e-20)
    own = [variance.log().mean(-1), (abs2(mean) * precision).mean(-1)]
    spectrum = (3 * sides.history.features[side, ..., 3]).exp() * sides.history.level[side]
    volume, promised, breadth = read.of(torch.stack([*own, spectrum.log().mean(-1)], -1), side).T
    spent = read.inner(precision, power, side) / count
    cross = read.inner(mean * precision, sides.beams, side) / count
    misfit = (spent + promised - 2 * cross.real).clamp(min=1e-3)
    shape = read.inner(1 / spectrum, power, side) / count
    return [
        count * (level.log() + 1 - volume - misfit),
        log_ratio(misfit) * 4,
        (count * (level.log() - volume - misfit.log()) / 4).asinh(),
        (cross.real * (count / (promised + 1e-3)).sqrt() / 2).asinh(),
        (abs2(cross) * count / (spent * promised + 1e-3)).log1p() / 2,
        (count * (level.log() - breadth - shape.log()) / 4).asinh(),
    ]


def _resemblance(read: Rivals, sides: Sides, alike: Tensor, freedom: Tensor) -> list[Tensor]:
    """Features that need no model of how a channel goes on."""
    now, filtered, before = (
        unit(x) for x in (sides.snapshots.mean[:, :, 0], sides.filtered, sides.before)
    )
    plain = read.inner(now, now)
    lagged = (filtered[0], filtered[1]), (before[0], filtered[1]), (filtered[0], before[1]), before
    found = []
    for cosine in (plain, *(read.inner(*ends) for ends in lagged)):
        found += [cosine.real, _alignment(cosine, freedom).log1p() / 2]
    directed = read.pick(alike)
    found += [directed, log_ratio(1 - directed), (directed * freedom / 2).asinh()]
    crowd = alike.relu().square()
    found += [read.pick(crowd.sum(axis, True).expand_as(crowd)).log1p() for axis in (1, 2)]

    logs = sides.history.features[..., 3] + log_ratio(sides.history.level) * (4 / 3)
    for each in (logs, smoothed(logs)[1]):
        head, tail = (read.of(each[side], side) for side in (0, 1))
        found += [log_ratio((head - tail).square().mean(-1)) * 2]
    ratio = (read.of(sides.gain[0], 0) / read.of(sides.gain[1], 1)).log()
    found += [(ratio * freedom**0.5 / 2).asinh(), (ratio.abs() * freedom**0.5).log1p()]

    head, tail = (read.of(sides.drift[side], side) for side in (0, 1))
    gaps = abs2(phase_of(head) - phase_of(tail))
    return [*found, *log_ratio(gaps * 10).T, *(size_of(head) - size_of(tail)).abs().mul(10).T]


def _alignment(cosine: Tensor, freedom: Tensor) -> Tensor:
    """The log-likelihood ratio of two vectors being parallel but for white noise, at any phase."""
    return -freedom * (1 - abs2(cosine)).clamp(min=1e-5).log()


def _continuity(read: Rivals, sides: Sides, freedom: Tensor, symbols: int) -> list[Tensor]:
    """Scores for channels of one path, which differ by little but direction, phase and delay.

    They need no spectrum, so a crossing cannot hide in one that was fitted to it.
    """
    now = unit(sides.snapshots.mean[:, :, 0])
    found = [
        _alignment(read.inner(unit(sides.direction[side]), now, side), freedom) for side in (0, 1)
    ]
    step = read.inner(now, now)
    # A path turns across the cut as it did in the step before, and as it does within a sub-slot.
    before = (unit(sides.before).conj() * now).sum(-1)
    turns = [read.of(before[0], 0), read.of(before[1], 1).conj()]
    drift = [read.of(sides.drift[side], side) for side in (0, 1)]
    turns.append(phase_of(drift[0][:, 0] + drift[1][:, 0]) ** symbols)
    for turn in turns:
        both = step * turn.conj()
        found.append(-3 * size_of(both) * (1.01 - phase_of(both).real).log())
    gaps = abs2(phase_of(drift[0]) - phase_of(drift[1]))
    return [*found, -3 * (gaps.sum(1) + 1e-4).log() * (drift[0][:, 1] != 0)]


def _as_wholes(read: Rivals, sides: Sides, alike: Tensor, freedom: Tensor) -> Tensor:
    """``[E, 5]``: scores of all of one side with all of the other, which show a crossing best."""
    lengths = [read.of(sides.length[side], side)[:, None] for side in (0, 1)]
    logs = 3 * sides.history.features[..., 3] + sides.history.level.log()
    own = [read.of(logs[side], side) for side in (0, 1)]
    total = lengths[0] + lengths[1]
    merged = ((lengths[0] * own[0].exp() + lengths[1] * own[1].exp()) / total + 1e-20).log()
    found = [
        2 * freedom * read.pick(alike),
        (lengths[0] * own[0] + lengths[1] * own[1] - total * merged).sum(1),
        _alignment(read.inner(*unit(sides.direction)), freedom),
    ]
    # A collision spoils a node, so its two neighbours' forecasts of it are compared.
    mean, doubt = sides.forecast.mean.flatten(3), sides.forecast.variance[..., :1].clamp(min=0)
    doubt = doubt + sides.snapshots.variance[..., :1] / 8
    earlier, wider = (behind(x, sides.neighbour) for x in (mean, doubt))
    for side in (0, 1):
        spread = read.of(wider[side], side) + read.of(doubt[1 - side], 1 - side)
        found.append(2 * read.inner(earlier[side], mean[1 - side], side).real / spread[:, 0])
    return torch.stack(found, 1).nan_to_num(-1e3).clamp(-1e6, 1e6)


def _parallel(read: Rivals, sides: Sides, nodes: Nodes, settled: Tensor) -> Tensor:
    """How many other tracks run through both codewords of a pair."""
    words, after = nodes.indices, sides.neighbour[0]
    slots = torch.arange(len(words), device=words.device)[:, None] << 50
    keys = (slots + (words << 25) + words.roll(-1, 0).gather(1, after.clamp(min=0)))[after >= 0]
    others = slots[:-1] + (settled.T[:-1] << 25) + settled.T[1:]
    keys = torch.cat([keys, others.flatten()]).sort().values
    own = read.of(slots + (words << 25), 0) + read.of(words, 1)
    return (
        torch.searchsorted(keys, own, right=True)
        - torch.searchsorted(keys, own)
        - read.linked.long()
    )


def describe_pairs(
    sides: Sides,
    nodes: Nodes,
    settled: Tensor,
    in_beams: tuple[Tensor, Tensor],
    freedom: Tensor,
    symbols: int,
    opinion: Tensor | None,
) -> Pairs:
    """``settled [P, L]`` are the messages that have no nodes, and a sub-slot has ``symbols``.

    ``opinion [L - 1, N, N]`` is a channel model's log-likelihood ratio, if there is one.
    """
    alike, seen, both = inner(*sides.covariance), sides.snapshots, (0, 1)
    read = Rivals(sides, nodes, alike)
    ahead, bridged = (
        [_compared(read, Gaussian(*(x[side] for x in guess)), seen, side, freedom) for side in both]
        for guess in (sides.forecast, sides.bridge)
    )
    beamed = [_in_beams(read, sides, in_beams[0][side], in_beams[1][side], side) for side in both]
    spatial = [read.inner(sides.covariance[side], sides.own_covariance, side) for side in both]
    continuity = _continuity(read, sides, freedom, symbols)
    advice = torch.zeros_like(spatial[0]) if opinion is None else read.pick(opinion).to(alike)

    # These come in twos: the head's view of the tail, and then the tail's of the head.
    columns = [own[0] for own in (*ahead, *bridged, *beamed)] + [x * freedom for x in spatial]
    columns += [own[1] for own in ahead] + continuity + [advice]
    raw = torch.stack(columns, 1).nan_to_num(-1e3).clamp(-1e6, 1e6)
    # For strong users all are large, and only their differences say which pair is right.
    exchange = read.exchange(raw)
    leads = torch.cat([read.lead(raw[:, side::2], side) for side in both], 1)
    means = [(x[:, 0:-1:2] + x[:, 1::2]) / 2 for x in (raw, exchange)]
    wholes = _as_wholes(read, sides, alike, freedom)
    crossing = read.exchange(wholes)
    scores = torch.cat([means[0][:, :3], raw[:, -1:], means[1], crossing.clamp(-40, 10)], 1)

    features = [x for own in ahead for x in own[2:]] + [x for own in beamed for x in own[1:]]
    features += [own[n] for own in bridged for n in (2, 5)]
    features += _resemblance(read, sides, alike, freedom)
    features += [read.linked.float(), _parallel(read, sides, nodes, settled).clamp(max=2).float()]
    features += [torch.full_like(advice, float(opinion is not None))]
    features += [*(wholes / 5).asinh().T, *(crossing / 3).asinh().T]
    compressed = (torch.cat([raw / 5, exchange / 3, leads / 3], 1)).asinh()
    return Pairs(
        *read.ends,
        (scores / 10).asinh() * 10,
        torch.cat([compressed, torch.stack(features).T], 1).nan_to_num(0).clamp(-8, 8),
        torch.cat(sides.features.unbind(0), -1),
        nodes.indices >= 0,
    )
