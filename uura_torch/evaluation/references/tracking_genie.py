"""The tracker's final pass, started from the truth. It is a reference, no decoder.

It shows what a perfect search would leave: the errors of messages that the data themselves
speak against.
"""

from typing import Any

import torch

from uura_torch.decoders.base import Estimate, Report, SubSlot, nothing_yet
from uura_torch.decoders.tracking import TrackingDecoder
from uura_torch.decoders.tracking.channel import Motion
from uura_torch.decoders.tracking.joint.final import improve
from uura_torch.decoders.tracking.joint.frame import Activity, Record, prepare
from uura_torch.decoders.tracking.models import FixedModel
from uura_torch.receiver.stream import Stream
from uura_torch.simulation import SimulatedFrame
from uura_torch.support.notices import collect

# Only a start: the pass learns each user's motion from its true codewords.
_FIRST_RHO = 0.95


class _Seeded(TrackingDecoder):
    def __init__(self, frame: SimulatedFrame) -> None:
        super().__init__(len(frame.gains), FixedModel())
        self.sent, self.gains = frame.true_indices, frame.gains / frame.noise_var

    def step(self, state: Any, slot: SubSlot) -> tuple[Any, Report]:
        records: tuple[Record, ...] = state or ()
        sent = self.sent[:, len(records)]
        gains = self.gains * slot.codeword_power(sent)
        gamma = gains.new_zeros(slot.codebook.size).index_add(0, sent, gains)
        record = Record(slot, Activity(sent[:0], gains[:0]), 1.0)
        return (*records, record), Report(gamma)

    def read(self, state: Any) -> Estimate:
        return nothing_yet(self.gains, len(state))

    def finish(self, state: Any) -> Estimate:
        ones = torch.ones_like(self.gains)
        motion = Motion(_FIRST_RHO * ones + 0j, ones / 2)
        frame, users = prepare(
            state,
            self.sent,
            torch.ones_like(self.sent).to(ones),
            self.gains,
            motion,
            self.settings,
            None,
        )
        return self.conclude(improve(frame, users, FixedModel(), wanted=0))


def tracking_genie_indices(frame: SimulatedFrame) -> torch.Tensor:
    """The messages ``[K̂, L]`` that are left when the final pass starts from those sent."""
    if len(frame.gains) == 0:
        return frame.true_indices
    stream = Stream(
        frame.codebook, frame.noise_var, "tracking", None, frame.slot_power, grid=frame.grid
    )
    stream._decoder = _Seeded(frame)
    with collect():
        for y in frame.y:
            stream.push(y)
        return stream.finish().indices
