"""The forward pass: predict, associate, update, then open and close classes."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from uura_torch.decoders.base import Decoder, Estimate, Report, SubSlot, append_column
from uura_torch.decoders.scene import Scene
from uura_torch.decoders.separation import doubt_notices
from uura_torch.decoders.tracking.association import Association, associate, explained_scene
from uura_torch.decoders.tracking.beam_scoring import scorer_of
from uura_torch.decoders.tracking.births import Births, give_birth, with_best
from uura_torch.decoders.tracking.channel import Belief, Motion, fitted_gain, uninformed, update
from uura_torch.decoders.tracking.confidence import lookalike_risk, tempered
from uura_torch.decoders.tracking.correlation import Steps, infer_motion
from uura_torch.decoders.tracking.directions import only_directions, rematch
from uura_torch.decoders.tracking.echoes import Aliases
from uura_torch.decoders.tracking.leakage import leaked_evidence
from uura_torch.decoders.tracking.models import FixedModel, LearnedModel
from uura_torch.decoders.tracking.reception import Detection, receive
from uura_torch.decoders.tracking.rows import join, select
from uura_torch.decoders.tracking.smoothing import Record, gather, smooth
from uura_torch.decoders.tracking.tracks import Tracks
from uura_torch.detectors.counting import idle_quantile
from uura_torch.detectors.mismatch import late_users
from uura_torch.errors import UuraWarning
from uura_torch.model.codebook import abs2
from uura_torch.model.messages import ERASED
from uura_torch.support.checks import as_count

# A false class costs only time, since later sub-slots expose it; a missed user costs a message.
_FIRST_FALSE_BIRTHS = 0.5
_LATER_FALSE_BIRTHS = 0.02
_SPARE_CLASSES = 0.1
# A class's track score is its evidence with a short memory. It is closed when that falls too low.
_BEST_TRACK_SCORE = 8.0
_WORST_TRACK_SCORE = -12.0
_MIN_TRUST = 0.3
SWEEPS = 60
_RECENT = 8
# One class in one sub-slot adds at most this many nats to either channel model's lead.
_MAX_LEAD = 10.0
# Beyond this, scoring every beam costs more than it can give.
_MAX_BEAMS = 1024
_CHEAP_SEARCH = 2**13
_CLEAR_SNR = 3.0
_SUDDEN_RISE = 5.0
_EVEN = 0.45
_HIDING = 5.0
_COHERENT = 0.8


class _Classes(NamedTuple):
    serial: Tensor
    indices: Tensor
    belief: Belief
    memory: Any
    steps: Steps
    gain: Tensor
    gain_weight: Tensor
    gain_sum: Tensor
    evidence: Tensor
    track_score: Tensor
    confidence: Tensor


class TrackingState(NamedTuple):
    """The open classes, and what the final pass needs from each sub-slot."""

    classes: _Classes
    motion: Motion
    records: tuple[Record, ...]
    num_born: int
    aliases: Aliases | None
    model: FixedModel
    lead: float = 0.0
    """By how many nats the learned model has predicted this frame better than the fixed one."""


def _newborn(
    births: Births, first_serial: int, position: int, shares: Tensor, model: FixedModel
) -> _Classes:
    indices, measurement, evidence = births
    gain = measurement.own_gain(shares)
    belief = update(uninformed(gain, measurement.value.shape[-1]), measurement, gain)
    return _Classes(
        torch.arange(len(indices), device=indices.device) + first_serial,
        torch.nn.functional.pad(indices[:, None], (position, 0), value=ERASED),
        belief,
        model.advance(model.start(measurement), measurement),
        Steps.none(gain),
        gain,
        *measurement.gain_terms(gain),
        evidence,
        evidence,
        torch.full_like(evidence, float(position == 0)),
    )


def _late_notices(tracks: Tracks) -> tuple[UuraWarning, ...]:
    """A warning for strong classes that are silent at first and then steady to the end."""
    value, noise, trust = tracks.measurements
    energy = (abs2(value).mean(-1) - noise)[:, :, 0] * (trust > _MIN_TRUST)
    heard = (energy > _CLEAR_SNR * noise[:, :, 0]) & (trust > 0.99)
    steady = heard.flip(1).cummin(1).values.flip(1)
    least = energy.masked_fill(~steady, math.inf).amin(1, keepdim=True)
    # A fade would pass through the levels in between.
    silent = energy < least / _SUDDEN_RISE
    even = least[:, 0] > _EVEN * energy.amax(1)
    late = (steady | silent).all(1) & even & ~steady[:, 0] & (steady.sum(1) >= 2)
    # One silent sub-slot can also be a collision with a much stronger user, and without coherence
    # a class can have lost its user.
    gain = tracks.gain.sum(-1)
    hidden = steady[:, 1] & (gain * _HIDING < gain.amax()) if len(gain) else late
    beyond_doubt = late & ~hidden & (tracks.motion.rho.abs() > _COHERENT)
    warranted = beyond_doubt.any() or late.sum() >= max(3, len(gain) / 10)
    return (late_users(int(late.sum())),) if warranted and value.shape[-1] >= 8 else ()


def _advantage(learned: Tensor, fixed: Tensor, trust: Tensor) -> float:
    return float(((learned - fixed).clamp(-_MAX_LEAD, _MAX_LEAD) * trust).sum())


class TrackingDecoder(Decoder[TrackingState]):
    """Stitch by each user's channel. ``tracking`` and ``learned`` differ in ``model`` alone.

    A learned model is followed while it predicts the frame better than the fixed one.
    """

    learns_noise = True

    def __init__(
        self,
        num_active: int | None,
        model: FixedModel,
        detection: Detection | None = None,
        sweeps: int = SWEEPS,
    ) -> None:
        super().__init__(num_active)
        self.model, self.detection, self.sweeps = model, detection, as_count("sweeps", sweeps)

    def step(self, state: TrackingState | None, slot: SubSlot) -> tuple[TrackingState, Report]:
        if state is None or len(state.classes.serial) == 0:
            return self._open(state, slot)
        state, scene, outcome = self._examine(state, slot)
        classes, position, model = state.classes, len(state.records), state.model
        measurement, shares = outcome.measurement, scene.view.basis.shares
        steps = classes.steps.add(classes.belief, measurement, classes.gain)

        level = idle_quantile(slot.y.shape[-1], _LATER_FALSE_BIRTHS / slot.codebook.size)
        unexplained = ~outcome.taken & (outcome.leftovers.ratio(shares) > level)
        births = give_birth(outcome.leftovers, unexplained, scene.view)
        newborn = _newborn(births, state.num_born, position, shares, model)
        motion = infer_motion(join(steps, newborn.steps))

        prediction = classes.belief.predict(
            select(motion, torch.arange(len(classes.gain))), classes.gain
        )
        weight, total = measurement.gain_terms(classes.gain)
        weight, total = classes.gain_weight + weight, classes.gain_sum + total
        classes = _Classes(
            classes.serial,
            append_column(
                classes.indices, outcome.indices.masked_fill(measurement.trust < _MIN_TRUST, ERASED)
            ),
            update(prediction, measurement, classes.gain),
            model.advance(classes.memory, measurement),
            steps,
            fitted_gain(weight, total, classes.gain, shares),
            weight,
            total,
            classes.evidence + outcome.evidence,
            (classes.track_score + outcome.evidence).clamp(max=_BEST_TRACK_SCORE),
            classes.confidence * measurement.trust,
        )
        classes = join(classes, newborn)
        indices = torch.cat([outcome.indices, births.indices])
        record = Record(scene, classes.serial, indices, join(measurement, births.measurement))
        alive = classes.track_score > _WORST_TRACK_SCORE
        state = TrackingState(
            select(classes, alive),
            select(motion, alive),
            (*state.records, record),
            state.num_born + len(births.indices),
            state.aliases and state.aliases.within(slot),
            model,
            state.lead,
        )
        return state, Report(
            scene.gamma(indices[indices != ERASED].unique()), None, scene.view.whitening
        )

    def _open(self, state: TrackingState | None, slot: SubSlot) -> tuple[TrackingState, Report]:
        """Detect a sub-slot with no class to steer by."""
        records, num_born = ((), 0) if state is None else (state.records, state.num_born)
        scene = receive(slot, records[-1].scene.view if records else None, None, self.detection)
        shares = scene.view.basis.shares
        model = self.model if slot.y.shape[-1] <= _MAX_BEAMS else FixedModel()
        aliases = (
            Aliases.of(slot) if state is None else state.aliases and state.aliases.within(slot)
        )
        seen = scene.snapshots(scene.support)
        births = give_birth(seen, self._first_choice(seen.ratio(shares), slot), scene.view)
        classes = _newborn(births, num_born, len(records), shares, model)
        record = Record(scene, classes.serial, births.indices, births.measurement)
        motion = infer_motion(classes.steps)
        state = TrackingState(
            classes, motion, (*records, record), num_born + len(births.indices), aliases, model
        )
        return state, Report(scene.gamma(births.indices), None, scene.view.whitening)

    def _first_choice(self, ratio: Tensor, slot: SubSlot) -> Tensor:
        level = idle_quantile(slot.y.shape[-1], _FIRST_FALSE_BIRTHS / slot.codebook.size)
        wanted = round((self.num_active or 0) * (1 + _SPARE_CLASSES))
        return with_best(ratio > level, ratio - (1 + level) / 2, wanted)

    def _examine(
        self, state: TrackingState, slot: SubSlot
    ) -> tuple[TrackingState, Scene, Association]:
        classes, motion, model, lead = state.classes, state.motion, state.model, state.lead
        last = state.records[-1].scene.view
        scene = receive(slot, last, classes.gain.sum(-1), self.detection)
        # In a large codebook, only the last and best look at the sub-slot is worth a search.
        search = slot.codebook.size <= _CHEAP_SEARCH
        first_step = not classes.steps.fit.any()
        if first_step:
            # Nothing is known of ρ yet: match on a guess that suits any ρ, and learn from that.
            guess = uninformed(classes.gain, slot.y.shape[-1])._replace(vector=classes.belief.mean)
            trial = associate(scene, guess, search).measurement
            motion = infer_motion(classes.steps.add(classes.belief, trial, classes.gain))
            motion = motion._replace(coherence=motion.coherence.clamp(max=0.99))
            if (model := model.suited_to(motion)) is not state.model:
                first = state.records[-1]
                seen = select(first.measurement, torch.searchsorted(first.serial, classes.serial))
                classes = classes._replace(memory=model.advance(model.start(seen), seen))
        fixed = classes.belief.predict(motion, classes.gain)
        learned = model.refine(fixed, classes.memory)
        prediction = learned if lead > 0 else fixed
        outcome = associate(scene, prediction, search)
        if first_step and learned is not fixed:
            # A model that matched wrongly would be judged on its own mistakes, so each matches.
            rival = associate(scene, learned, search)
            lead = _advantage(rival.evidence, outcome.evidence, outcome.evidence.new_ones(()))
            prediction, outcome = (learned, rival) if lead > 0 else (fixed, outcome)
        if not outcome.settled.all():
            scene = explained_scene(scene, prediction, outcome.indices, outcome.measurement.trust)
            outcome = associate(scene, prediction)
        if not first_step and learned is not fixed:
            value, noise, trust = outcome.measurement
            fits = [
                scorer_of(p, slot.codebook.size).log_density(value, noise) for p in (learned, fixed)
            ]
            lead += _advantage(fits[0], fits[1], trust)
        return state._replace(classes=classes, model=model, lead=lead), scene, outcome

    def _estimate(
        self,
        indices: Tensor,
        gains: Tensor,
        confidence: Tensor,
        evidence: Tensor,
        final: bool = False,
    ) -> Estimate:
        """Keep the likeliest classes: whole messages first, then by evidence."""
        confidence = confidence * (indices != ERASED).all(1)
        order = evidence.argsort(descending=True, stable=True)
        order = order[(indices[order] == ERASED).any(1).argsort(stable=True)]
        order = order[evidence[order] > 0] if self.num_active is None else order[: self.num_active]
        confidence = confidence[order]
        # A user who is known to be there, and has no class, is a message that is surely lost.
        everyone = torch.nn.functional.pad(
            confidence, (0, max((self.num_active or 0) - len(order), 0))
        )
        notices = doubt_notices(everyone if final else confidence)
        return Estimate(indices[order], gains[order].sum(-1), confidence, notices)

    def read(self, state: TrackingState) -> Estimate:
        classes = state.classes
        if state.aliases is not None:
            leaders = state.aliases.leaders(classes.indices[:, -_RECENT:], classes.evidence)
            classes = select(classes, leaders.unique())
        confidence = classes.confidence * classes.evidence.sigmoid()
        return self._estimate(classes.indices, classes.gain, confidence, classes.evidence)

    def finish(self, state: TrackingState) -> Estimate:
        if self.sweeps == 0 or len(state.records) == 1:
            return self.read(state)
        classes = state.classes
        tracks = gather(state.records, classes.serial, classes.gain, state.motion)
        model = state.model.suited_to(state.motion) if state.lead > 0 else FixedModel()
        scenes = [record.scene for record in state.records]
        return self.final_pass(tracks, scenes, model, state.aliases)

    def final_pass(
        self,
        tracks: Tracks,
        scenes: list[Scene],
        model: FixedModel,
        aliases: Aliases | None,
        search: bool = True,
    ) -> Estimate:
        """The messages after smoothing ``tracks``; ``search`` also looks for further users."""
        tracks, certainty, twins = smooth(
            tracks, scenes, model, aliases, self.num_active, self.sweeps, search
        )
        if aliases is not None and len(tracks.gain):
            tracks, certainty = aliases.merge(tracks, certainty, scenes)
        real = tracks.evidence.sum(1) > 0
        users = select(tracks, real)
        if rematched := only_directions(users, model):
            rematch(users, scenes, model)
            tracks = join(users, select(tracks, ~real))
            certainty = torch.cat([torch.ones_like(certainty[real]), certainty[~real]])
        trust = tracks.measurements.trust
        evidence, learned = tracks.evidence.sum(1), isinstance(model, LearnedModel)
        if learned:
            evidence = evidence - leaked_evidence(tracks, scenes)
        confidence = certainty * trust.prod(1) * evidence.sigmoid()
        # Listing a message lowers P_md + P_fa only if it is more likely right than wrong.
        doubtful = (trust == trust.amin(1, True)) & (confidence < 0.5)[:, None]
        indices = tracks.indices.masked_fill(doubtful | (trust < _MIN_TRUST), ERASED)
        if not learned:
            confidence = confidence * (1 - lookalike_risk(tracks))
        elif not rematched:  # Those scores allow for correlated beams already.
            confidence = tempered(confidence, evidence > 0)
        estimate = self._estimate(indices, tracks.gain, confidence, evidence, final=True)
        return estimate._replace(notices=_late_notices(tracks) + estimate.notices + twins)


def tracking_decoder(num_active: int | None, *, sweeps: int = SWEEPS) -> TrackingDecoder:
    """The tracker with the fixed model. ``sweeps`` limits the final pass; 0 turns it off."""
    return TrackingDecoder(num_active, FixedModel(), None, sweeps)
