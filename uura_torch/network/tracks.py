"""From a layer's chains of nodes to its tracks, and what those change in the rest of the state."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from uura_torch.layers.state import map_tensors
from uura_torch.model.codebook import abs2, power_of
from uura_torch.network import thresholds
from uura_torch.network.association import NodeChains
from uura_torch.network.features.pairs import Pairs
from uura_torch.network.link import Links
from uura_torch.network.smooth import snapshots_along
from uura_torch.network.spectra import Modes
from uura_torch.network.state import (
    Clutter,
    Gaussian,
    Nodes,
    State,
    Tracks,
    Whitener,
    along_tracks,
    rows_of,
)
from uura_torch.network.window import Window

Smoother = Callable[[Modes, Tensor, Gaussian, Clutter, bool], tuple[Tensor, Gaussian]]


def no_tracks(window: Window, modes: Modes) -> Tracks:
    """An empty list of tracks, in the sizes and the precision of ``window``."""
    (num_slots, _, num_antennas), num_modes = window.y.shape, len(modes.shapes)
    none = window.noise.new_zeros(0, num_slots)
    mean, cov = (window.y.new_zeros(0, num_slots, num_modes, n) for n in (num_antennas, num_modes))
    spectra = none.new_zeros(0, *modes.atoms.prior.shape)
    return Tracks(none.long(), none, spectra, Gaussian(mean, cov), none)


def smoothed_tracks(
    smooth: Smoother,
    window: Window,
    state: State,
    nodes: Nodes,
    chains: NodeChains,
    settled: Tracks,
    settled_nodes: Nodes | None,
) -> Tracks:
    """The ``settled`` messages and then the new ``chains`` as tracks, with smoothed channels.

    ``nodes`` holds the snapshots of the chains, and ``settled_nodes`` those of any messages.
    """
    if not len(chains.members) + len(settled.indices):
        return no_tracks(window, state.modes)
    spectra, whitener = first_spectra(state, nodes, chains.members), state.clutter.whitener
    snapshots = snapshots_along(nodes.snapshots, chains.members, spectra.sum((1, 2)))
    if settled_nodes is not None:
        of_settled = Gaussian(*(part.transpose(0, 1) for part in settled_nodes.snapshots))
        snapshots = map_tensors(lambda *parts: torch.cat(parts), of_settled, snapshots)
    spectra = torch.cat([settled.spectra, spectra])
    spectra, (mean, cov) = smooth(
        state.modes, spectra, snapshots, state.clutter, not window.shortcuts.visible_modes
    )
    indices = torch.cat([settled.indices, chains.indices])
    return Tracks(
        indices,
        torch.cat([settled.probability, chains.probability]),
        spectra,
        Gaussian(whitener.undo(mean), cov),
        energies_of(snapshots, whitener, indices >= 0),
    )


def converged_first(tracks: Tracks, before: Tracks, clutter: Clutter) -> tuple[Tracks, int]:
    """``tracks``, led by those whose channels have converged; and how many they are.

    The first of them are the messages ``before``, smoothed once more. Such a one has converged if
    that moved its channel little, beside the doubt that is left of it.
    """
    if not (count := len(before.indices)):
        return tracks, 0
    now = Gaussian(*(part[:count] for part in tracks.prediction))
    change = abs2(clutter.whitener.apply(now.mean - before.prediction.mean)).mean(3)
    still = change.sum((1, 2)) < thresholds.RESTING_CHANGE * now.variance.sum((1, 2))
    order = pad(still.int(), (0, len(tracks.indices) - count)).argsort(descending=True, stable=True)
    return rows_of(tracks, order), int(still.sum())


def first_spectra(state: State, nodes: Nodes, members: Tensor) -> Tensor:
    """``[P, V, T]``: the spectrum that each chain of nodes ``members [P, L]`` starts from.

    It is the mean over the chain's nodes. A held node brings its old track's spectrum, and a free
    one the typical shape at its own gain.
    """
    x, count = nodes.snapshots, len(state.tracks.indices)
    noise, shares = x.variance[..., 0], state.modes.shares
    gains = (power_of(x.mean[:, :, 0]) - noise).maximum(noise / 8) / shares[0]
    origins = along_tracks(nodes.track, members, -1)
    amounts = along_tracks(gains.where(nodes.track < 0, 1), members)
    weights = gains.new_zeros(len(members), count + 1).scatter_add(
        1, origins % (count + 1), amounts
    )
    sources = torch.cat([state.tracks.spectra, state.clutter.spectrum[None]])
    return torch.tensordot(weights / (members >= 0).sum(1, True), sources, 1)


def energies_of(x: Gaussian, whitener: Whitener, present: Tensor) -> Tensor:
    """``[P, L]``: the gain that the tracks' snapshots ``x`` show, without the whitening.

    A collision makes a snapshot far noisier than its track's clearest, whose gain it then takes.
    """
    noise = whitener.noise_gain * x.variance
    shown = (power_of(whitener.undo(x.mean)) - noise).sum(-1)
    least, clearest = noise[..., 0].where(present, torch.inf).min(1, True)
    usual = shown.gather(1, clearest)
    return (
        shown.where(noise[..., 0] < thresholds.COLLIDED_NOISE * least + usual.abs(), usual)
        * present
    )


def handed_over(state: State, tracks: Tracks) -> Clutter:
    """The clutter once ``tracks`` have replaced those of ``state``.

    A codeword that leaves a track returns its gain to γ, and one that joins a track takes it along.
    The typical spectrum moves towards the mean of the tracks'.
    """
    old, clutter = state.tracks, state.clutter
    left = old.spectra.sum((1, 2)) * old.present.T
    gamma = clutter.gamma.scatter_add(1, old.indices.T.clamp(min=0), left)
    held = torch.zeros_like(gamma).scatter_add(
        1, tracks.indices.T.clamp(min=0), tracks.present.T.to(gamma)
    )
    weights = tracks.probability.sum(1) * (tracks.present.sum(1) > 1) / tracks.spectra.sum((1, 2))
    spectrum = (
        torch.tensordot(weights.to(gamma), tracks.spectra, 1)
        + thresholds.TYPICAL_SPECTRUM_NODES * clutter.spectrum
    )
    spectrum = torch.lerp(
        spectrum / spectrum.sum(), state.modes.atoms.prior, thresholds.PRIOR_SPECTRUM_SHARE
    )
    return clutter._replace(gamma=gamma * (held == 0), spectrum=spectrum)


def wanted_codewords(links: Links, pairs: Pairs, nodes: Nodes) -> Tensor:
    """``[L, W]``: held codewords that fit a loose end, whose user may have collided on them."""
    linked, by_side = links.neighbours.flatten(1) >= 0, []
    count = linked.shape[1]
    for side, (own, other) in enumerate(((pairs.heads, pairs.tails), (pairs.tails, pairs.heads))):
        fits = links.fits.detach().where(~linked[side, own] & linked[1 - side, other], -99)
        by_side.append(fits.new_full((count,), -99).scatter_reduce(0, other, fits, "amax"))
    best = (
        torch.maximum(*by_side)
        .view_as(pairs.real)
        .topk(min(thresholds.MOST_WANTED, pairs.real.shape[1]))
    )
    return nodes.indices.gather(1, best.indices).where(
        best.values > thresholds.LEAST_WANTED_LOG_ODDS, -1
    )


def rebased(state: State, load: float) -> State:
    """``state`` in new modes, fitted to the mean spectrum of all users and to that of the strong.

    ``load`` is the received power over the noise, which sets the number of modes.
    """
    tracks, old = state.tracks, state.modes
    if old.correlation is None:
        return state
    weights = (
        tracks.spectra.sum((1, 2), True).clamp(min=1e-20) ** -thresholds.STRONG_USER_DISCOUNT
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
