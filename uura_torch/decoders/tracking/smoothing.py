"""The final pass: decide the whole frame again, drop false classes and find missed users.

Sweeps run backwards and forwards in turn. Each cancels the classes as the other sub-slots show
them, which is expectation propagation towards the joint estimate of all channels. They trace
late classes back, resolve collisions and repair decisions made while the channels were unclear.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.decoders.matching import take
from uura_torch.decoders.scene import Scene
from uura_torch.decoders.tracking.association import Association, associate, explained_scene
from uura_torch.decoders.tracking.channel import Measurement, Motion, Prediction
from uura_torch.decoders.tracking.copies import (
    agreements,
    originals,
    parasites,
    same_user,
    twin_notices,
)
from uura_torch.decoders.tracking.echoes import Aliases
from uura_torch.decoders.tracking.links import relink
from uura_torch.decoders.tracking.models import FixedModel
from uura_torch.decoders.tracking.pursuit import pursue
from uura_torch.decoders.tracking.rows import join, select
from uura_torch.decoders.tracking.tracks import Sweep, Tracks, sweep
from uura_torch.errors import UuraWarning
from uura_torch.model.messages import ERASED
from uura_torch.support.progress import report_status

# Evidence over the whole frame below which a class is closed.
_LEAST_EVIDENCE = -10.0
_CERTAIN = 10.0
_UPHEAVAL = 0.1
_HOST_SNR = 3.0
_ENOUGH_FOUND = 0.1
# Progress is the users' evidence up to certainty, plus the sub-blocks that they trust. The pass
# ends after this many sweeps that each add less than this.
_PATIENCE, _LEAST_PROGRESS = 3, 2.5


class Record(NamedTuple):
    """What the forward pass saw in one sub-slot, for the classes in ``serial`` (ascending)."""

    scene: Scene
    serial: Tensor
    indices: Tensor
    measurement: Measurement


class _Copies(NamedTuple):
    """Classes that were refused for following a known user; both are ``[N, L]``."""

    indices: Tensor
    evidence: Tensor


def gather(records: tuple[Record, ...], serial: Tensor, gain: Tensor, motion: Motion) -> Tracks:
    """The tracks of the classes in ``serial``, as the forward pass left them."""
    tracks = Tracks.blank(gain, motion, len(records), records[0].scene.view.slot.y.shape[-1])
    for position, record in enumerate(records):
        rows = torch.searchsorted(record.serial, serial).masked_fill(
            ~torch.isin(serial, record.serial), -1
        )
        fields = (
            take(field, rows, fill)
            for field, fill in zip(record.measurement, (0, 1, 0), strict=True)
        )
        tracks.write(position, take(record.indices, rows, ERASED), Measurement(*fields))
    return tracks


def _decide_again(
    tracks: Tracks, scenes: list[Scene], model: FixedModel, backwards: bool
) -> tuple[Sweep, list[Association]]:
    """One sweep. ``tracks`` and ``scenes`` are updated in place."""
    outcomes = {}

    def decide(position: int, prediction: Prediction) -> None:
        held = tracks.indices[:, position], tracks.measurements.trust[:, position]
        scenes[position] = explained_scene(scenes[position], prediction, *held, final=True)
        outcomes[position] = outcome = associate(scenes[position], prediction)
        tracks.write(position, outcome.indices, outcome.measurement)
        tracks.wanted[:, position], tracks.evidence[:, position] = outcome.wanted, outcome.evidence

    swept = sweep(tracks, backwards, decide, scenes[0].view.slot.codebook.size, model)
    return swept, [outcomes[position] for position in sorted(outcomes)]


def _can_host(tracks: Tracks) -> Tensor:
    """Which classes are so far above the noise that their prediction errors could feed another.

    Weak classes share codewords for a different reason: while most users are still to be found,
    they all favour those that stand out.
    """
    return tracks.gain[:, 0] > _HOST_SNR * tracks.measurements.noise[:, :, 0].median(1).values


def _sift(
    found: Tracks, tracks: Tracks, tried: Tensor, aliases: Aliases | None, sizes: list[int]
) -> tuple[Tracks, _Copies]:
    """The candidates that are new and have not failed before, and those that copy a known user."""
    known = same_user(found.indices, tracks.indices).any(1)
    copies = _Copies(found.indices[known], found.evidence[known])
    known |= parasites(found.indices, tracks.indices[_can_host(tracks)], sizes)
    known |= (agreements(found.indices, tried) >= tried.shape[1] - 1).any(1)
    if aliases is not None:
        known |= aliases.parallel(found.indices, tracks.indices).any(1)
    return select(found, ~known), copies


def _missed_users(
    scenes: list[Scene],
    outcomes: list[Association],
    users: Tracks,
    num_active: int | None,
    sift: Callable[[Tracks], tuple[Tracks, _Copies]],
) -> tuple[Tracks, list[_Copies]]:
    """A shallow search, and a deep one only if that finds little."""
    shortfall, copies = (num_active or 0) - len(users.gain), []
    for deep in (False, True):
        found, exhaustive = pursue(scenes, outcomes, users, shortfall, deep)
        found, refused = sift(found)
        copies.append(refused)
        if exhaustive or (found.evidence.sum(1) > 0).sum() > max(_ENOUGH_FOUND * shortfall, 0):
            break
    return found, copies


def smooth(
    tracks: Tracks,
    scenes: list[Scene],
    model: FixedModel,
    aliases: Aliases | None,
    num_active: int | None,
    max_sweeps: int,
    search: bool,
) -> tuple[Tracks, Tensor, tuple[UuraWarning, ...]]:
    """Sweep until nothing changes, at most ``max_sweeps`` times; ``scenes`` is updated in place.

    Returns the tracks, the probability that each follows one user throughout, and any warning.
    """
    slot, basis, _ = scenes[0].view
    sizes = [scene.view.slot.codebook.size for scene in scenes]
    tried, num_established = tracks.indices[:0], len(tracks.gain)
    best, stalled, searching = -math.inf, 0, True
    copies: list[_Copies] = []
    for count in range(max_sweeps):
        before = tracks.indices.clone()
        swept, outcomes = _decide_again(tracks, scenes, model, backwards=count % 2 == 0)
        tracks = swept.tracks
        total, trusted = tracks.evidence.sum(1), tracks.measurements.trust > 0.5
        original = originals(tracks.wanted, total)
        copies.append(_Copies(tracks.wanted[~original], tracks.evidence[~original]))
        alive = (total > _LEAST_EVIDENCE) & original
        # A user who hosts several parasites would look like one of them.
        strong = alive & _can_host(tracks)
        free = ~parasites(tracks.indices, tracks.indices[strong], sizes)
        alive &= free | ~parasites(tracks.indices, tracks.indices[strong & free], sizes)
        credible = alive & (total > 0)
        unsettled = credible & ~torch.stack([outcome.settled for outcome in outcomes]).all(0)
        changed = ((tracks.indices != before) & trusted).any(1)
        # A class that closes frees codewords, which an unsettled class may want.
        freed = (~alive & trusted.any(1))[:num_established].any()
        tracks, certainty, relinked = relink(
            tracks, swept, alive.nonzero()[:, 0], slot.codebook.size
        )
        stable = not relinked and not (unsettled & (changed | freed)).any()

        found_users = int((alive & (total > _CERTAIN) & trusted.all(1)).sum())
        progress = float(total[credible].clamp(max=_CERTAIN).sum()) + int(trusted[credible].sum())
        # Closing many false classes also changes the picture.
        upheaval = int((~alive[:num_established]).sum()) > _UPHEAVAL * max(num_established, 20)
        stalled = 0 if progress > best + _LEAST_PROGRESS or upheaval else stalled + 1
        best, tried = (progress, tried[:0]) if upheaval else (max(best, progress), tried)
        report_status(f"final pass, sweep {count + 1}: {int(credible.sum())} users")
        complete = not search or (num_active is not None and found_users >= num_active)
        searching = not complete and (count == 0 or (stalled == 0 and stable) or searching)
        tracks = tracks.refitted(basis.shares)
        tracks, users = select(tracks, alive), select(tracks, credible)
        num_established = len(tracks.gain)
        if stalled >= _PATIENCE or count + 1 == max_sweeps:
            break
        if searching:
            sift = partial(_sift, tracks=tracks, tried=tried, aliases=aliases, sizes=sizes)
            found, refused = _missed_users(scenes, outcomes, users, num_active, sift)
            copies += refused
            tracks, tried = join(tracks, found), torch.cat([tried, found.indices])
            searching = len(found.gain) > 0
        if stable and not searching:
            break
    indices, evidence = map(torch.cat, zip(*copies, strict=True))
    return tracks, certainty[alive], twin_notices(indices, evidence, tracks.indices)
