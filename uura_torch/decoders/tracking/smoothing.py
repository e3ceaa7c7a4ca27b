"""The final pass: decide each sub-slot again, with the channels as all other sub-slots show them.

Sweeps run backwards and forwards in turn. They trace late-born classes back, resolve collisions
in the first sub-slot, and repair decisions made while the channel estimates were still poor.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.codebook import abs2
from uura_torch.decoders.matching import take
from uura_torch.decoders.scene import Scene
from uura_torch.decoders.tracking.association import Association, associate, explained_scene
from uura_torch.decoders.tracking.births import Births, give_birth, with_best
from uura_torch.decoders.tracking.channel import (
    Belief,
    Measurement,
    Motion,
    Prediction,
    uninformed,
    update,
)
from uura_torch.decoders.tracking.correlation import Steps, infer_motion
from uura_torch.decoders.tracking.rows import join, select
from uura_torch.detectors.counting import idle_quantile
from uura_torch.messages import ERASED

_FALSE_BIRTHS = 0.1
# A leftover below this share of its codeword's energy is likelier a poor prediction than a user.
_MIN_HIDDEN_SHARE = 0.2
_MAX_TRIES = 2


class Record(NamedTuple):
    """What the forward pass saw in one sub-slot, for the classes in ``serial`` (ascending)."""

    scene: Scene
    serial: Tensor
    indices: Tensor
    measurement: Measurement


class Tracks(NamedTuple):
    """All classes over all sub-slots: ``[K, L]``, but ``gain`` and ``motion`` are ``[K]``."""

    indices: Tensor
    wanted: Tensor
    evidence: Tensor
    measurements: Measurement
    gain: Tensor
    motion: Motion

    def at(self, position: int) -> Measurement:
        """The measurements of one sub-slot."""
        return Measurement(*(field[:, position] for field in self.measurements))

    def write(self, position: int, indices: Tensor, measurement: Measurement) -> None:
        """Replace the codewords and measurements of one sub-slot."""
        self.indices[:, position] = indices
        for field, column in zip(self.measurements, measurement, strict=True):
            field[:, position] = column


def _blank(gain: Tensor, motion: Motion, num_slots: int, num_antennas: int) -> Tracks:
    zeros = gain.new_zeros(len(gain), num_slots)
    indices = torch.full_like(zeros, ERASED, dtype=torch.int64)
    values = zeros.new_zeros(*zeros.shape, num_antennas, dtype=torch.complex128)
    return Tracks(
        indices, indices.clone(), zeros, Measurement(values, zeros + 1, zeros.clone()), gain, motion
    )


def _gather(records: tuple[Record, ...], serial: Tensor, gain: Tensor, motion: Motion) -> Tracks:
    tracks = _blank(gain, motion, len(records), records[0].scene.slot.y.shape[-1])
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


def _filter(
    tracks: Tracks, order: list[int], motion: Motion
) -> tuple[dict[int, Prediction], Steps]:
    """Predict each sub-slot from those before it in ``order``, and count the steps between them."""
    prediction = uninformed(tracks.gain, tracks.measurements.value.shape[-1])
    predictions, steps = {}, Steps.none(tracks.gain)
    belief: Belief | None = None
    for position in order:
        predictions[position], measurement = prediction, tracks.at(position)
        if belief is not None:
            steps = steps.add(belief, measurement, tracks.gain)
        belief = update(prediction, measurement, tracks.gain)
        prediction = belief.predict(motion, tracks.gain)
    return predictions, steps


def _sweep(
    tracks: Tracks, scenes: list[Scene], backwards: bool
) -> tuple[Tracks, list[Association]]:
    """Decide every sub-slot again. ``tracks`` and ``scenes`` are updated in place."""
    order = sorted(range(len(scenes)), reverse=backwards)
    opposite = tracks.motion if backwards else tracks.motion.reversed()
    ahead, steps = _filter(tracks, order[::-1], opposite)
    motion = infer_motion(steps).reversed()
    behind = uninformed(tracks.gain, tracks.measurements.value.shape[-1])
    outcomes = {}
    for position in order:
        prediction = behind.fuse(ahead[position], tracks.gain)._replace(coherence=motion.coherence)
        outcome = associate(scenes[position], prediction)
        if (outcome.indices != tracks.indices[:, position]).any():
            scenes[position] = explained_scene(scenes[position], prediction, outcome)
            outcome = associate(scenes[position], prediction)
        outcomes[position] = outcome
        tracks.write(position, outcome.indices, outcome.measurement)
        tracks.wanted[:, position], tracks.evidence[:, position] = outcome.wanted, outcome.evidence
        behind = update(behind, outcome.measurement, tracks.gain).predict(motion, tracks.gain)
    weight, total = (term.sum(1) for term in tracks.measurements.gain_terms(tracks.gain[:, None]))
    gain = (total + 1e-6 * tracks.gain) / (weight + 1e-6)
    tracks = tracks._replace(gain=gain, motion=motion.reversed() if backwards else motion)
    return tracks, [outcomes[position] for position in sorted(outcomes)]


def _survivors(tracks: Tracks) -> Tensor:
    """Drop classes that the evidence is against, and the weaker of two that follow one user."""
    total = tracks.evidence.sum(1)
    agreements = torch.zeros(len(total), len(total), dtype=torch.int64, device=total.device)
    for wanted in tracks.wanted.T:
        agreements += (wanted[:, None] == wanted) & (wanted != ERASED)
    rank = total.argsort(stable=True).argsort()
    duplicate = (agreements >= max(2, tracks.wanted.shape[1] / 2)) & (rank[:, None] < rank)
    return (total > 0) & ~duplicate.any(1)


def _hidden_users(scene: Scene, outcome: Association, tries: Tensor, shortfall: int) -> Births:
    """Births from what the classes leave over, on their own codewords too."""
    leftovers, size = outcome.leftovers, scene.slot.codebook.size
    num_antennas = leftovers.values.shape[-1]
    free = idle_quantile(num_antennas, _FALSE_BIRTHS / size)
    shared = idle_quantile(num_antennas, _FALSE_BIRTHS / max(int(outcome.taken.sum()), 1))
    excess = (leftovers.ratio() - 1) / torch.where(outcome.taken, shared - 1, free - 1).clamp(
        min=1e-6
    )
    whole = abs2(scene.snapshots(leftovers.indices).values).sum(-1)
    excess *= abs2(leftovers.values).sum(-1) > _MIN_HIDDEN_SHARE * whole
    excess *= tries[leftovers.indices] < _MAX_TRIES
    births = give_birth(leftovers, with_best(excess > 1, excess, 2 * shortfall), size)
    tries[births.indices] += 1
    return births


def _with_births(tracks: Tracks, births: Births, position: int) -> Tracks:
    gain = births.measurement.own_gain()
    # Until it has taken steps of its own, a newborn moves like the median class.
    typical = abs2(tracks.motion.rho).argsort()[len(tracks.gain) // 2].expand(len(gain))
    newborn = _blank(gain, select(tracks.motion, typical), *tracks.measurements.value.shape[1:])
    newborn.write(position, births.indices, births.measurement)
    return join(tracks, newborn)


def smooth(
    records: tuple[Record, ...],
    serial: Tensor,
    gain: Tensor,
    motion: Motion,
    num_active: int | None,
    max_sweeps: int,
) -> Tracks:
    """Sweep until nothing changes, at most ``max_sweeps`` times."""
    tracks = _gather(records, serial, gain, motion)
    scenes = [record.scene for record in records]
    tries = torch.zeros(scenes[0].slot.codebook.size, dtype=torch.int8, device=gain.device)
    for count in range(max_sweeps):
        backwards = count % 2 == 0
        before = tracks.indices.clone()
        tracks, outcomes = _sweep(tracks, scenes, backwards)
        alive = _survivors(tracks)
        changed = (tracks.indices != before) & (tracks.measurements.trust > 0.5)
        settled = all(outcome.settled[alive].all() for outcome in outcomes)
        stable = settled or bool(alive.all() and not changed.any())
        tracks = select(tracks, alive)
        if len(tracks.gain) == 0:
            break
        if backwards and count + 2 < max_sweeps:
            shortfall = (num_active or 0) - len(tracks.gain)
            births = _hidden_users(scenes[0], outcomes[0], tries, shortfall)
            if len(births.indices):
                tracks, stable = _with_births(tracks, births, 0), False
        if stable and backwards:
            break
    return tracks
