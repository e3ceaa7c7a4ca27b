"""Cutting the frames out of a stream of samples, as it is described."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from uura_torch.errors import InputError, ModelWarning, SignalWarning, UuraWarning
from uura_torch.frontend.alignment import Alignment
from uura_torch.frontend.causes import Inquiry
from uura_torch.frontend.misread import wrong_sign
from uura_torch.frontend.radio import Radio, rate_ratio
from uura_torch.frontend.runs import separated
from uura_torch.frontend.search import FrameSearch
from uura_torch.io.annotations import LAYOUT, Description, frame_spans, layout_of
from uura_torch.io.formats.samples import mended
from uura_torch.io.formats.streams import Recording
from uura_torch.model.grid import ResourceGrid
from uura_torch.model.slot_codebooks import SlotCodebooks
from uura_torch.model.waveform import Ofdm
from uura_torch.support import limits
from uura_torch.support.checks import as_count, as_flag, as_number, as_positive
from uura_torch.support.notices import notify

_NEED_A_LAYOUT = ("swap_iq", "carrier_offset_hz", "sample_rate_hz")


class Cut(NamedTuple):
    """One frame of a stream."""

    rows: np.ndarray
    """``[Σn0, M]``."""
    start: int | None = None
    carrier_offset_hz: float | None = None


class _Samples:
    """An array of samples by antennas, or the reverse, that reads like a recording."""

    first, breaks, captures, sample_rate_hz = 0, (), (), None

    def __init__(self, stored: Any, least: int) -> None:
        if isinstance(stored, list) or stored.ndim not in (1, 2):
            raise InputError("to be cut at --start or demodulated, y must be samples by antennas")
        rows = stored.reshape(len(stored), -1)
        self._rows = rows.T if len(rows) < least <= rows.shape[1] else rows
        self.length = len(self._rows)

    def read(self, start: int, count: int) -> np.ndarray:
        return self._rows[start : start + count]


def _too_short(num_slots: int, needed: int, available: int) -> InputError:
    return InputError(
        f"{num_slots} sub-slot(s) need {needed} samples, but only {available} follow the start"
    )


@dataclass(frozen=True)
class _Cutter:
    stream: Any
    codebooks: SlotCodebooks
    grid: ResourceGrid | None
    description: Description
    spacing_stated: bool

    def _num_slots(self, place: int | None) -> int | None:
        wanted = self.description.get("num_slots", place)
        return None if wanted is None else as_count("num_slots", wanted, 1, limits.MAX_SLOTS)

    def _damage(self, start: int, count: int) -> SignalWarning | None:
        """What the metadata or the samples themselves say against a frame there."""
        if inside := [place for place in self.stream.breaks if start < place < start + count]:
            return SignalWarning(
                f"the recording lost samples or was retuned at sample {inside[0]}, inside the "
                "frame; check --start",
                start,
            )
        rows = mended(self.stream.read(start, min(count, self.stream.length - start)))[1]
        text = (
            f"{len(rows)} sample(s) of a frame are NaN or corrupt, and are taken as 0; the first is"
        )
        return SignalWarning(f"{text} sample {start + rows[0]}", start) if len(rows) else None

    def _fault(self, way: Inquiry, frame: Alignment) -> SignalWarning | None:
        count = way.radio.recorded(way.radio.ofdm.num_samples(frame.num_slots))
        return wrong_sign(way.radio, frame.start, count) or self._damage(frame.start, count)

    def samples(self, num_slots: int) -> int:
        """Without a layout, the sub-slots' rows lie back to back."""
        return sum(self.codebooks[position].length for position in range(num_slots))

    def _slots(self, count: int) -> int:
        books = self.codebooks
        return max(count // books[0].length, 1) if books.shared else len(books.all)

    def fits(self, count: int) -> bool:
        return count > 0 and self.samples(min(self._slots(count), limits.MAX_SLOTS + 1)) == count

    def rows(self, start: int, count: int | None) -> Cut:
        """The frame at ``start`` of a stream without a layout."""
        available, num_slots = self.stream.length - start, self._num_slots(start)
        if not (num_slots or count or self.fits(available)) and available > self.samples(1):
            limits.check_bytes(f"a frame of {available} samples", 8 * available)
            raise InputError(
                f"the {available} samples from {start} on are no whole number of sub-slots of n0 = "
                f"{self.codebooks[0].length}; say where the frame lies with --start and --num-slots"
            )
        num_slots = num_slots or self._slots(available if count is None else count)
        limits.check_at_most("L (sub-slots; see --num-slots)", num_slots, limits.MAX_SLOTS)
        if (needed := self.samples(num_slots)) > available:
            raise _too_short(num_slots, needed, available)
        if inside := [place for place in self.stream.breaks if start < place < start + needed]:
            notify(self._damage(start, inside[0] + 1 - start))
        return Cut(self.stream.read(start, needed), start)

    def layout(self, place: int | None) -> Ofdm:
        return layout_of({name: self.description.get(name, place) for name in LAYOUT}, self.grid)

    def _inquiries(self, place: int | None) -> list[Inquiry]:
        """The ways to read the stream, the likeliest first.

        Many recordings state a rate that is a placeholder, and many layouts state no spacing. So
        unless the caller gives the rate, the samples are tried both resampled and as they are.
        """
        ofdm, get = self.layout(place), self.description.get
        radios = [Radio(self.stream, ofdm, swap_iq=as_flag("swap_iq", get("swap_iq") or False))]
        if (rate := get("sample_rate_hz")) is not None:
            radios = [replace(radios[0], ratio=rate_ratio(as_positive("sample rate", rate), ofdm))]
        elif isinstance(rate := self.stream.sample_rate_hz, int | float) and rate > 0:
            try:
                resampled = replace(radios[0], ratio=rate_ratio(rate, ofdm))
            except InputError:
                resampled = radios[0]
            if resampled.ratio != 1:
                radios.insert(0 if self.spacing_stated else 1, resampled)
        if (offset := get("carrier_offset_hz", place)) is not None:
            half = ofdm.sample_rate_hz / 2
            offset = as_number("carrier_offset_hz", offset, -half, half)
        tuned = [
            fields.get("core:frequency")
            for at, fields in self.stream.captures
            if at <= (place or self.stream.first)
        ]
        carrier = next(
            (hz for hz in tuned[::-1] if isinstance(hz, int | float) and abs(hz) < 1e12), None
        )
        return [Inquiry(r, self.codebooks, self._num_slots(place), offset, carrier) for r in radios]

    def _with_length(self, inquiry: Inquiry, start: int, count: int | None) -> Inquiry:
        """With L from the annotation or the end of the stream, unless it is stated."""
        radio, ofdm, available = inquiry.radio, inquiry.radio.ofdm, inquiry.radio.available(start)
        # An annotation drawn by hand may end a little early.
        marked = available if count is None else round(count * radio.ratio) + ofdm.fft_size // 2
        return replace(inquiry, num_slots=inquiry.num_slots or max(ofdm.slots_in(marked), 1))

    def demodulated(self, spans: list[tuple[int, int | None]], assumed: bool) -> Iterator[Cut]:
        """The frames at these starts. The first without codewords is looked into."""
        explained = False
        for start, count in spans:
            ways = [self._with_length(way, start, count) for way in self._inquiries(start)]
            whole = [way for way in ways if way.length <= way.radio.available(start)]
            if not whole:
                raise _too_short(ways[0].slots, ways[0].length, ways[0].radio.available(start))
            sound = next((way for way in whole if way.shows_codewords(start)), None)
            way = sound or whole[0]
            limits.check_at_most("L (sub-slots; see --num-slots)", way.slots, limits.MAX_SLOTS)
            spacing = way.radio.ofdm.grid.subcarrier_spacing_hz
            frame = Alignment(start, way.slots, (way.offset_hz or 0.0) / spacing)
            notify(self._fault(way, frame) or way.lost_samples(frame))
            y = way.radio.demodulate(start, way.slots, way.offset_hz or 0.0)
            if sound is None and not explained:
                # The end of the stream says nothing of the length of a frame elsewhere.
                stated = way.num_slots if count else self._num_slots(start)
                notify(warning := replace(way, num_slots=stated).at_start(y, start, assumed))
                explained = warning is not None
            if sound is None and way.only_leaks(start):
                text = "what seem codewords there leak in from a signal beside the subcarriers"
                notify(ModelWarning(f"no frame is taken from sample {start}: {text}"))
                continue
            yield Cut(y.flatten(0, 1).numpy(), start)

    def _found(self, way: Inquiry, frame: Alignment) -> Cut:
        radio, ofdm = way.radio, way.radio.ofdm
        offset_hz = frame.offset * ofdm.grid.subcarrier_spacing_hz
        y = radio.demodulate(frame.start, frame.num_slots, offset_hz, min(ofdm.prefix) // 2)
        return Cut(y.flatten(0, 1).numpy(), frame.start, offset_hz)

    def _reported(
        self, way: Inquiry, search: FrameSearch, frames: list[Alignment]
    ) -> list[Alignment]:
        """The frames, without what follows lost samples, which is the rest of the one before."""
        kept, torn, reach = [], list[int](), 2 * way.radio.recorded(way.length)
        for frame in frames:
            lost = way.lost_samples(frame)
            if lost and torn and frame.start - torn[-1] < reach:
                continue
            torn += [frame.start] * bool(lost)
            kept.append(frame)
            notify(self._fault(way, frame) or lost)
        search.cut = [x for x in search.cut if all(abs(x.start - n) >= reach for n in torn)]
        notify(way.header(frames[0]) if frames else None)
        for warning in _remarks(way, search, frames):
            notify(warning)
        return kept

    def searched(self) -> list[Cut]:
        """Every frame that a search finds."""
        ways, searches = self._inquiries(None), []
        for way in ways:
            searches.append(search := way.search())
            frames = separated(search, list(search.frames()))
            if frames or search.cut:
                return [self._found(way, frame) for frame in self._reported(way, search, frames)]
        notify(ways[0].without_frames(searches[0].bursts))
        return []


def _remarks(way: Inquiry, search: FrameSearch, frames: list[Alignment]) -> Iterator[UuraWarning]:
    for frame in search.cut:
        yield UuraWarning(
            f"the recording holds only part of the frame at about sample {frame.start}, which is "
            "left out"
        )
    if frames and (phase := way.phase_term(way.radio, frames[0])[1]):
        yield SignalWarning(f"messages may be lost and the offsets are wrong, since {phase}")
    if unsure := [frame.start for frame in frames if frame.ambiguous]:
        yield ModelWarning(
            f"another carrier offset fits the frame at sample {unsure[0]} as well, with other "
            "codewords, so its messages may be wrong. Sorted DFT rows allow that: pass "
            "--carrier-offset-hz, or use shuffled rows"
        )


def frames_in(
    stored: Any,
    codebooks: SlotCodebooks,
    grid: ResourceGrid | None,
    description: Description,
    spacing_stated: bool,
) -> list[Cut] | None:
    """Each frame of ``stored``; None if that is no stream of samples."""
    start = description.get("start")
    search = isinstance(start, str) and start == "auto"
    in_time = search or any(map(description.mentions, LAYOUT))
    in_time = in_time or any(description.given.get(key) for key in _NEED_A_LAYOUT)
    cutter = _Cutter(stored, codebooks, grid, description, spacing_stated)
    if not isinstance(stored, Recording):
        if not in_time and start is None and description.get("num_slots") is None:
            return None
        least = cutter.layout(None).num_samples(1) if in_time else cutter.samples(1)
        cutter = replace(cutter, stream=_Samples(stored, least))
    if search:
        return cutter.searched()
    stream = cutter.stream
    spans: list[tuple[int, int | None]] = [(start, None)]
    if start is None:
        spans = frame_spans(stream, description.marks, None if in_time else cutter.fits)
    assumed = not spans
    spans = [
        (as_count("start", s, 0, stream.length - 1), n) for s, n in spans or [(stream.first, None)]
    ]
    if in_time:
        return list(cutter.demodulated(spans, assumed))
    return [cutter.rows(*span) for span in spans]
