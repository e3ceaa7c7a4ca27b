"""Why a recording's signal shows no codewords: each usual cause is undone in turn, and tried."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

import torch
from torch import Tensor

from uura_torch.detectors.spectrum import fit_channels
from uura_torch.errors import SignalWarning
from uura_torch.frontend.alignment import (
    QUICK,
    SURE,
    THOROUGH,
    Aligner,
    Alignment,
    holds_codewords,
    offset_step,
)
from uura_torch.frontend.evidence import Excerpt, beams_of
from uura_torch.frontend.misread import misreadings
from uura_torch.frontend.radio import Radio
from uura_torch.frontend.search import FrameSearch
from uura_torch.frontend.spectrum import Loudest, loudest
from uura_torch.maths.random_matrices import marchenko_pastur_edge
from uura_torch.model.codebook import abs2
from uura_torch.model.slot_codebooks import SlotCodebooks
from uura_torch.support.notices import collect

_NEAR, _FAR = 2, 2000
"""In frames: how far to look around a stated start, and past one that was only assumed."""
_RATES = (2, Fraction(1, 2), 4)
_USUAL_SLOTS = 8
_BETTER = 1.05
_FITS_BEST = 0.8
"""Of the remedies with this share of the most evidence, the likeliest is named."""
_WEAK = 0.15
"""A sub-slot with this share of the others' evidence lacks its codewords."""
_NONE_FITS = (
    "the recording holds a signal on the frame's subcarriers, but no codeword shows in it, and "
    "none of the usual causes fits (swapped I and Q, the symbols' phase, the start, the carrier "
    "offset, the subcarriers, the datatype, a header, the channels, the sample rate): check the "
    "codebook, --grid, --fft-size and "
    "--prefix. It may also be another system's signal, on those subcarriers or loud beside them, "
    "or too many users"
)


def _comes_from_somewhere(y: Tensor) -> bool:
    """Whether the antennas of ``y [L, n0, M]`` agree more than noise does."""
    rows = torch.nn.functional.normalize(y.flatten(0, 1).to(torch.complex128), dim=0, eps=1e-300)
    edge = marchenko_pastur_edge(rows.shape[1], len(rows))
    return bool(torch.linalg.matrix_norm(rows, 2) ** 2 > 1.25 * edge)


@dataclass(frozen=True)
class Inquiry:
    """A recording as it was described."""

    radio: Radio
    codebooks: SlotCodebooks
    num_slots: int | None
    offset_hz: float | None
    carrier_hz: float | None
    """The frequency that the recording says it was tuned to."""

    @property
    def _offset(self) -> float:
        """The carrier's offset that was given, in subcarriers."""
        return (self.offset_hz or 0.0) / self._spacing

    @property
    def _spacing(self) -> float:
        return self.radio.ofdm.grid.subcarrier_spacing_hz

    @property
    def slots(self) -> int:
        """L, or a usual value if it is not known."""
        return self.num_slots or _USUAL_SLOTS

    @property
    def length(self) -> int:
        """Of a frame, in samples of the layout."""
        return self.radio.ofdm.num_samples(self.slots)

    def _frames(self, count: int) -> int:
        return self.radio.recorded(count * self.length)

    def search(self) -> FrameSearch:
        """A search of the recording as it was described."""
        offset = None if self.offset_hz is None else self.offset_hz / self._spacing
        return FrameSearch(self.radio, self.codebooks, self.num_slots, offset)

    def _excerpt(self, start: int, slots: int, offset: float, margin: int = 0) -> Excerpt:
        """The beams of the frame at ``start``, which lies ``margin`` samples into them."""
        ofdm = self.radio.ofdm
        length = ofdm.num_samples(slots) + max(ofdm.prefix) + margin
        samples = self.radio.read(start, length, margin) * (1 + 0j)
        rows = self.radio.demodulate(start, slots, offset * self._spacing).flatten(0, 1)
        rows = rows.to(torch.complex128)
        beams = samples @ beams_of(rows.mH @ rows, ofdm.grid.size).to(samples)
        return Excerpt.of(beams, ofdm, self.codebooks, slots)

    def shows_codewords(self, start: int) -> bool:
        """Whether a frame lies at ``start`` as described."""
        excerpt = self._excerpt(start, min(self.slots, _USUAL_SLOTS), self._offset)
        return holds_codewords(excerpt, self._offset)

    def only_leaks(self, start: int) -> bool:
        """Whether what seem codewords at ``start``, where no frame is, are another signal's."""
        excerpt = self._excerpt(start, min(self.slots, _USUAL_SLOTS), self._offset)
        excerpt = replace(excerpt, counts_leaks=True)
        slots, offsets = torch.arange(excerpt.num_slots), torch.tensor([self._offset]).double()
        return bool(excerpt.evidence(torch.zeros_like(slots), slots, offsets).nansum() > SURE)

    def header(self, frame: Alignment) -> SignalWarning | None:
        """Spare bytes may be a header. Even read out of step, the antennas can show a frame."""
        if not getattr(self.radio.source, "spare_bytes", 0):
            return None
        for radio, _, cause in misreadings(self.radio, frame.start, 1):
            then, now = (self._near(each, frame.start) for each in (self.radio, radio))
            if then and now and then.evidence < _FITS_BEST * now.evidence:
                return SignalWarning(f"the signal is not as described, since {cause}")
        return None

    def lost_samples(self, frame: Alignment) -> SignalWarning | None:
        """If some of a frame's sub-slots lack their codewords, which show at another timing."""
        ofdm, count = self.radio.ofdm, frame.num_slots
        if count < 2 or not self.codebooks.shared:
            return None
        period = ofdm.num_samples(2) - ofdm.num_samples(1)
        excerpt = self._excerpt(frame.start, count, frame.offset, margin := 3 * period)
        starts = margin + torch.tensor([[0], [max(ofdm.prefix) // 2]])
        found = excerpt.evidence(starts, torch.arange(count), torch.tensor([frame.offset]).double())
        found = found[..., 0].nan_to_num(0).amax(0)
        good = (found > _WEAK * found.max()).nonzero()[:, 0].tolist()
        if found.max() < SURE or len(good) == count:
            return None
        aligner = Aligner(excerpt, False, frame.offset, [])
        for slot, edge in ((good[-1] + 2, good[-1] + 1), (good[0] - 2, good[0])):
            body, _, evidence = aligner.probe(margin + slot * period + period // 4, 1, 2, 0)
            moved = abs((body - margin - ofdm.prefix[0] + period / 2) % period - period / 2)
            if evidence > max(SURE, float(found[good].median()) / 3) and moved > max(ofdm.prefix):
                place = frame.start + self.radio.recorded(edge * period)
                return SignalWarning(
                    f"samples were lost near sample {place}, inside a frame, as when a radio's "
                    "buffer overflows: its later sub-slots are out of step, and its messages lost",
                    frame.start,
                )
        return None

    def _search(
        self, radio: Radio, first: int, last: int, quick: bool = False
    ) -> tuple[Alignment | None, list[int]]:
        # An offset that was given may be the mistake, unless it lies beyond any search.
        known = self._offset if abs(self._offset) > 0.5 else None
        bursts, efforts = (1, QUICK) if quick else (2, THOROUGH)
        search = FrameSearch(radio, self.codebooks, self.num_slots, known, bursts, efforts)
        found = next(search.frames(max(first, 0), last), None)
        return found or next(iter(search.cut), None), search.bursts

    def _near(self, radio: Radio, place: int) -> Alignment | None:
        reach = round(self._frames(_NEAR) * max(1, float(self.radio.ratio / radio.ratio)))
        return self._search(radio, place - reach, place + 2 * reach, quick=True)[0]

    def _others(self, band: Loudest | None) -> Iterator[tuple[Radio, str]]:
        """The same samples under each other description, with what to say if that one fits."""
        radio, ofdm = self.radio, self.radio.ofdm
        remedy = "leave out" if radio.swap_iq else "pass"
        yield (
            replace(radio, swap_iq=not radio.swap_iq),
            f"I and Q are swapped, which mirrors the spectrum: {remedy} --swap-iq",
        )
        seen = [] if band is None else [band.first_subcarrier + by for by in (0, -1, 1)]
        beside = [ofdm.first_subcarrier + by for by in (-1, 1)]
        for first in dict.fromkeys([*seen, *beside]):
            if first != ofdm.first_subcarrier and abs(first) < ofdm.fft_size:
                yield (
                    replace(radio, ofdm=replace(ofdm, first_subcarrier=first)),
                    f"the frame lies on other subcarriers: pass --first-subcarrier {first}",
                )
        for factor in _RATES:
            rate = ofdm.sample_rate_hz / radio.ratio * factor
            yield (
                replace(radio, ratio=radio.ratio / factor),
                f"the sample rate is another: pass --sample-rate {rate:.10g}",
            )

    def phase_term(self, radio: Radio, found: Alignment) -> tuple[Alignment, str | None]:
        """What to say if 5G's phase term is described wrongly, and the frame once it is not."""
        stated = radio.ofdm.nr_phase_hz
        if stated or self.carrier_hz:
            other = replace(radio.ofdm, nr_phase_hz=0.0 if stated else self.carrier_hz or 0.0)
            rival = self._near(
                replace(radio, ofdm=other), found.start + self._frames(_NEAR) - self._frames(1) // 2
            )
            if (
                rival
                and abs(rival.start - found.start) < self._frames(1) / 2
                and rival.evidence > _BETTER * found.evidence + SURE
            ):
                if stated:
                    return rival, "the symbols carry no phase term: leave out --nr-phase-hz"
                flag = f"--nr-phase-hz {other.nr_phase_hz:.12g}"
                return rival, f"the symbols carry 5G's phase term: pass {flag}"
        if found.turns_only:
            return found._replace(offset=self._offset), (
                "the phase turns from symbol to symbol, as under 5G's phase term: pass "
                "--nr-phase-hz with the devices' carrier frequency"
            )
        return found, None

    def _warning(
        self, radio: Radio, found: Alignment, cause: str | None, start: int | None
    ) -> SignalWarning | None:
        """All that differs between the frame that was ``found`` and the description."""
        found, phase = self.phase_term(radio, found)
        causes = [cause, phase]
        if start is not None and abs(found.start - start) > radio.recorded(
            max(radio.ofdm.prefix) + 1
        ):
            causes.append(
                f"a frame starts at about sample {found.start}, not {start}: pass --start auto"
                if found.start >= 0
                else f"the frame began about {-found.start} samples before the recording did"
            )
        off = abs(found.offset - self._offset)
        if off > 0.4 * offset_step(radio.ofdm) and (
            start is not None or self.offset_hz is not None
        ):
            hz = found.offset * self._spacing
            causes.append(f"the carrier frequency is off: pass --carrier-offset-hz {hz:.0f}")
        text = "; and ".join(filter(None, causes))
        return SignalWarning(f"the signal is not as described, since {text}") if text else None

    def _as_offset(self, radio: Radio, found: Alignment, start: int | None) -> SignalWarning | None:
        """A frame that lies beside other subcarriers may just be far off the carrier."""
        ofdm = self.radio.ofdm
        moved = radio.ofdm.first_subcarrier - ofdm.first_subcarrier
        if not moved or abs(found.offset) < 0.4 * offset_step(ofdm) or found.start < 0:
            return None
        # The symbols turn alike under offsets that differ by the rate of symbols.
        rate = ofdm.fft_size / (ofdm.fft_size + min(ofdm.prefix))
        found = found._replace(offset=found.offset + round(moved / rate) * rate)
        if not replace(self, offset_hz=found.offset * self._spacing).shows_codewords(found.start):
            return None
        stated = replace(self, offset_hz=self.offset_hz or 0.0, carrier_hz=None)
        return stated._warning(self.radio, found._replace(turns_only=False), None, start)

    def _is_loud(self, radio: Radio, place: int) -> bool:
        reach = self._frames(2 * _NEAR)
        band = loudest(radio, max(place - reach, 0), min(place + reach, radio.source.length))
        return (
            band is not None
            and band.on_the_grid
            and band.first_subcarrier == radio.ofdm.first_subcarrier
        )

    def _by_other_causes(
        self, place: int | None, band: Loudest | None, start: int | None
    ) -> SignalWarning | None:
        """The remedy under which a frame fits best. Without a ``place``, nothing stood out."""
        fits = [
            (found, radio, cause, None)
            for radio, loud, cause in misreadings(self.radio, place)
            if (found := self._near(radio, loud)) is not None
        ]
        others: list[tuple[Alignment, Radio, str, int | None]] = sorted(
            fits, key=lambda x: -x[0].evidence
        )
        for radio, cause in () if place is None else self._others(band):
            # Once a remedy fits, only one under which the subcarriers stand out could fit better.
            if others and not self._is_loud(radio, place or 0):
                continue
            if (found := self._near(radio, place or 0)) is not None:
                others.append((found, radio, cause, start))
        if not others:
            return None
        most = max(found.evidence / found.num_slots for found, *_ in others)
        found, radio, cause, stated = next(
            each for each in others if each[0].evidence / each[0].num_slots >= _FITS_BEST * most
        )
        return self._as_offset(radio, found, start) or self._warning(radio, found, cause, stated)

    def at_start(self, y: Tensor, start: int, assumed: bool) -> SignalWarning | None:
        """For a frame ``y`` without codewords, whose ``start`` was stated or ``assumed``."""
        first = max(start - self._frames(_NEAR), 0)
        last = min(start + self._frames(_FAR if assumed else 2 * _NEAR), self.radio.source.length)
        found, bursts = self._search(self.radio, first, last)
        if found is not None:
            return self._warning(self.radio, found, None, start)
        band, here = loudest(self.radio, first, last), _comes_from_somewhere(y)
        if not (band or bursts or here):
            return self._by_other_causes(None, None, start)
        place = bursts[0] if bursts else band.place if band else start
        if (named := self._by_other_causes(place, band, start)) is not None:
            return named
        if not (
            here
            or (assumed and bursts)
            or (
                band and band.on_the_grid and (assumed or abs(band.place - start) < self._frames(1))
            )
        ):
            return None
        # The decoders' own test sees weak users, and crowds, that a few beams do not.
        slot = y[0].to(torch.complex128)
        with collect():
            fit = fit_channels(
                slot / abs2(slot).mean().sqrt().clamp(min=1e-300),
                self.codebooks[0],
                self.radio.ofdm.grid,
            )
        return None if fit.informed else SignalWarning(_NONE_FITS)

    def without_frames(self, bursts: list[int]) -> SignalWarning | None:
        """For a search that found no frame, and these ``bursts``."""
        first, last = 0, self.radio.source.length
        if bursts:
            first, last = (
                max(bursts[0] - self._frames(1), 0),
                min(bursts[0] + self._frames(2), last),
            )
        band = loudest(self.radio, first, last)
        if not (band or bursts):
            return self._by_other_causes(None, None, None)
        place = bursts[0] if bursts or band is None else band.place
        found = None if self.offset_hz is None else self._near(self.radio, place)
        named = found and self._warning(self.radio, found, None, None)
        named = named or self._by_other_causes(place, band, None)
        return named or (
            SignalWarning(_NONE_FITS) if bursts or (band and band.on_the_grid) else None
        )
