"""The receiver on an endless stream, in which a device may start at any sub-slot."""

from collections import deque
from dataclasses import replace

import torch

from uura_torch.detectors.counting import idle_quantile
from uura_torch.model.codebook import abs2
from uura_torch.model.outer_code import OuterCode
from uura_torch.network.findings import snapshot_noise
from uura_torch.network.sliding import Trail
from uura_torch.network.window import Slot
from uura_torch.streaming.cutting import Candidate, cuts, searched_cuts
from uura_torch.streaming.slider import LAG, Slider
from uura_torch.streaming.watch import Watch

_CONTEXT = 2
"""So many of a window's first sub-slots stay as the window before decided them."""
_SURE, _SOONEST = 0.999, 2
"""A message of this confidence comes out so many sub-slots after its end, and does not wait."""
_LAST_LAYERS = 4
"""The most that a stream's last window gets, in place of the pushes that never come."""
_FALSE_STARTS = 0.02
"""The share of idle sub-slots that are decoded all the same."""
_WOKEN = 3
"""The layers run for so many sub-slots after anything stood out."""


def _stands_out(slot: Slot) -> bool:
    """Whether any codeword has more energy in ``slot`` than noise is likely to give it."""
    book, count = slot.codebook, slot.y.shape[-1]
    energy = float(book.correlation_energy(slot.y).max()) / count
    noise = min(float(abs2(slot.y).mean()), 1.5)
    return energy > noise * idle_quantile(count, _FALSE_STARTS / book.size)


class Listener:
    """Takes sub-slots, and gives each message at most ``LAG`` sub-slots after its end."""

    def __init__(
        self,
        slider: Slider,
        length: int,
        min_confidence: float,
        watch: Watch,
        code: OuterCode | None = None,
    ) -> None:
        self._fresh = self.slider = replace(slider, turnover=1 / length)
        self.length, self.min_confidence, self._code = length, min_confidence, code
        self._trail, self._origin, self._awake = Trail(), 0, 0
        self._delivered: deque[Candidate] = deque()
        self.watch = watch

    @property
    def count(self) -> int:
        """How many sub-slots have arrived in all."""
        return self.slider.count

    def _idle(self, slot: Slot) -> bool:
        """Whether ``slot`` needs no layer, as no track is alive and nothing stood out lately."""
        stage = self.slider.stage
        busy = stage is not None and bool((stage.state.tracks.probability[:, -LAG:] > 0.3).any())
        self._awake = _WOKEN if _stands_out(slot) else self._awake - 1
        return not busy and self._awake <= 0

    def _odds_factor(self, cut: Candidate) -> float | None:
        """By how much its checks raise a cut's odds, or None if it fails them."""
        if self._code is None:
            return 1.0
        holds = self._code.holds(torch.tensor([cut.indices]))
        return 2.0 ** min(self._code.closing_bits + self._code.profile[-1], 64) if holds else None

    def _searched(self, ended: bool) -> list[Candidate]:
        """What a list search adds, among the messages whose last chance this is."""
        stage, found = self.slider.stage, list[Candidate]()
        if self._code is None or stage is None:
            return found
        size, count = stage.window.codebooks[0].size, stage.window.y.shape[-1]
        for end in range(self.count - LAG, self.count + 1 if ended else self.count - LAG + 1):
            known = self._trail.rows(), self._origin, end, list(self._delivered)
            for cut in searched_cuts(*known, self._code, snapshot_noise(stage), size, count):
                if cut.confidence >= self.min_confidence and not any(
                    map(cut.repeats, self._delivered)
                ):
                    found.append(cut)
                    self._delivered.append(cut)
        return found

    def _due(self, ended: bool) -> list[Candidate]:
        """The messages to give now: the sure ones, and the likely ones that cannot wait."""
        found: list[Candidate] = []
        known = self._trail.rows(), self._origin, self.length, self.count - LAG - 1
        for cut in cuts(*known, list(self._delivered)):
            if any(map(cut.repeats, self._delivered)):
                continue
            lag, factor = self.count - cut.end, self._odds_factor(cut)
            last_chance = ended or lag == LAG
            if factor is None:
                if last_chance and cut.confidence > 0.9:
                    self.watch.refused.append(cut.indices)
                continue
            odds = factor * cut.confidence
            cut = cut._replace(confidence=odds / (odds + 1 - cut.confidence))
            sure = cut.confidence >= _SURE and (lag >= _SOONEST or factor > 1)
            if cut.confidence >= self.min_confidence and (sure or last_chance):
                found.append(cut)
                self._delivered.append(cut)
        found += self._searched(ended)
        self.watch.delivered += len(found)
        while self._delivered and self._delivered[0].end < self._origin:
            self._delivered.popleft()
        return found

    def push(self, slot: Slot) -> list[Candidate]:
        """The messages that are finished with this sub-slot."""
        if self._idle(slot):
            self.slider = replace(self._fresh, count=self.count + 1)
            self._trail, self._origin = Trail(), self.count
            self._delivered.clear()
            return []
        slider = self.slider.pushed(slot)
        assert slider.stage is not None
        trail = self._trail.moved(slider.first - self._origin, slider.stage.state.tracks, _CONTEXT)
        # One more sub-slot than the oldest message shows whether that began where it should.
        spent = min(max(slider.count - LAG - self.length - 2 - self._origin, 0), trail.first)
        self.slider, self._trail, self._origin = (
            slider,
            trail.forgetting(spent),
            self._origin + spent,
        )
        found = self._due(ended=False)
        self.watch.observe(slider, self._trail.rows())
        return found

    def flush(self) -> list[Candidate]:
        """The messages that would still have waited, at the end of the stream."""
        slider, stage = self.slider, self.slider.stage
        if stage is None:
            return []
        for _ in range(_LAST_LAYERS):
            stage = slider.receiver.layer(stage.window, stage.state, 1, slider.model)
        self._trail = self._trail.moved(self._trail.first, stage.state.tracks)
        found = self._due(ended=True)
        self.watch.conclude()
        return found
