"""From a loud place to a frame: its first sample, its length, and its users' carrier offset."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.frontend.evidence import Excerpt
from uura_torch.model.waveform import Ofdm

SURE = 30.0
"""The nats that make a frame. Trying all starts and offsets on noise gains about 10."""
_WORTH_FOLLOWING = 8.0
_BIAS, _CLIP = 3.0, 20.0
"""A sub-slot counts for a frame from the first of these nats on, and by at most the second."""
_MOST_OFFSET = 0.54
"""In subcarriers. Beyond this, the symbols turn as they do under a smaller offset."""
_MOST_STEADY = 16
_MOST_SLOTS = 8
_RIVAL, _TIE = 0.3, 0.95
"""Another offset with the first share of the evidence is followed up; with the second it ties."""


class Effort(NamedTuple):
    """How hard a probe tries."""

    sub_slots: int
    fineness: int
    """The hypotheses on each step in time and in frequency."""
    reach: float
    """Of the offset, in subcarriers."""


THOROUGH = Effort(1, 1, 0.28), Effort(2, 2, _MOST_OFFSET)
"""Most frames show at the first, which costs a sixteenth of the second."""
QUICK = (Effort(1, 2, _MOST_OFFSET),)


class Alignment(NamedTuple):
    """Where a frame lies."""

    start: int
    """Where its users arrive, on average."""
    num_slots: int
    offset: float
    """In subcarriers."""
    evidence: float = 0.0
    ambiguous: bool = False
    """Another offset fits as well."""
    turns_only: bool = False
    """The symbols turn as under the offset, but the subcarriers have not moved."""


def _steps(reach: float, step: float) -> Tensor:
    return torch.arange(-int(reach / step), int(reach / step) + 1).double() * step


def time_step(ofdm: Ofdm) -> float:
    """The delay that makes a codeword orthogonal to itself."""
    return ofdm.fft_size / ofdm.grid.num_subcarriers


def offset_step(ofdm: Ofdm) -> float:
    """The offset that does, in subcarriers."""
    return min(ofdm.fft_size / ofdm.num_samples(1), 0.25)


def holds_codewords(excerpt: Excerpt, offset: float) -> bool:
    """Whether users at this ``offset`` begin a frame within a prefix of the first sample."""
    prefix = max(excerpt.ofdm.prefix)
    delays = torch.linspace(0, prefix, math.ceil(2 * prefix / time_step(excerpt.ofdm)) + 1).long()
    slots = torch.arange(excerpt.num_slots)
    excerpt = replace(excerpt, ignored=frozenset(excerpt.steady(0, excerpt.num_slots, offset)))
    found = excerpt.evidence(delays[:, None], slots, torch.tensor([offset]).double())
    return bool(found.nansum(1).max() > SURE)


@dataclass(frozen=True)
class Aligner:
    """Tries starts and offsets on an excerpt."""

    excerpt: Excerpt
    length_known: bool
    """If not, a frame lasts as long as its codewords do."""
    offset: float | None
    """The offset, if it is known."""
    taken: Sequence[tuple[int, int]]
    """The first and last samples of other frames."""

    def _offsets(self, reach: float, step: float) -> Tensor:
        return _steps(reach, step) if self.offset is None else torch.tensor([self.offset]).double()

    def probe(
        self, place: int, count: int, fineness: int, reach: float
    ) -> tuple[int, float, float]:
        """The best first body and offset for ``count`` sub-slots near ``place``, and their nats."""
        excerpt, bodies = self.excerpt, self.excerpt.bodies
        count, length = min(count, len(bodies)), excerpt.ofdm.num_samples(1)
        # With a list of prefixes, or codebooks of their own, sub-slots differ among themselves.
        kinds = {
            (
                *(bodies[n : n + count] - bodies[n, 0]).flatten().tolist(),
                n * (not excerpt.codebooks.shared),
            ): n
            for n in range(len(bodies) - count + 1)
        }
        firsts = torch.tensor(list(kinds.values()))
        step = max(time_step(self.excerpt.ofdm) / fineness, 1)
        period = int(bodies[1, 0] - bodies[0, 0]) if len(bodies) > 1 else 2 * length
        places = place + _steps(min(period / 2, length) + step, step).round().long()
        offsets = self._offsets(reach, offset_step(self.excerpt.ofdm) / fineness)
        starts, slots = places[:, None] - bodies[firsts, 0], firsts[:, None] + torch.arange(count)
        found = excerpt.evidence(starts[..., None], slots, offsets).nan_to_num(0).sum(2).amax(1)
        best = divmod(int(found.argmax()), len(offsets))
        return int(places[best[0]]), float(offsets[best[1]]), float(found.max())

    def _votes(self, starts: Tensor, slots: Tensor, offset: float) -> Tensor:
        """What each sub-slot says for the frame at each start. One off the ends says nothing."""
        bodies = self.excerpt.bodies
        found = self.excerpt.evidence(starts, slots, torch.tensor([offset]).double())[..., 0]
        votes = (found - _BIAS).clamp(-_BIAS, _CLIP).nan_to_num(0 if self.length_known else -_BIAS)
        middles = starts + (bodies[slots, 0] + bodies[slots, -1]) // 2
        # Of two frames that are both cut, the one that lacks less is the likelier.
        votes -= 1e-6 * (-middles).clamp(min=0).maximum(middles - len(self.excerpt.samples)).clamp(
            max=1e6
        )
        for first, last in self.taken:
            votes[(first <= middles) & (middles < last)] = -_CLIP
        return votes

    def _around(self, body: int, offset: float) -> Alignment:
        """The frame with a sub-slot at ``body``, or the first of those that touch it."""
        bodies = self.excerpt.bodies
        slots = torch.arange(len(bodies))
        while True:
            starts = body - bodies[:, 0].flip(0)
            totals = self._votes(starts[:, None], slots, offset).double().cumsum(1)
            allowed = slots >= (slots[-1] if self.length_known else slots.flip(0)[:, None])
            row, last = divmod(int(totals.where(allowed, -math.inf).argmax()), len(slots))
            found = Alignment(int(starts[row]), last + 1, offset)
            earlier = starts[row] - self.excerpt.ofdm.num_samples(len(slots))
            if (
                row
                or not self.length_known
                or self._votes(earlier[None], slots[-1:], offset) < _CLIP
            ):
                return found
            body = int(earlier + bodies[-1, 0])

    def _scan(
        self, frame: Alignment, shifts: Tensor, offsets: Tensor, turn_only: bool = False
    ) -> Tensor:
        """The frame's evidence ``[shifts, offsets]``."""
        slots = torch.arange(frame.num_slots)[:: math.ceil(frame.num_slots / _MOST_SLOTS)]
        starts = frame.start + shifts.long()[:, None]
        return self.excerpt.evidence(starts, slots, offsets, turn_only).nansum(1)

    def _best_start(self, frame: Alignment, shifts: Tensor) -> Alignment:
        shifts = shifts.round().unique()
        found = self._scan(frame, shifts, torch.tensor([frame.offset]).double())[:, 0]
        return frame._replace(
            start=frame.start + int(shifts[found.argmax()]), evidence=float(found.max())
        )

    def _polished(self, frame: Alignment, width: float) -> Alignment:
        """The peak within ``width`` steps in time and frequency."""
        step = width * offset_step(self.excerpt.ofdm) / 2
        if self.offset is None:
            offsets = frame.offset + step * torch.arange(-2, 3).double()
            found = self._scan(frame, torch.zeros(1), offsets)[0]
            best = int(found.argmax())
            left, middle, right = found[best - 1 : best + 2].tolist() if 0 < best < 4 else (0, 1, 0)
            vertex = (right - left) / (2 * max(2 * middle - left - right, 1e-9))
            frame = frame._replace(offset=float(offsets[best]) + step * vertex)
        return self._best_start(
            frame, torch.linspace(-width, width, 7) * max(time_step(self.excerpt.ofdm), 1 / width)
        )

    def _refined(self, frame: Alignment) -> Alignment:
        """Sorted DFT rows give false peaks, whole symbols and whole steps of the offset away."""
        ofdm = self.excerpt.ofdm
        symbols = torch.arange(ofdm.grid.num_symbols) - ofdm.grid.num_symbols // 2
        frame = self._best_start(frame, symbols.double() * (ofdm.fft_size + min(ofdm.prefix)))
        peaks = [self._polished(self._polished(frame, 0.6), 0.2)]
        if self.offset is None:
            offsets = peaks[0].offset + _steps(2 * _MOST_OFFSET, offset_step(self.excerpt.ofdm))
            offsets = offsets[(offsets.abs() < _MOST_OFFSET) & (offsets != peaks[0].offset)]
            found = self._scan(peaks[0], torch.zeros(1), offsets)[0]
            for offset in offsets[found > _RIVAL * max(peaks[0].evidence, SURE)].tolist():
                rival = self._polished(peaks[0]._replace(offset=offset), 0.6)
                peaks.append(self._polished(rival, 0.2))
        best = max(peaks, key=lambda peak: peak.evidence)
        rivals = [
            p for p in peaks if abs(p.offset - best.offset) > 0.7 * offset_step(self.excerpt.ofdm)
        ]
        turned = self._scan(best, torch.zeros(1), torch.tensor([best.offset]).double(), True)
        return best._replace(
            ambiguous=any(peak.evidence > _TIE * best.evidence for peak in rivals),
            turns_only=float(turned) * _TIE > best.evidence + SURE,
        )

    def _anchor(self, frame: Alignment, body: int) -> int:
        """The first body of the sub-slot of ``frame`` nearest to ``body`` that holds codewords.

        A probe of several sub-slots may have begun on an idle one, just before the frame.
        """
        slots = torch.arange(frame.num_slots)
        own = frame.start + self.excerpt.bodies[slots, 0]
        idle = self._votes(torch.tensor([frame.start]), slots, frame.offset) <= 0
        return int(own[((own - body).abs() + idle * len(self.excerpt.samples)).argmin()])

    def near(self, place: int, efforts: Sequence[Effort]) -> Alignment | None:
        """The frame that has a sub-slot near ``place``, if any of the ``efforts`` finds one."""
        excerpt = self.excerpt
        for number, effort in enumerate(efforts):
            body, offset, evidence = self.probe(place, *effort)
            if evidence < _WORTH_FOLLOWING:
                continue
            frame = self._refined(self._around(body, offset))
            if frame.evidence < SURE:
                continue
            final = self._around(self._anchor(frame, body), frame.offset)
            if not (steady := excerpt.steady(final.start, final.num_slots, frame.offset)):
                return frame._replace(start=final.start, num_slots=final.num_slots)
            rest = replace(self, excerpt=replace(excerpt, ignored=excerpt.ignored | steady))
            return (
                rest.near(place, efforts[number:]) if len(excerpt.ignored) < _MOST_STEADY else None
            )
        return None
