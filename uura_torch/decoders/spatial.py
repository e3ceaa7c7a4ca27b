"""The paper's geometry on real M x M covariances, for fading that is correlated in space."""

from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.decoders.array_covariance import snapshot_covariance
from uura_torch.decoders.base import Decoder, Estimate, Report, SubSlot
from uura_torch.decoders.snapshots import Snapshots
from uura_torch.detectors.counting import FALSE_ALARMS, idle_quantile, strongest
from uura_torch.detectors.ml import quick_detection
from uura_torch.diagnostics.separation import doubt_notices
from uura_torch.maths.geometry import expm, logm, running_centre
from uura_torch.maths.inverse import log_determinant, whiten
from uura_torch.maths.matching import best_match, match_probability, take
from uura_torch.model.codebook import total_energy
from uura_torch.model.messages import ERASED
from uura_torch.support import limits
from uura_torch.support.checks import as_count

# A match is scored -D² / _SPREAD, and refused beyond D² = _MAX_DISTANCE·M from a new class.
_SPREAD = 4.0
_MAX_DISTANCE = 8.0
# Log-likelihood ratio that a class without a codeword needs to claim a share of another's.
_SHARE_FLOOR = 4.0


class _Detected(NamedTuple):
    """The S codewords found in one sub-slot, with Log of each one's covariance."""

    seen: Snapshots
    logs: Tensor


class _Match(NamedTuple):
    """Per class: its row among the detected codewords or -1, and whether it has that alone."""

    rows: Tensor
    alone: Tensor
    trust: Tensor


class SpatialState(NamedTuple):
    """The classes so far. ``matches`` has fields ``[K, l]``; centres are kept as logarithms."""

    log_centres: Tensor
    counts: Tensor
    indices: Tensor
    matches: _Match
    slots: tuple[_Detected, ...]


def _match(log_centres: Tensor, counts: Tensor, found: _Detected) -> _Match:
    """Match one-to-one by log-Euclidean distance, then look for collisions among the rest."""
    flat_centres, flat_logs = (torch.view_as_real(x).flatten(1) for x in (log_centres, found.logs))
    widening = 1 + 1 / counts.clamp(min=0.5)[:, None]
    scores = torch.cdist(flat_centres, flat_logs).square() / (-_SPREAD * widening)
    floor = -_MAX_DISTANCE * log_centres.shape[-1] / (2 * _SPREAD)
    rows = best_match(scores, floor)
    trust = match_probability(scores, rows, floor)
    alone = rows != ERASED
    hosts, guests = alone.nonzero()[:, 0], (~alone & (counts > 0)).nonzero()[:, 0]
    if len(hosts) and len(guests):
        covariances, values = expm(log_centres[hosts]), found.seen.values[rows[hosts]]
        before = _log_likelihood(covariances, values)
        for guest in guests.tolist():
            gain = _log_likelihood(covariances + expm(log_centres[guest]), values) - before
            if gain.max() > _SHARE_FLOOR:
                host = hosts[gain.argmax()]
                rows[guest], alone[host] = rows[host], False
                trust[guest] = torch.cat([gain, gain.new_zeros(1)]).softmax(0).max()
    return _Match(rows, alone, trust)


def _log_likelihood(covariances: Tensor, values: Tensor) -> Tensor:
    factor = torch.linalg.cholesky_ex(covariances).L.mH
    value = -log_determinant(factor) - total_energy(whiten(factor, values[..., None]))
    return value.nan_to_num(-1e300)


def _moved(
    log_centres: Tensor, counts: Tensor, points: Tensor, weight: Tensor
) -> tuple[Tensor, Tensor]:
    """The centres and counts after each class gains (weight 1) or loses (-1) a point."""
    total = counts + weight
    weight = weight * (total > 0)
    return running_centre(log_centres, counts[:, None, None], points, weight[:, None, None]), total


def _keep(state: SpatialState, keep: Tensor) -> SpatialState:
    matches = _Match(*(field[keep] for field in state.matches))
    return SpatialState(
        state.log_centres[keep], state.counts[keep], state.indices[keep], matches, state.slots
    )


class SpatialDecoder(Decoder[SpatialState]):
    """Stitch by each user's spatial covariance at a uniform linear array.

    ``tapers`` is the number of beamwidths over which angular spectra are smoothed. ``sweeps``
    is the number of final passes, which match each sub-slot to the centres of all the others.
    """

    def __init__(self, num_active: int | None, *, tapers: int = 5, sweeps: int = 2) -> None:
        super().__init__(num_active)
        self.tapers = as_count("tapers", tapers, 1)
        self.sweeps = as_count("sweeps", sweeps)

    def _detect(self, slot: SubSlot) -> tuple[_Detected, Report]:
        gamma = quick_detection(slot.y, slot.codebook, entry_deviations=2.0)
        seen = Snapshots.of(slot, gamma)
        ratio = seen.energy / seen.noise
        level = idle_quantile(slot.y.shape[-1], FALSE_ALARMS / slot.codebook.size)
        count = self.num_active
        listed = ratio > level if count is None else strongest(ratio - (1 + level) / 2, count)
        seen = Snapshots(*(field[listed] for field in seen))
        limits.check_bytes("the users' covariances", 16 * seen.values.numel() * slot.y.shape[-1])
        logs = logm(snapshot_covariance(seen.values, self.tapers))
        gains = (seen.energy - seen.noise).clamp(min=0) * slot.codeword_power(seen.indices)
        return _Detected(seen, logs), Report(
            torch.zeros_like(gamma).index_put((seen.indices,), gains)
        )

    def step(self, state: SpatialState | None, slot: SubSlot) -> tuple[SpatialState, Report]:
        found, report = self._detect(slot)
        if state is None:
            none = found.seen.noise.new_zeros(0, 0)
            matches = _Match(none.long(), none.bool(), none)
            state = SpatialState(found.logs[:0], none.flatten(), none.long(), matches, ())
        match = _match(state.log_centres, state.counts, found)
        points = take(found.logs, match.rows, 0)
        centres, counts = _moved(state.log_centres, state.counts, points, match.alone.double())

        # A codeword that no class took opens a new one, erased in the earlier sub-slots.
        rows = torch.arange(len(found.logs), device=counts.device)
        born = rows[~torch.isin(rows, match.rows)]
        ones = counts.new_ones(len(born))

        def grown(table: Tensor, column: Tensor, newborn: Tensor, fill: int) -> Tensor:
            table = torch.nn.functional.pad(table, (0, 0, 0, len(born)), value=fill)
            return torch.cat([table, torch.cat([column, newborn])[:, None]], dim=1)

        listed = found.seen.indices
        fields = zip(state.matches, match, (born, ones.bool(), ones), (ERASED, 0, 0), strict=True)
        state = SpatialState(
            torch.cat([centres, found.logs[born]]),
            torch.cat([counts, ones]),
            grown(state.indices, take(listed, match.rows, ERASED), listed[born], ERASED),
            _Match(*(grown(*field) for field in fields)),
            (*state.slots, found),
        )
        return _keep(state, (state.indices[:, -3:] != ERASED).any(1)), report

    def read(self, state: SpatialState) -> Estimate:
        hits = (state.indices != ERASED).sum(1)
        gains = torch.linalg.eigvalsh(state.log_centres).exp().mean(-1)
        order = gains.argsort(descending=True)
        order = order[hits[order].argsort(descending=True, stable=True)][: self.num_active]
        confidence = state.matches.trust.prod(1)[order]
        return Estimate(state.indices[order], gains[order], confidence, doubt_notices(confidence))

    def finish(self, state: SpatialState) -> Estimate:
        num_slots = len(state.slots)
        for _ in range(self.sweeps if num_slots > 1 else 0):
            # Indexing copies, so the tables below are ours to overwrite.
            state = _keep(state, 2 * (state.indices != ERASED).sum(1) >= num_slots)
            centres, counts, indices, matches, slots = state
            for position, found in reversed(list(enumerate(slots))):
                own = take(found.logs, matches.rows[:, position], 0)
                centres, counts = _moved(centres, counts, own, -matches.alone[:, position].double())
                match = _match(centres, counts, found)
                own = take(found.logs, match.rows, 0)
                centres, counts = _moved(centres, counts, own, match.alone.double())
                indices[:, position] = take(found.seen.indices, match.rows, ERASED)
                for table, column in zip(matches, match, strict=True):
                    table[:, position] = column
            state = state._replace(log_centres=centres, counts=counts)
        return self.read(state)
