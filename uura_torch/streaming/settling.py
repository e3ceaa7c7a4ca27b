"""The rows of a frame as its sub-slots arrive, and how much of each is settled."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from uura_torch.layers.state import map_tensors
from uura_torch.network.findings import window_activity
from uura_torch.network.sliding import Rows, Trail
from uura_torch.network.window import Slot
from uura_torch.streaming.slider import LAG, Slider


@dataclass(frozen=True)
class Streamed:
    """A stream's findings. Of a sub-slot that has left the window, only decisions are kept."""

    slider: Slider
    most_rows: int | None = None
    trail: Trail = field(default_factory=Trail)
    past_gamma: tuple[Tensor, ...] = ()
    """The activity vectors of the sub-slots before the window, as sparse tensors."""

    def pushed(self, slot: Slot) -> "Streamed":
        """The findings one sub-slot later."""
        slider, gamma = self.slider.pushed(slot), self.past_gamma
        assert slider.stage is not None
        if self.slider.stage is not None and slider.first > self.slider.first:
            gamma = (*gamma, window_activity(self.slider.stage)[0].to_sparse())
        trail = self.trail.moved(slider.first, slider.stage.state.tracks, context=0)
        if slider.count == LAG + 1:
            trail = trail.promising(self.most_rows)
        return replace(
            self, slider=slider, trail=trail.decided(slider.count - LAG), past_gamma=gamma
        )

    def listed(self) -> tuple[Rows, Tensor]:
        """The rows, and their settled sub-blocks. Those that have any come first, in one order."""
        rows, count = self.trail.rows(), self.trail.promised
        parts = rows.where(slice(count)), rows.where(slice(count, None)).ranked()
        rows = map_tensors(lambda *each: torch.cat(each), *parts).where(slice(self.most_rows))
        numbers = torch.arange(len(rows.indices), device=rows.indices.device)
        return rows, (numbers < count) * max(self.slider.count - LAG, 0)

    def gamma(self) -> tuple[Tensor, ...]:
        """The activity vector of every sub-slot."""
        assert self.slider.stage is not None
        return (*(each.to_dense() for each in self.past_gamma), *window_activity(self.slider.stage))


class Pending:
    """Sub-slots that are only streamed once somebody asks, since ``decode`` never does."""

    def __init__(self, known: Streamed, slots: tuple[Slot, ...] = ()) -> None:
        self._work = known, slots

    def pushed(self, slot: Slot) -> "Pending":
        """These pending sub-slots and one more."""
        known, slots = self._work
        return Pending(known, (*slots, slot))

    def get(self) -> Streamed:
        """The stream's findings after all pending sub-slots."""
        known, slots = self._work
        for slot in slots:
            known = known.pushed(slot)
        self._work = known, ()
        return known
