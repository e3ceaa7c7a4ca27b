"""From the links of a layer to its tracks, and what they change in the clutter and the modes."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from uura_torch.layers.receiver.link import Links
from uura_torch.layers.receiver.pairs import Pairs
from uura_torch.layers.receiver.spectra import Modes
from uura_torch.layers.receiver.state import (
    Clutter,
    Gaussian,
    Nodes,
    State,
    Tracks,
    Whitener,
    along_tracks,
)
from uura_torch.model.codebook import abs2

_LONE_TRACKS, _LEAST_LONE = 16, 0.05
"""The most unlinked nodes that become tracks, to be searched along; and how likely they must be."""
_WANTED, _LEAST_WANTED = 6, -4.0
_NOISIER = 4
_PRIOR_NODES = 30
"""The typical spectrum counts as so many nodes in its own update."""


def chains(links: Links, real: Tensor) -> Tensor:
    """``[P, L]``: the nodes of each run of links, and of the likeliest lone ones; -1 outside."""
    after, before = links.neighbours
    first, chance = real & (before < 0), links.odds.detach().sigmoid()
    lone = (chance * (first & (after < 0))).flatten()
    # With one sub-slot every track is a lone node.
    count = len(lone) if len(real) == 1 else min(_LONE_TRACKS, len(lone))
    best, places = lone.topk(count)
    kept = torch.zeros_like(lone, dtype=torch.bool).index_put((places,), best > _LEAST_LONE)
    slots, places = ((first & (after >= 0)) | kept.view_as(first)).nonzero().T
    columns, onward = [torch.full_like(slots, -1)], pad(after, (0, 1), value=-1)
    for slot in range(len(real)):
        columns.append(places.where(slots == slot, onward[slot - 1][columns[-1]]))
    return torch.stack(columns[1:], 1)


def first_spectra(state: State, nodes: Nodes, members: Tensor) -> Tensor:
    """Each new track's spectrum: the mean over its nodes; a free one has the typical shape."""
    x, count = nodes.snapshots, len(state.tracks.indices)
    noise, shares = x.variance[..., 0], state.modes.shares
    gains = (abs2(x.mean[:, :, 0]).mean(-1) - noise).maximum(noise / 8) / shares[0]
    origins = along_tracks(nodes.track, members, -1)
    amounts = along_tracks(gains.where(nodes.track < 0, 1), members)
    weights = gains.new_zeros(len(members), count + 1).scatter_add(
        1, origins % (count + 1), amounts
    )
    sources = torch.cat([state.tracks.spectra, state.clutter.spectrum[None]])
    return torch.tensordot(weights / (members >= 0).sum(1, True), sources, 1)


def energies_of(x: Gaussian, whitener: Whitener, present: Tensor) -> Tensor:
    """``[P, L]``: the gain that each snapshot shows on the antennas as they are.

    One that a rival on its codeword leaves far noisier than the clearest goes by that one.
    """
    noise = whitener.noise_gain * x.variance
    shown = (abs2(whitener.undo(x.mean)).mean(-1) - noise).sum(-1)
    least, clearest = noise[..., 0].where(present, torch.inf).min(1, True)
    usual = shown.gather(1, clearest)
    return shown.where(noise[..., 0] < _NOISIER * least + usual.abs(), usual) * present


def handed_over(state: State, tracks: Tracks) -> Clutter:
    """A codeword that leaves a track returns its gain to γ, and one that joins takes it along."""
    old, clutter = state.tracks, state.clutter
    left = old.spectra.sum((1, 2)) * old.present.T
    gamma = clutter.gamma.scatter_add(1, old.indices.T.clamp(min=0), left)
    held = torch.zeros_like(gamma).scatter_add(
        1, tracks.indices.T.clamp(min=0), tracks.present.T.to(gamma)
    )
    weights = tracks.probability.sum(1) * (tracks.present.sum(1) > 1) / tracks.spectra.sum((1, 2))
    spectrum = (
        torch.tensordot(weights.to(gamma), tracks.spectra, 1) + _PRIOR_NODES * clutter.spectrum
    )
    spectrum = torch.lerp(spectrum / spectrum.sum(), state.modes.atoms.prior, 0.02)
    return clutter._replace(gamma=gamma * (held == 0), spectrum=spectrum)


def wanted_codewords(links: Links, pairs: Pairs, nodes: Nodes) -> Tensor:
    """``[L, W]``: held codewords that fit a loose end, whose user may have collided on them."""
    linked, found = links.neighbours.flatten(1) >= 0, []
    count = linked.shape[1]
    for side, (own, other) in enumerate(((pairs.heads, pairs.tails), (pairs.tails, pairs.heads))):
        fits = links.fits.detach().where(~linked[side, own] & linked[1 - side, other], -99)
        found.append(fits.new_full((count,), -99).scatter_reduce(0, other, fits, "amax"))
    best = torch.maximum(*found).view_as(pairs.real).topk(min(_WANTED, pairs.real.shape[1]))
    return nodes.indices.gather(1, best.indices).where(best.values > _LEAST_WANTED, -1)


def rebased(state: State, load: float) -> State:
    """The same state in modes that follow the spectra: those of all users, and of the strongest."""
    tracks, old = state.tracks, state.modes
    if old.correlation is None:
        return state
    weights = (
        tracks.spectra.sum((1, 2), True).clamp(min=1e-20) ** -0.3
        * tracks.present.sum(1)[:, None, None]
    )
    strong = (tracks.spectra * weights).sum(0) + state.clutter.spectrum * 1e-9
    length = old.shapes.shape[1]
    modes = Modes.fitted(
        old.atoms, (strong / strong.sum() + state.clutter.spectrum) / 2, load, length
    )
    change = modes.shapes.conj() @ old.shapes.mT / length
    # Of what the old modes left out, only the spectrum is known.
    fresh = (modes.coefficients - old.coefficients @ change.T).flatten(0, 1)
    outer = torch.view_as_real(fresh[:, :, None] * fresh[:, None].conj()).flatten(1)
    added = torch.view_as_complex(
        (tracks.spectra.flatten(1) @ outer).unflatten(1, (1, len(change), len(change), 2))
    )
    mean, cov = tracks.prediction
    prediction = Gaussian(change @ mean, change @ cov @ change.mH + added)
    return state._replace(tracks=tracks._replace(prediction=prediction), modes=modes)
