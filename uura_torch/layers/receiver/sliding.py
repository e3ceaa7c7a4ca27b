"""A window that moves on: the state that it takes along, and the rows that it leaves behind."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from uura_torch.layers.receiver.state import Gaussian, State, Tracks, rows_of
from uura_torch.layers.state import map_tensors
from uura_torch.maths.matching import best_match

CONTEXT = 3
"""A window's first sub-slots lack their past, so so many stay as the window before decided them."""
_LEAST_SHARE = 0.5
"""A row is listed if it is likely to have this share of a message's codewords."""


def carried(state: State | None, blank: State, dropped: int) -> State:
    """``state`` without its first ``dropped`` sub-slots, and with the later ones of ``blank``."""
    if state is None:
        return blank
    tracks, clutter, real = state.tracks, state.clutter, blank.clutter.floor.dtype
    kept = len(clutter.floor) - dropped
    added, size = len(blank.clutter.floor) - kept, blank.clutter.gamma.shape[1]
    tracks = rows_of(tracks, tracks.present[:, dropped:].any(1))

    def moved(x: Tensor, fill: float) -> Tensor:
        return pad(x[:, dropped:], (0, added), value=fill)

    def repeated(x: Tensor) -> Tensor:
        """The last prediction is the best guess for the new sub-slots, until they are smoothed."""
        return torch.cat([x[:, dropped:], x[:, -1:].expand(-1, added, -1, -1)], 1).to(
            real.to_complex()
        )

    tracks = Tracks(
        moved(tracks.indices, -1),
        moved(tracks.probability, 0).to(real),
        tracks.spectra.to(real),
        Gaussian(*map(repeated, tracks.prediction)),
        moved(tracks.energies, 0).to(real),
    )
    gamma = pad(clutter.gamma[dropped:], (0, size - clutter.gamma.shape[1]))
    gamma = torch.cat([gamma.to(real), blank.clutter.gamma[kept:]])
    floor = torch.cat([clutter.floor[dropped:].to(real), blank.clutter.floor[kept:]])
    clutter = clutter._replace(gamma=gamma, floor=floor, spectrum=clutter.spectrum.to(real))
    return State(tracks, clutter, state.modes.like(blank.modes), blank.wanted)


class Rows(NamedTuple):
    """Messages and pieces of them, ``[Q, L]``; the fields are those of :class:`Tracks`."""

    indices: Tensor
    probability: Tensor
    energies: Tensor

    @classmethod
    def of(cls, tracks: Tracks) -> "Rows":
        """The tracks without their channels."""
        return cls(tracks.indices, tracks.probability.double(), tracks.energies.double())

    @property
    def gains(self) -> Tensor:
        """``[Q]``, in noise units."""
        return (self.energies.sum(1) / (self.indices >= 0).sum(1).clamp(min=1)).clamp(min=0)

    @property
    def confidence(self) -> Tensor:
        """``[Q]``: the probability that the row is a whole message, and a right one."""
        return self.probability.prod(1)

    def where(self, rows: Tensor | slice, slots: slice = slice(None)) -> "Rows":
        """Some of the rows, in some of the sub-slots."""
        return map_tensors(lambda field: field[rows, slots], self)

    def ranked(self) -> "Rows":
        """Each row once, the likeliest first, without those that are hardly a user's."""
        share = self.probability.detach().mean(1)
        rows = self.where(
            (self.confidence.detach() + share / 100).argsort(descending=True, stable=True)
        )
        rows = rows.where(rows.probability.detach().mean(1) >= _LEAST_SHARE)
        if len(rows.indices) < 2:
            return rows
        kinds = rows.indices.unique(dim=0, return_inverse=True)[1]
        return rows.where(~(kinds[:, None] == kinds).tril(-1).any(1))


def _joined(past: Rows, now: Rows, overlap: int) -> Rows:
    """Continue the rows of ``past`` by those of ``now``. They share ``overlap`` sub-slots."""
    old, new = past.indices[:, None, past.indices.shape[1] - overlap :], now.indices[:, :overlap]
    same = (old == new) & (old >= 0)
    choice = best_match(same.sum(2).float() * same[..., -1], 0.5)
    rest = now.where(slice(None), slice(overlap, None))
    unclaimed = (rest.indices >= 0).any(1).index_fill(0, choice[choice >= 0], False)
    fields = []
    for before, after, fill in zip(past, rest, (-1, 0, 0), strict=True):
        continued = torch.cat([before, pad(after, (0, 0, 0, 1), value=fill)[choice]], 1)
        fields.append(
            torch.cat([continued, pad(after[unclaimed], (before.shape[1], 0), value=fill)])
        )
    return Rows(*fields)


@dataclass(frozen=True)
class Trail:
    """What the windows of one frame have decided so far."""

    past: Rows | None = None
    """The sub-slots that are decided for good, from the frame's first."""
    first: int = 0
    """The first sub-slot of the latest window."""
    latest: Rows | None = None
    """That window's tracks."""

    def moved(self, first: int, tracks: Tracks) -> "Trail":
        """The trail once the window that starts at ``first`` has these ``tracks``."""
        past = self.past
        if first > self.first:
            past = self.rows().where(slice(None), slice(first + CONTEXT))
            # Pieces that have ended are only kept while they could still be listed.
            share = past.probability.sum(1) / past.indices.shape[1]
            past = past.where((past.indices[:, -1] >= 0) | (share >= _LEAST_SHARE))
        return replace(self, past=past, first=first, latest=Rows.of(tracks))

    def rows(self) -> Rows:
        """All rows, from the frame's first sub-slot to the latest window's last."""
        assert self.latest is not None
        if self.past is None:
            return self.latest
        return _joined(self.past, self.latest, self.past.indices.shape[1] - self.first)
