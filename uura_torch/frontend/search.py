"""Finding every frame of a long recording, piece by piece."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from torch import Tensor
from torch.nn.functional import pad

from uura_torch.frontend.activity import Activity, ActivityWindow, Floor
from uura_torch.frontend.alignment import THOROUGH, Aligner, Alignment, Effort
from uura_torch.frontend.evidence import Excerpt, beams_of
from uura_torch.frontend.radio import Radio
from uura_torch.model.slot_codebooks import SlotCodebooks
from uura_torch.support.progress import report_status

MOST_SLOTS = 64
"""Of a frame whose length is not stated."""
_WINDOW_SLOTS = 8
_SHORT_WINDOWS, _SHORT_RETRIES = 3, 2
_PIECE_WINDOWS, _PIECE_FRAMES, _OVERLAP_FRAMES = 24, 6, 3


@dataclass
class FrameSearch:
    """A search and what it has met. Its places count the recording's own samples."""

    radio: Radio
    codebooks: SlotCodebooks
    num_slots: int | None
    offset: float | None = None
    """In subcarriers, if it is known."""
    most_bursts: float = math.inf
    """The search ends after this many."""
    efforts: Sequence[Effort] = THOROUGH
    cut: list[Alignment] = field(default_factory=list)
    """Frames that the recording holds only in part."""
    bursts: list[int] = field(default_factory=list)
    """Where something stood out that is no frame; in each piece, the loudest first."""
    _spans: list[tuple[int, int]] = field(default_factory=list)
    _idle: Floor | None = None

    @property
    def _slots(self) -> int:
        return self.num_slots or (MOST_SLOTS if self.codebooks.shared else len(self.codebooks.all))

    def frames(self, first: int = 0, last: int | None = None) -> Iterator[Alignment]:
        """The whole frames between two places, in order."""
        radio, ofdm = self.radio, self.radio.ofdm
        last = radio.source.length if last is None else min(last, radio.source.length)
        frame, window = (
            ofdm.num_samples(self._slots),
            ofdm.num_samples(min(self._slots, _WINDOW_SLOTS)),
        )
        length, start = max(_PIECE_WINDOWS * window, _PIECE_FRAMES * frame), first
        while (left := radio.available(start) - radio.available(last)) >= ofdm.num_samples(1):
            if start > first:
                report_status(f"searched {(start - first) / (last - first):.0%} of the recording")
            samples = radio.read(start, min(length, left)) * (1 + 0j)
            # A frame that begins later is left to the next piece, which holds all of it.
            latest = length - 2 * frame if left > length else left
            yield from sorted(self._in_piece(samples, start, latest))
            if left <= length or len(self.bursts) >= self.most_bursts:
                return
            start += radio.recorded(length - _OVERLAP_FRAMES * frame)

    def _in_piece(self, samples: Tensor, origin: int, latest: int) -> Iterator[Alignment]:
        radio, ofdm, slots = self.radio, self.radio.ofdm, min(self._slots, _WINDOW_SLOTS)
        activity = Activity(samples, ofdm, slots, self.offset or 0.0)
        self._spans = [span for span in self._spans if span[1] > origin]
        taken = [
            (round((a - origin) * radio.ratio), round((b - origin) * radio.ratio))
            for a, b in self._spans
        ]
        margin, length = ofdm.fft_size // 2, ofdm.num_samples(slots)
        for begin, end in taken:
            activity.rule_out(begin - margin, end + margin)
        # Frames that follow each other without a pause pass for the quiet, so that is tried too.
        retries = 0 if taken else _SHORT_RETRIES
        idle = self._idle is not None and self._idle.resembles(activity.floor)
        while (window := activity.likeliest()) is not None and (window.stands_out or not idle):
            found = None if window.start > latest else self._frame_at(samples, window, taken)
            if found is not None:
                end = found.start + ofdm.num_samples(found.num_slots)
                if not any(a < (found.start + end) // 2 < b for a, b in taken):
                    taken.append((found.start, end))
                    retries = 0
                    activity.rule_out(found.start - margin, end + margin)
                    start = origin + radio.recorded(found.start)
                    self._spans.append((start, origin + radio.recorded(end)))
                    if found.start < -margin or end > len(samples) + margin:
                        self.cut.append(found._replace(start=start))
                    else:
                        yield found._replace(start=max(start, 0))
                    continue
            elif window.start <= latest and not window.stands_out:
                # A short piece has no quiet to go by, so its other sub-slots are tried too.
                if (
                    len(samples) < _SHORT_WINDOWS * length
                    and self.efforts is THOROUGH
                    and (retries := retries - 1) >= 0
                ):
                    activity.rule_out(
                        window.loudest, window.loudest + ofdm.num_samples(min(slots, 2))
                    )
                    continue
                self._idle = activity.floor if activity.floor_is_free else self._idle
                return
            elif window.start <= latest:
                self.bursts.append(origin + radio.recorded(window.start))
                if len(self.bursts) >= self.most_bursts:
                    return
            activity.rule_out(window.start, window.start + length)

    def _frame_at(
        self, samples: Tensor, window: ActivityWindow, taken: list[tuple[int, int]]
    ) -> Alignment | None:
        ofdm = self.radio.ofdm
        beams = samples @ beams_of(window.covariance, ofdm.grid.size).to(samples)
        excerpt = Excerpt.of(beams, ofdm, self.codebooks, self._slots)
        # Users who arrive a little before the first sample, or end after the last, still count.
        margin = ofdm.fft_size // 2
        excerpt = replace(excerpt, samples=pad(excerpt.samples, (0, 0, margin, margin)))
        spans = [(begin + margin, end + margin) for begin, end in taken]
        known = self.num_slots is not None or not self.codebooks.shared
        found = Aligner(excerpt, known, self.offset, spans).near(
            window.loudest + margin, self.efforts
        )
        return found and found._replace(start=found.start - margin)
