"""Finding the users that no class follows, from any sub-slot.

What the classes leave over in each sub-slot gives a shortlist of codewords. The strongest are
seeds. Each seed is extended through the other shortlists along its own channel, and kept if the
whole frame speaks for it.
"""

import math
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from uura_torch.decoders.matching import row_argmax
from uura_torch.decoders.scene import Scene, Snapshots
from uura_torch.decoders.tracking.association import WORST_EVIDENCE, Association, as_seen
from uura_torch.decoders.tracking.channel import Measurement, Motion, Prediction
from uura_torch.decoders.tracking.copies import originals
from uura_torch.decoders.tracking.correlation import typical_motion
from uura_torch.decoders.tracking.models import FixedModel
from uura_torch.decoders.tracking.rows import join, select
from uura_torch.decoders.tracking.scoring import Scorer
from uura_torch.decoders.tracking.tracks import Tracks, sweep
from uura_torch.detectors.counting import idle_quantile
from uura_torch.model.codebook import abs2

# Each sub-slot admits as many idle codewords as outshine a weak user, within these bounds.
_SEEDS = (0.02, 200)
_SHORTLIST = (40, 4096)
# A leftover below this share of its codeword's energy is likelier a poor prediction than a user.
_MIN_HIDDEN_SHARE = 0.2
# Evidence that a candidate needs after each pass. The shortlists lack some of its codewords, and
# it is not yet cancelled from the others, so it gets the benefit of the doubt.
_LEAST_EVIDENCE = (-math.inf, -22.0, -12.0)
_TRUSTED = 0.9
_SHALLOW = (15, 768)
_BLIND_DEPTHS = (10, 400)
_WEAK_QUANTILE = 0.1
_ENTRIES = 2**21


class _Shortlist(NamedTuple):
    """The most energetic leftovers of one sub-slot."""

    seen: Snapshots
    filters: Tensor
    """The snapshots over their noise's standard deviation, complex ``[S, R·M]``."""
    energy: Tensor
    """``[S, R]``, over the noise."""
    noise: Tensor
    """The typical noise of each mode, ``[R]``."""


def _unexplained(outcome: Association) -> Snapshots:
    """The examined codewords less the classes that are sure of them, if much is left."""
    seen, leftovers = outcome.seen, outcome.leftovers
    held = torch.isin(seen.indices, outcome.indices[outcome.measurement.trust > _TRUSTED])
    left, whole = (abs2(x.values).sum((-2, -1)) for x in (leftovers, seen))
    shared = held & (left > _MIN_HIDDEN_SHARE * whole)
    return join(select(seen, ~held), select(leftovers, shared))


def _extended(seen: Snapshots, scene: Scene, outcome: Association, count: int) -> Snapshots:
    """``seen``, and those of the ``count`` most outstanding codewords that were not examined."""
    further = scene.outstanding(count)
    further = further[~torch.isin(further, outcome.leftovers.indices)]
    return join(seen, scene.snapshots(further)) if len(further) else seen


def _shortlist(seen: Snapshots) -> _Shortlist:
    white = seen.values.to(torch.complex64) * seen.noise.rsqrt().float()[..., None]
    noise = seen.noise.median(0).values if len(seen.noise) else seen.noise.sum(0)
    return _Shortlist(seen, white.flatten(1), abs2(white).sum(-1), noise)


def _best_fit(shortlist: _Shortlist, prediction: Prediction) -> Tensor:
    """The likeliest row of the shortlist for each candidate, with all noise taken as typical."""
    total = prediction.variance + shortlist.noise
    weights = prediction.vector * (2 * shortlist.noise.sqrt() / total)[..., None]
    weights = weights.flatten(1).to(torch.complex64)
    by_energy = (prediction.variance / total).float()
    coherent = float(prediction.coherence.min()) > 0.95
    best = []
    for rows in torch.arange(len(weights)).split(max(1, _ENTRIES // len(shortlist.energy))):
        if coherent:
            pairs = (torch.view_as_real(x).flatten(1) for x in (weights[rows], shortlist.filters))
            scores = next(pairs) @ next(pairs).T
        else:
            scores = abs2(weights[rows].conj() @ shortlist.filters.mT).sqrt_()
        best.append(row_argmax(scores.addmm_(by_energy[rows], shortlist.energy.T)))
    return torch.cat(best)


def _outshining(snr: float, num_antennas: int, size: int, deviations: float) -> float:
    """How many idle codewords have more energy than a user who is ``deviations`` out of luck."""
    level = (1 + snr) * math.exp(-deviations / math.sqrt(num_antennas))
    return size * float(special.gammaincc(num_antennas, num_antennas * level))


def _depths(noise: float, users: Tracks, shortfall: int, size: int) -> tuple[float, int]:
    """How many idle codewords of a sub-slot to admit as seeds, and to its shortlist."""
    if len(users.gain) == 0:
        return (_SEEDS[1], _SHORTLIST[1]) if shortfall > 0 else _BLIND_DEPTHS
    snr = float(users.gain[:, 0].quantile(_WEAK_QUANTILE)) / noise
    count = users.measurements.value.shape[-1]
    seeds, shortlist = (
        min(max(_outshining(snr, count, size, deviations), low), high)
        for deviations, (low, high) in ((1.0, _SEEDS), (3.0, _SHORTLIST))
    )
    return max(seeds, min(2 * shortfall, _SEEDS[1])), round(shortlist)


def _seeds(
    seen: Snapshots, shares: Tensor, motion: Motion, position: int, num_slots: int
) -> Tracks:
    measurement = Measurement(seen.values, seen.noise, torch.ones_like(seen.noise[:, 0]))
    moving = select(motion, torch.zeros_like(seen.indices))
    tracks = Tracks.blank(measurement.own_gain(shares), moving, num_slots, seen.values.shape[-1])
    tracks.write(position, seen.indices, measurement)
    return tracks


def pursue(
    scenes: list[Scene], outcomes: list[Association], users: Tracks, shortfall: int, deep: bool
) -> tuple[Tracks, bool]:
    """Candidates for new classes. The ``users`` found so far say what to look for.

    Also returns whether a ``deep`` search would look no further than this one did.
    """
    slot, basis, _ = scenes[0].view
    num_antennas, motion = slot.y.shape[-1], typical_motion(users.motion)
    leftovers, widths, seeds, exhaustive = [], [], [], True
    for position, (scene, outcome) in enumerate(zip(scenes, outcomes, strict=True)):
        size = scene.view.slot.codebook.size
        depth, width = _depths(
            float(outcome.leftovers.noise[:, 0].median()), users, shortfall, size
        )
        if not deep and (depth > _SHALLOW[0] or width > _SHALLOW[1]):
            depth, width, exhaustive = min(depth, _SHALLOW[0]), min(width, _SHALLOW[1]), False
        leftovers.append(_unexplained(outcome))
        widths.append(width)
        seen = _extended(leftovers[-1], scene, outcome, round(2 * depth))
        clear = seen.ratio(basis.shares) > idle_quantile(num_antennas, depth / size)
        seeds.append(_seeds(select(seen, clear), basis.shares, motion, position, len(scenes)))
    tracks = join(*seeds)
    if len(tracks.gain) == 0:
        return tracks, exhaustive
    shortlists = [
        _shortlist(_extended(*arguments))
        for arguments in zip(leftovers, scenes, outcomes, widths, strict=True)
    ]

    def decide(position: int, prediction: Prediction) -> None:
        shortlist, scene = shortlists[position], scenes[position]
        # The first pass only reaches the sub-slots after each seed.
        known = tracks.measurements.trust
        rows = (known[:, :position] if first else known).any(1).nonzero()[:, 0]
        if not first:
            rows = rows[known[rows].sum(1) > known[rows, position]]
        if len(rows) == 0 or len(shortlist.energy) == 0:
            return
        size = scene.view.slot.codebook.size
        prediction = select(as_seen(prediction, scene), rows)
        indices, value, noise = select(shortlist.seen, _best_fit(shortlist, prediction))
        scorer = Scorer.of(prediction, size)
        colour = scene.noise_along(scorer.direction) - 1
        odds = scorer.own(value, noise, colour * noise).double() - math.log(size)
        tracks.indices[rows, position] = indices
        tracks.evidence[rows, position] = odds.clamp(min=WORST_EVIDENCE)
        trust = 0.2 + 0.8 * (odds + 2).sigmoid()
        for field, column in zip(tracks.measurements, (value, noise, trust), strict=True):
            field[rows, position] = column

    for count, least in enumerate(_LEAST_EVIDENCE):
        if len(tracks.gain) == 0:
            break
        first = count == 0
        swept = sweep(tracks, count % 2 == 1, decide, slot.codebook.size, FixedModel(), False)
        tracks = swept.tracks.refitted(basis.shares)
        total = tracks.evidence.sum(1)
        tracks = select(tracks, total > least)
        if not first:
            tracks = select(tracks, originals(tracks.indices, total[total > least]))
    return tracks, exhaustive
