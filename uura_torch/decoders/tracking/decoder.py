"""The receiver as a decoder: on a sliding window as a frame arrives, then on all of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.decoders.base import Decoder, Estimate, SubSlot
from uura_torch.decoders.separation import doubt_notices
from uura_torch.decoders.tracking.diagnosis import diagnose
from uura_torch.decoders.tracking.findings import Findings
from uura_torch.decoders.tracking.static import backend
from uura_torch.layers import ChannelModel, Receiver
from uura_torch.layers.devices import on_device
from uura_torch.layers.receiver.network import Start
from uura_torch.layers.receiver.window import Slot, Window
from uura_torch.model.grid import ResourceGrid
from uura_torch.model.messages import ERASED
from uura_torch.support.checks import as_count
from uura_torch.support.progress import report_status

WINDOW, LAYERS_A_PUSH = 8, 2
_JUDGED_FROM = 3
"""A stream's first sub-slots say too little for a warning."""


@dataclass
class _Streamed:
    """The sliding window's findings, which are brought up to date only when they are read."""

    findings: Findings = field(default_factory=Findings)
    last: Slot | None = None


class Received(NamedTuple):
    """The sub-slots so far."""

    slots: tuple[Slot, ...]
    grid: ResourceGrid | None
    streamed: _Streamed


class TrackingDecoder(Decoder[Received]):
    """``sweeps`` is the most layers on a whole frame; at 0 the streamed rows are the final ones."""

    windowed = True

    def __init__(
        self,
        num_active: int | None,
        receiver: Receiver,
        sweeps: int | None = None,
        model: ChannelModel | None = None,
        start: Start | None = None,
    ) -> None:
        super().__init__(num_active)
        self.receiver, self.model, self.start = receiver, model, start
        self.depth = receiver.architecture.depth if sweeps is None else as_count("sweeps", sweeps)

    def step(self, state: Received | None, slot: SubSlot) -> tuple[Received, None]:
        self.receiver = on_device(self.receiver, slot.y.device)
        self.model = self.model and on_device(self.model, slot.y.device)
        state = state or Received((), slot.grid, _Streamed())
        return state._replace(slots=(*state.slots, Slot(slot.y, slot.codebook, slot.power))), None

    def _streamed(self, state: Received) -> Findings:
        slots, grid, cache = state
        found = cache.findings
        if not 0 < len(found.gamma) <= len(slots) or slots[len(found.gamma) - 1] is not cache.last:
            found = Findings()
        for end in range(len(found.gamma) + 1, len(slots) + 1):
            first = max(end - WINDOW, 0)
            window, last = Window.of(slots[first:end], grid), found.stage and found.stage.state
            entered = self.receiver.entered(window, last, first - found.trail.first, self.start)
            *_, stage = self.receiver.settle(window, entered, LAYERS_A_PUSH, self.model)
            found = found.after(first, stage)
        cache.findings, cache.last = found, slots[-1]
        return found

    def _whole(self, slots: Sequence[Slot], grid: ResourceGrid | None) -> Findings:
        found, latest = Findings(), None
        stages = self.receiver.stages(slots, grid, self.depth, self.model, self.start)
        for number, (first, stage) in enumerate(stages, 1):
            report_status(f"layer {number}: {int(stage.state.tracks.confidence.sum())} messages")
            found = found.after(*latest) if latest and latest[0] < first else found
            latest = first, stage
        assert latest is not None
        return found.after(*latest)

    def _listed(self, found: Findings, final: bool) -> Estimate:
        rows = found.rows.where(slice(self.num_active))
        indices, confidence = rows.indices, rows.confidence
        if final:
            # Listing a message lowers P_md + P_fa only if it is more likely right than wrong.
            weakest = rows.probability == rows.probability.amin(1, True)
            indices = indices.masked_fill(weakest & (confidence < 0.5)[:, None], ERASED)
            confidence = confidence * (indices != ERASED).all(1)
        return Estimate(indices, rows.gains, confidence, gamma=found.gamma)

    def read(self, state: Received) -> Estimate:
        found = self._listed(self._streamed(state), final=False)
        judged: Tensor = found.confidence if len(state.slots) >= _JUDGED_FROM else torch.empty(0)
        return found._replace(notices=doubt_notices(judged))

    def finish(self, state: Received) -> Estimate:
        slots, grid, _ = state
        if self.depth == 0:
            found = self._streamed(state)
        elif (static := backend.attempt(slots, grid, self.num_active, self.depth)) is None:
            found = self._whole(slots, grid)
        elif static.overload and backend.within_reach(slots, static):
            # Channels that change stall the static search just as too many users do.
            found = max(static, self._whole(slots, grid), key=lambda each: each.recovered)
        else:
            found = static
        notices = diagnose(found, slots, grid, self.num_active)
        return self._listed(found, final=self.depth > 0)._replace(notices=notices)
