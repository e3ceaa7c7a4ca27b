"""Each node's forecast of its user's channel in the sub-slot across a cut."""

from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.network import thresholds
from uura_torch.network.precision import inverted
from uura_torch.network.smooth import from_the_past, snapshots_along
from uura_torch.network.state import Gaussian, Nodes, State, at_nodes, members_of


class OneSided(NamedTuple):
    """What one side of a cut says, ``[2, ...]``: looking forwards, and looking backwards."""

    mean: Tensor
    """``[2, L, N, D, M]``: of the channel across the cut."""
    cov: Tensor
    """``[2, L, N, D, D]``: of that forecast's error."""
    filtered: Tensor
    """``[2, L, N, M]``: the node's own channel in the first mode, given its side."""


def _of_tracks(prior: Tensor, snapshots: Gaussian) -> OneSided:
    """A Kalman filter's forecasts along tracks, both ways: ``[2, P, L, ...]``."""
    both = Gaussian(*(torch.cat([part, part.flip(1)]) for part in snapshots))
    forecast, filtered = from_the_past(torch.cat([prior, prior.flip(1, 3)]), both)
    parts = (*(part.roll(-1, 1) for part in forecast), filtered[:, :, 0])
    return OneSided(*(torch.stack([x[: len(prior)], x[len(prior) :].flip(1)]) for x in parts))


def _of_free_nodes(state: State, snapshots: Gaussian, gains: Tensor) -> OneSided:
    """The forecasts of nodes without a track, from the typical spectrum at ``gains [L, F]``."""
    (x, noise), scale = snapshots, gains[..., None, None]
    typical = state.modes.covariance(state.clutter.spectrum[None], 2, x.shape[2])[0]
    within = typical[0, :, 0]
    onward = torch.stack([typical[1, :, 0], typical[0, :, 1]])[:, None, None]
    inverse = inverted(within * scale + noise) * scale
    weighted = inverse @ x
    cov = scale * (within - onward @ inverse @ onward.mH)
    return OneSided(onward @ weighted, cov, (within[0] @ weighted).expand(2, -1, -1, -1))


def one_sided(state: State, nodes: Nodes, snapshots: Gaussian, gains: Tensor) -> OneSided:
    """The forecasts of all ``nodes``, from their ``snapshots`` and their own ``gains [L, N]``."""
    tracks, held = state.tracks, nodes.num_held
    free = _of_free_nodes(state, Gaussian(*(x[:, held:] for x in snapshots)), gains[:, held:])
    if not held:
        return free
    num_slots, _, num_modes, _ = snapshots.mean.shape
    members = members_of(nodes, len(tracks.indices))
    prior = state.modes.covariance(tracks.spectra, num_slots, num_modes)
    along = _of_tracks(prior, snapshots_along(snapshots, members, tracks.spectra.sum((1, 2))))
    placed = (torch.stack([at_nodes(own, nodes.track[:, :held]) for own in part]) for part in along)
    return OneSided(*(torch.cat(parts, 2) for parts in zip(placed, free, strict=True)))


def two_sided(state: State, nodes: Nodes, forecast: Gaussian, neighbours: Tensor) -> Gaussian:
    """The channel across each cut as all other sub-slots of the node's track predict it.

    A node without a neighbour there keeps its one-sided ``forecast [2, L, N, ...]``.
    """
    if not nodes.num_held:
        return forecast
    mean, cov = state.tracks.prediction.leading(thresholds.LEADING_MODES)
    linked = (neighbours >= 0)[..., None, None]
    shifted = (
        torch.stack([at_nodes(part.roll(-by, 1), nodes.track) for by in (1, -1)])
        for part in (state.clutter.whitener.apply(mean), cov)
    )
    pairs = zip(shifted, forecast, strict=True)
    return Gaussian(*(x.to(own).where(linked, own) for x, own in pairs))
