"""Checking that no two classes have exchanged their users part of the way through the frame.

Deciding one sub-slot at a time cannot undo such a crossing, since each half agrees with itself.
Here every head is compared with every tail, at each boundary between sub-slots.
"""

import torch
from torch import Tensor

from uura_torch.decoders.matching import best_match, match_probability
from uura_torch.decoders.scene import Snapshots
from uura_torch.decoders.tracking.beam_scoring import scorer_of
from uura_torch.decoders.tracking.channel import Prediction
from uura_torch.decoders.tracking.rows import select
from uura_torch.decoders.tracking.tracks import Sweep, Tracks
from uura_torch.layers.state import map_tensors

# In nats: what a new link must gain over the present one, and the least that any link scores.
_INERTIA = 1.0
_WORST = -40.0


def _scores(tracks: Tracks, position: int, prediction: Prediction, size: int) -> Tensor:
    """``[K, K]``: how well each class's prediction fits each class's measurement."""
    value, noise, trust = tracks.at(position)
    ratio = scorer_of(prediction, size).alone(Snapshots(tracks.indices[:, position], value, noise))
    return ratio.clamp(min=_WORST) * trust.float()


def relink(tracks: Tracks, swept: Sweep, rows: Tensor, size: int) -> tuple[Tracks, Tensor, bool]:
    """The tracks with the best links among ``rows``, their probability, and whether any changed.

    ``swept`` holds the predictions of the sweep that gave ``tracks``.
    """
    chosen, certainty = select(tracks, rows), torch.ones_like(tracks.evidence[:, 0])
    if len(rows) < 2:
        return tracks, certainty, False
    stay = torch.arange(len(rows), device=rows.device)
    sources = [stay]
    for position in range(1, tracks.indices.shape[1]):
        onward = _scores(chosen, position, select(swept.from_past[position], rows), size)
        back = _scores(chosen, position - 1, select(swept.from_future[position - 1], rows), size)
        # Both directions estimate the same likelihood ratio.
        links = (onward + back.T) / 2
        favoured = links + _INERTIA * torch.eye(len(rows), device=rows.device)
        tails = stay
        if (favoured.argmax(1) != stay).any():
            tails = best_match(favoured, 2 * _WORST)
        certainty[rows] *= match_probability(links, tails, 4 * _WORST)[sources[-1]]
        sources.append(tails[sources[-1]])
    if all(torch.equal(source, stay) for source in sources):
        return tracks, certainty, False
    origin = torch.arange(len(tracks.gain), device=rows.device)[:, None].repeat(1, len(sources))
    origin[rows] = rows[torch.stack(sources, 1)]
    columns = torch.arange(len(sources), device=rows.device)
    moved = {
        name: getattr(tracks, name)[origin, columns] for name in ("indices", "wanted", "evidence")
    }
    measurements = map_tensors(lambda field: field[origin, columns], tracks.measurements)
    return tracks._replace(**moved, measurements=measurements), certainty, True
