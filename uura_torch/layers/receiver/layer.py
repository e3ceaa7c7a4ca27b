"""The one layer that the receiver repeats."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from uura_torch.layers.channel_model import ChannelModel
from uura_torch.layers.custom import Custom
from uura_torch.layers.receiver import tracks as chaining
from uura_torch.layers.receiver.aliases import unaliased
from uura_torch.layers.receiver.beams import BeamForecaster
from uura_torch.layers.receiver.detect import Detect
from uura_torch.layers.receiver.link import Link, Links
from uura_torch.layers.receiver.observe import Observe
from uura_torch.layers.receiver.opinion import opinion_of
from uura_torch.layers.receiver.pairs import Pairs, describe_pairs
from uura_torch.layers.receiver.sides import Sides, describe_sides
from uura_torch.layers.receiver.smooth import Smooth, snapshots_along
from uura_torch.layers.receiver.spectra import Modes, atoms_of
from uura_torch.layers.receiver.state import (
    Clutter,
    Gaussian,
    Nodes,
    Residual,
    State,
    Tracks,
    Whitener,
    along_tracks,
    rows_of,
)
from uura_torch.layers.receiver.verify import Verified, Verify, after_failing, without
from uura_torch.layers.receiver.window import Window
from uura_torch.layers.state import map_tensors
from uura_torch.model.codebook import abs2

_OPENING_STEPS, _STEPS = 5, 2
_SETTLED = 0.995
"""A message of this confidence is still smoothed and cancelled, but no longer linked anew."""
_LIKELY = 0.9
THAW = 3
"""The effort from which no message counts as settled."""


class Proposal(NamedTuple):
    """A layer's work up to the pairs that are to be linked."""

    state: State
    """The one that the layer started from, after its detection and without the settled tracks."""
    residual: Residual
    nodes: Nodes
    sides: Sides
    pairs: Pairs
    settled: Tracks
    heard: Gaussian
    """Their new snapshots, ``[P, L, ...]``."""

    @property
    def held(self) -> Tensor:
        """``[P, L]``: the codewords of all tracks."""
        return torch.cat([self.settled.indices, self.state.tracks.indices])


def no_tracks(window: Window, modes: Modes) -> Tracks:
    """An empty list of tracks."""
    (num_slots, _, count), depth = window.y.shape, len(modes.shapes)
    none = window.noise.new_zeros(0, num_slots)
    prediction = Gaussian(*(window.y.new_zeros(0, num_slots, depth, n) for n in (count, depth)))
    return Tracks(none.long(), none, none.new_zeros(0, *modes.atoms.prior.shape), prediction, none)


class ReceiverLayer(nn.Module):
    """Detect, observe, link and smooth. Replace any of those four modules to try another."""

    unaliased = staticmethod(unaliased)

    def __init__(self, width: int, custom: Custom) -> None:
        super().__init__()
        self.opening, self.detect = Detect(_OPENING_STEPS, custom, True), Detect(_STEPS, custom)
        self.observe, self.beams, self.link, self.smooth = (
            Observe(),
            BeamForecaster(),
            Link(width),
            Smooth(),
        )
        self.verify = Verify()

    def blank(self, window: Window) -> State:
        """The state before anything is known: all that was received counts as noise."""
        y = window.y
        atoms = atoms_of(window.grid, y.device, y.dtype)
        modes = Modes.fitted(atoms, atoms.prior, window.load, y.shape[1])
        floor = (abs2(y).mean(2).sum(1) / window.rows.sum(1)).maximum(window.noise)
        whitener = Whitener(None, None, floor.new_full((), y.shape[2]))
        clutter = Clutter(torch.zeros_like(window.energy), floor, atoms.prior, whitener)
        return State(no_tracks(window, modes), clutter, modes, floor.new_zeros(len(y), 0).long())

    def open(self, window: Window, state: State) -> State:
        """Detect at greater length, for a window with sub-slots that no layer has seen."""
        return state._replace(clutter=self.opening(window, state)[0])

    def propose(
        self, window: Window, state: State, effort: int = 1, model: ChannelModel | None = None
    ) -> Proposal:
        """Detect, observe, and describe the pairs. ``effort`` multiplies the spare free nodes."""
        state = chaining.rebased(state, window.load)
        clutter, residual, precision = self.detect(window, state)
        if window.code is None:
            kept = (state.tracks.confidence > _SETTLED) & (effort < THAW)
        else:
            # Only a message that was verified is more likely right than wrong.
            kept = state.tracks.confidence > 0.5
        settled, state = (
            state._replace(clutter=clutter, tracks=rows_of(state.tracks, x)) for x in (kept, ~kept)
        )
        free = self.observe.choose(window, state, residual, effort)
        nodes = self.observe(window, state, residual, precision, free)
        heard = self.observe(window, settled, residual, precision, free[:, :0]).snapshots
        sides = describe_sides(window, state, nodes, settled.tracks, residual.level)
        pairs = describe_pairs(
            sides,
            nodes,
            settled.tracks.indices,
            self.beams(sides.history),
            clutter.whitener.freedom,
            window.grid.num_symbols if window.grid else 1,
            opinion_of(model, clutter.whitener, nodes, sides.neighbour),
        )
        heard = Gaussian(*(part.transpose(0, 1) for part in heard))
        return Proposal(state, residual, nodes, sides, pairs, settled.tracks, heard)

    def verified(
        self, window: Window, proposal: Proposal, links: Links, effort: int
    ) -> Verified | None:
        """The messages whose checks hold, if the window has a code."""
        if window.code is None:
            return None
        state, residual, nodes, _, pairs, settled, _ = proposal
        freedom = float(state.clutter.whitener.freedom)
        return self.verify(window, nodes, residual, pairs, links, settled, freedom, effort)

    def conclude(
        self, window: Window, proposal: Proposal, links: Links, verified: Verified | None = None
    ) -> State:
        """String the linked nodes into tracks, and smooth all tracks."""
        state, _, nodes, _, pairs, settled, heard = proposal
        clutter, real = state.clutter, pairs.real
        if verified is not None:
            links, real = without(links, real, verified.members)
        members, chance = chaining.chains(links, real), links.odds.sigmoid().to(window.noise) * real
        probability = along_tracks(chance, members)
        # A later node's probability presumes its track, so the track's first one stands in for it.
        present = members >= 0
        founded = probability.gather(1, present.int().argmax(1, True)) * present
        unseen = min(float(links.unseen.detach()), state.unseen)
        sent = float((chance.sum() + (founded - probability).sum()).detach()) + unseen * len(chance)
        words = along_tracks(nodes.indices, members, -1)
        if verified is not None:
            probability = after_failing(probability).where(present.all(1, True), probability)
            sure = torch.ones_like(verified.indices).to(probability)
            sure[:, 0] = verified.confidence
            members, words = (
                torch.cat([verified.members, members]),
                torch.cat([verified.indices, words]),
            )
            probability, sent = torch.cat([sure, probability]), sent + float(sure.sum())
        if len(members) + len(settled.indices):
            spectra = chaining.first_spectra(state, nodes, members)
            snapshots = snapshots_along(nodes.snapshots, members, spectra.sum((1, 2)))
            snapshots = map_tensors(lambda *parts: torch.cat(parts), heard, snapshots)
            spectra, (mean, cov) = self.smooth(
                state.modes, torch.cat([settled.spectra, spectra]), snapshots, clutter
            )
            indices = torch.cat([settled.indices, words])
            tracks = Tracks(
                indices,
                torch.cat([settled.probability, probability]),
                spectra,
                Gaussian(clutter.whitener.undo(mean), cov),
                chaining.energies_of(snapshots, clutter.whitener, indices >= 0),
            )
            fixed = 0 if verified is None else len(settled.indices) + len(verified.indices)
            tracks = self.unaliased(window, state.modes, clutter, tracks, fixed)
        else:
            tracks = no_tracks(window, state.modes)
        likely = tracks.probability.detach()[tracks.confidence > _LIKELY].sum()
        unexplained = sent + float(settled.probability.detach().sum() - likely)
        users = len(settled.indices) + sent / len(chance)
        wanted = chaining.wanted_codewords(links, pairs, nodes)
        clutter = chaining.handed_over(state, tracks)
        return State(tracks, clutter, state.modes, wanted, unexplained, users, unseen)

    def forward(
        self, window: Window, state: State, effort: int = 1, model: ChannelModel | None = None
    ) -> State:
        """The state after one more layer."""
        proposal = self.propose(window, state, effort, model)
        links = self.link(proposal.pairs)
        return self.conclude(
            window, proposal, links, self.verified(window, proposal, links, effort)
        )
