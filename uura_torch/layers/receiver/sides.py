"""What each node knows from its own side of a cut between sub-slots.

Looking forwards a node is the *head* of what came before it, and looking backwards it is a *tail*.
Tensors are ``[2, L, N, ...]``, forwards first. They are in the weights' precision, and all their
units cancel in the features of a pair.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from uura_torch.layers.receiver.beams import BeamHistory, beam_history, beams_of, smoothed
from uura_torch.layers.receiver.precision import inverted
from uura_torch.layers.receiver.smooth import LEADING_MODES, from_the_past, snapshots_along
from uura_torch.layers.receiver.state import Gaussian, Nodes, State, Tracks, at_nodes
from uura_torch.layers.receiver.window import MOST_DIRECTIONS, Window
from uura_torch.model.codebook import abs2

NODE_FEATURES = 40


class Sides(NamedTuple):
    """The fields without a leading axis of 2 are the same in both directions."""

    snapshots: Gaussian
    """``[L, N, ...]``, in the leading modes."""
    forecast: Gaussian
    """The channel across the cut, from this side alone."""
    bridge: Gaussian
    """The same from the node's whole track, but for that one sub-slot."""
    filtered: Tensor
    """The node's first mode, given its side."""
    before: Tensor
    """That of its neighbour on this side, which a collision on the node has not spoilt."""
    direction: Tensor
    """The sum of the side's snapshots in the first mode, each turned to the phase of the others."""
    own_covariance: Tensor
    """``[L, N, M·M]``: the snapshot's across the antennas, without its trace, and of norm 1."""
    covariance: Tensor
    """The same of the whole side."""
    beams: Tensor
    """``[L, N, B]``: the snapshot's first mode, without the whitening."""
    history: BeamHistory
    drift: Tensor
    """``[..., 2]``: the side's correlation over one symbol and over one subcarrier."""
    length: Tensor
    """The side's number of nodes."""
    gain: Tensor
    features: Tensor
    neighbour: Tensor
    """The node across the cut in the same track, or -1."""


def log_ratio(x: Tensor) -> Tensor:
    """A ratio as a feature."""
    return x.clamp(1e-6, 1e8).log() / 4


def size_of(x: Tensor) -> Tensor:
    """|x|, with derivatives of any order at the zeros that padding has."""
    return x.where(x != 0, 1).abs() * (x != 0) if x.requires_grad else x.abs()


def phase_of(x: Tensor) -> Tensor:
    """x / |x| in the same way."""
    return x.where(x != 0, 1).sgn() * (x != 0) if x.requires_grad else x.sgn()


def members_of(nodes: Nodes, num_tracks: int) -> Tensor:
    """``[P, L]``: each track's node in each sub-slot, or -1."""
    places = torch.arange(nodes.track.shape[1], device=nodes.track.device).expand_as(nodes.track)
    found = places.new_full((len(places), num_tracks + 1), -1)
    return found.scatter(1, nodes.track % (num_tracks + 1), places)[:, :-1].T


def at(values: Tensor, places: Tensor) -> Tensor:
    """``values [N, C]`` at ``places``, and zero at -1."""
    return pad(values, (0, 0, 0, 1))[places]


def _in_phase(own: Tensor, earlier: Tensor) -> Tensor:
    return own + earlier * phase_of((earlier.conj() * own).sum(-1, True))


def accumulated(
    values: Tensor, neighbours: Tensor, add: Callable[[Tensor, Tensor], Tensor] = torch.add
) -> Tensor:
    """Sums of ``values [2, L, N, C]`` over each side, along ``neighbours [2, L, N]``."""
    found = []
    for own, links, order in zip(values, neighbours.flip(0), (1, -1), strict=True):
        sums: list[Tensor] = []
        for slot in range(len(own))[::order]:
            sums.append(add(own[slot], at(sums[-1], links[slot])) if sums else own[slot])
        found += sums[::order]
    return torch.stack(found).view_as(values)


def across(values: Tensor, neighbours: Tensor) -> Tensor:
    """``values [2, L, N, C]`` of the node across each side's cut."""
    slots = torch.arange(values.shape[1], device=values.device)[:, None]
    parts = zip(values, neighbours, (1, -1), strict=True)
    found = torch.stack([own[(slots + by) % len(slots), links] for own, links, by in parts])
    return found * (neighbours >= 0)[..., None]


def behind(values: Tensor, neighbours: Tensor) -> Tensor:
    """``values [2, L, N, C]`` of each node's neighbour within its side."""
    return across(values.flip(0), neighbours).flip(0)


def _both_ways(prior: Tensor, snapshots: Gaussian) -> tuple[Tensor, Tensor, Tensor]:
    """The forecast across each cut and the filtered first mode, ``[2, P, L, ...]``."""
    both = Gaussian(*(torch.cat([part, part.flip(1)]) for part in snapshots))
    forecast, filtered = from_the_past(torch.cat([prior, prior.flip(1, 3)]), both)
    parts = (*(part.roll(-1, 1) for part in forecast), filtered[:, :, 0])
    mean, cov, first = (torch.stack([x[: len(prior)], x[len(prior) :].flip(1)]) for x in parts)
    return mean, cov, first


def _forecasts(state: State, nodes: Nodes, seen: Gaussian, gains: Tensor) -> list[Tensor]:
    """That for all nodes. A free one has the typical spectrum, at its own gain."""
    tracks, modes, held = state.tracks, state.modes, nodes.num_held
    x, noise = (part[:, held:] for part in seen)
    count, scale = x.shape[2], gains[:, held:, None, None]
    typical = modes.covariance(state.clutter.spectrum[None], 2, count)[0]
    within, onward = (
        typical[0, :, 0],
        torch.stack([typical[1, :, 0], typical[0, :, 1]])[:, None, None],
    )
    inverse = inverted(within * scale + noise) * scale
    weighted = inverse @ x
    cov = scale * (within - onward @ inverse @ onward.mH)
    free = [onward @ weighted, cov, (within[0] @ weighted).expand(2, -1, -1, -1)]
    if not held:
        return free
    members = members_of(nodes, len(tracks.indices))
    prior = modes.covariance(tracks.spectra, len(x), count)
    found = _both_ways(prior, snapshots_along(seen, members, tracks.spectra.sum((1, 2))))
    placed = (torch.stack([at_nodes(own, nodes.track[:, :held]) for own in part]) for part in found)
    return [torch.cat(parts, 2) for parts in zip(placed, free, strict=True)]


def _bridge(state: State, nodes: Nodes, forecast: Gaussian, neighbours: Tensor) -> Gaussian:
    if not nodes.num_held:
        return forecast
    mean, cov = state.tracks.prediction.leading(LEADING_MODES)
    whole = state.clutter.whitener.apply(mean), cov
    linked = (neighbours >= 0)[..., None, None]
    found = (
        torch.stack([at_nodes(part.roll(-by, 1), nodes.track) for by in (1, -1)]) for part in whole
    )
    return Gaussian(*(x.to(own).where(linked, own) for x, own in zip(found, forecast, strict=True)))


def _covariances(window: Window, seen: Gaussian, energy: Tensor) -> Tensor:
    """``[L, N, M·M]``. Real plus imaginary part keeps Hermitian matrices' inner products."""
    noise = seen.variance
    rows = (
        seen.mean
        * ((1 - noise / energy).clamp(min=0.05) / (energy + energy[..., :1] / 8)).sqrt()[..., None]
    )
    rows = rows @ window.directions if rows.shape[-1] > MOST_DIRECTIONS else rows
    real, imag = rows.real, rows.imag
    outer = torch.cat([real + imag, imag - real], 2).mT @ torch.cat([real, imag], 2)
    diagonal = outer.diagonal(dim1=2, dim2=3)
    diagonal.sub_(diagonal.mean(-1, True))
    return outer.flatten(2) / rows.shape[-1]


def _drifts(state: State, seen: Gaussian, energy: Tensor) -> Tensor:
    """``[L, N, 3]``: the correlation over a symbol and over a subcarrier, and the energy."""
    steps, shapes = state.modes.atoms.steps, state.modes.shapes[: energy.shape[-1]]
    if steps is None:
        return seen.mean.new_zeros(*energy.shape[:2], 3)
    shifts = (shapes.conj() @ steps @ shapes.mT / shapes.shape[1]).to(seen.mean)
    kept = (1 - seen.variance / energy).clamp(min=0.1)
    rows = seen.mean * kept.sqrt()[..., None]
    found = (rows.conj() @ rows.mT).flatten(2) @ shifts.flatten(1).T / rows.shape[-1]
    return torch.cat([found, (kept * energy).sum(-1, True)], -1)


def _beam_noise(state: State, like: Tensor) -> Tensor:
    """``[B]``: what white noise of variance 1 is on each beam, once the whitening is undone."""
    inverse = state.clutter.whitener.inverse
    return (
        torch.ones_like(like)
        if inverse is None
        else abs2(beams_of(inverse.to(like.dtype.to_complex()))).sum(0)
    )


def _context(window: Window, state: State, nodes: Nodes, settled: int, level: Tensor) -> Tensor:
    """``[L, 1, 13]``: what holds for all nodes of a sub-slot."""
    clutter, (num_slots, length, count) = state.clutter, window.y.shape
    turn = (clutter.spectrum.sum(1) * (2j * math.pi * state.modes.atoms.turns).exp()).sum()
    numbers = [
        math.log(min(max(window.energy.shape[1], 256), 2**17) / 4096) / 2,
        float(window.grid is not None),
        1 / num_slots,
    ]
    columns = [
        level.new_tensor(math.log(min(count, 400) / 32)),
        (clutter.whitener.freedom / count).log(),
        *level.new_tensor(numbers),
        turn.abs(),
        state.modes.shares[0],
        level.new_tensor(math.log1p(settled) / 4),
        log_ratio((clutter.floor / window.noise).clamp(0.5, 1e3)),
        log_ratio(level),
        (((nodes.track >= 0).sum(1) + settled) / length).clamp(max=2),
        *level.new_tensor([float(window.turnover > 0), 2 * window.turnover**0.5]),
    ]
    return torch.stack(torch.broadcast_tensors(*(x.to(window.dtype) for x in columns)), -1)[:, None]


def describe_sides(
    window: Window, state: State, nodes: Nodes, settled: Tracks, level: Tensor
) -> Sides:
    """The ``settled`` tracks have no nodes. ``level [L]`` is the residual's."""
    tracks, real, exact = state.tracks, nodes.indices >= 0, nodes.snapshots.leading(LEADING_MODES)
    x, count = exact.mean, exact.mean.shape[2]
    own_gain = (abs2(exact.mean).mean(-1) - exact.variance).maximum(exact.variance / 8)
    weights = state.modes.shares[:count] / state.modes.shares[:count].square().sum()
    own_gain = own_gain @ weights
    members = pad(members_of(nodes, len(tracks.indices)), (0, 0, 0, 1), value=-1)
    slots = torch.arange(len(x), device=x.device)[:, None]
    beside = pad(members, (1, 1), value=-1)
    neighbours = torch.stack([beside[nodes.track, slots + 1 + by] for by in (1, -1)])

    dtype, forecasts = window.dtype, _forecasts(state, nodes, exact, own_gain)
    mean, cov, filtered, *rest = (y.to(dtype.to_complex()) for y in (*forecasts, *exact))
    seen, forecast = Gaussian(*rest), Gaussian(mean, cov)
    energy, own_gain = abs2(seen.mean).mean(-1).maximum(seen.variance / 4), own_gain.to(dtype)
    first, least = seen.mean[:, :, 0], seen.variance[..., 0]

    def summed(values: Tensor) -> Tensor:
        return accumulated(values.expand(2, *values.shape[-3:]), neighbours)

    undo = state.clutter.whitener.undo
    beams = beams_of(undo(first))
    turns = beams * behind(beams.expand(2, -1, -1, -1), neighbours).conj()
    plain = [torch.ones_like(least), own_gain.log(), own_gain.log().square(), least]
    plain += [log_ratio(energy[..., 0] / least)]
    own = torch.cat([torch.stack(plain, -1), abs2(beams)], -1)
    sums = summed(own)
    length, means = sums[..., :1], sums / sums[..., :1]
    # The other direction's sum, two nodes on, is the track beyond the sub-slot across the cut.
    whole = sums + across(across(sums.flip(0), neighbours), neighbours)
    whole = whole / whole[..., :1]
    gain = means[..., 1].exp()
    unknown = forecast.variance.sum(-1) / gain
    facts = [1 / length[..., 0], (neighbours >= 0).float(), log_ratio(unknown), means[..., 4]]
    history = beam_history(
        means[..., 5:],
        whole[..., 5:],
        summed(turns) / (length - 1).clamp(min=1),
        means[..., 3:4] * _beam_noise(state, means[0, 0, 0, 5:]),
        beams_of(undo(filtered)),
        beams_of(undo(mean[..., 0, :])),
        torch.stack(facts, -1),
    )

    own_covariance = _covariances(window, seen, energy)
    covariance = summed(own_covariance)
    drift = summed(_drifts(state, seen, energy))
    drift = drift[..., :2] / (drift[..., 2:].real + 1e-20)
    sizes = (window.grid.num_symbols, window.grid.num_subcarriers) if window.grid else (1, 1)
    # In cycles over the sub-slot. A user's delay is rarely negative, unlike an alias's.
    cycles = (drift + 1e-9).angle() * gain.new_tensor(sizes) / (2 * math.pi)
    words = torch.cat([nodes.indices.where(real, -2), settled.indices.T], 1)
    loads = torch.stack([energy[..., 0], (nodes.track >= 0).float()], -1)
    others_gain = (settled.spectra.sum((1, 2)) * state.modes.shares[0]).to(dtype)
    others_load = torch.stack([others_gain, torch.ones_like(others_gain)], -1).expand(
        len(x), -1, -1
    )
    on_codeword = (nodes.indices[:, :, None] == words[:, None]).to(dtype) @ torch.cat(
        [loads, others_load], 1
    )
    clutter = state.clutter.gamma.gather(1, nodes.indices.clamp(min=0)).to(dtype)
    usual = least.where(real, torch.nan).nanmedian(1, True).values
    own_size, size = (
        (each.square().sum(-1) + 1e-24).sqrt() for each in (own_covariance, covariance)
    )
    ratios = [
        energy[..., 0] / least,
        (energy / seen.variance).mean(-1),
        energy[..., 0] / energy.sum(-1),
        own_gain / gain,
        least / usual,
        energy[..., 0] / (on_codeword[..., 0] + 1e-12),
        (clutter + usual / 10) / usual,
        own_size,
        size / length[..., 0],
        abs2(filtered).mean(-1) / energy[..., 0],
        abs2(mean).mean(-1).sum(-1) / gain,
        smoothed(means[..., 5:])[0].log().mean(-1).exp() / history.level[..., 0],
        (means[..., 2] - means[..., 1].square()).clamp(min=0) + 1e-3,
    ]
    deviations = (energy[..., 0] / least - 1) * state.clutter.whitener.freedom**0.5
    others = [*facts, (nodes.track >= 0).float(), on_codeword[..., 1]]
    others += [(nodes.excess.to(dtype) / 2).asinh(), (deviations / 2).asinh() / 2]
    others += [cycles[..., 0].abs(), (2 * cycles[..., 1]).asinh(), *size_of(drift).unbind(-1)]
    features = torch.stack(torch.broadcast_tensors(*map(log_ratio, ratios), *others), -1)
    context = _context(window, state, nodes, len(settled.indices), level).expand(
        *features.shape[:3], -1
    )
    # How far the window goes on across the cut, and whether the side fills its part of it.
    earlier = torch.stack([slots, len(x) - 1 - slots]).expand_as(neighbours)
    place = torch.stack([1 / (len(x) - earlier), (length[..., 0] > earlier).float()], -1)
    return Sides(
        seen,
        forecast,
        _bridge(state, nodes, forecast, neighbours),
        filtered,
        behind(filtered, neighbours),
        accumulated(first.expand(2, -1, -1, -1), neighbours, _in_phase),
        own_covariance / own_size[..., None],
        covariance / size[..., None],
        beams,
        history,
        drift,
        length[..., 0],
        gain,
        torch.cat([features, context, place], -1).nan_to_num(0).clamp(-8, 8),
        neighbours,
    )
