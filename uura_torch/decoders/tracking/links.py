"""Checking that no two classes have exchanged their users part of the way through the frame.

Deciding one sub-slot at a time cannot undo such a crossing, since each half agrees with itself.
Here every head is compared with every tail, at each boundary between sub-slots.
"""

from itertools import pairwise

import torch
from torch import Tensor

from uura_torch.decoders.matching import best_match, match_probability
from uura_torch.decoders.scene import Snapshots
from uura_torch.decoders.tracking.beam_scoring import scorer_of
from uura_torch.decoders.tracking.channel import Prediction
from uura_torch.decoders.tracking.rows import select
from uura_torch.decoders.tracking.tracks import Sweep, Tracks
from uura_torch.layers.state import map_tensors
from uura_torch.model.codebook import abs2

# In nats: what a new link must gain over the present one, and the least that any link scores.
_INERTIA = 1.0
_WORST = -40.0
_CHANCE = 0.01
# A logistic curve through the 100 wrong rows among 3,357 that would be rated above 0.99, on tuning
# drops of UMa at 120 km/h.
_MOST_RISK, _EVEN_RATIO, _RATIO_SCALE = 0.12, 1.15, 0.14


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


def lookalike_risk(tracks: Tracks) -> Tensor:
    """The chance of a crossing that a model of independent antennas cannot see, ``[K]``.

    Users from one direction resemble each other far more than that model allows. The risk grows as
    either end of a class's step resembles another class's as much as it does its own other end.
    """
    values = tracks.measurements.value[:, :, 0].to(torch.complex64)
    count, num_slots, num_antennas = values.shape
    worst = torch.zeros(count, device=values.device)
    if count > 1 and num_antennas > 1:
        units = (values / values.norm(dim=-1, keepdim=True).clamp(min=1e-30)).unbind(1)
        by_chance = 1 - (_CHANCE / (count * num_slots)) ** (1 / (num_antennas - 1))
        for before, after in pairwise(units):
            alike = abs2(after @ before.mH)
            own = alike.diagonal().clamp(min=1e-6)
            rival = torch.maximum(alike.fill_diagonal_(0).amax(0), alike.amax(1))
            worst = torch.maximum(worst, rival / own * (rival > by_chance))
    return _MOST_RISK * ((worst.double() - _EVEN_RATIO) / _RATIO_SCALE).sigmoid()
