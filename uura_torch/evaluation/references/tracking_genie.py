"""The tracker's final pass, started from the truth. It is a reference, no decoder.

It shows what a perfect search would leave: the errors of messages that the data themselves
speak against.
"""

from typing import Any

import torch

from uura_torch.decoders.base import Estimate, Report, SubSlot, nothing_yet
from uura_torch.decoders.scene import Scene
from uura_torch.decoders.tracking import TrackingDecoder
from uura_torch.decoders.tracking.channel import Measurement, Motion
from uura_torch.decoders.tracking.models import FixedModel
from uura_torch.decoders.tracking.reception import receive
from uura_torch.decoders.tracking.tracks import Tracks
from uura_torch.receiver.stream import Stream
from uura_torch.simulation import SimulatedFrame
from uura_torch.support.notices import collect

# Only a start: the first sweep learns each user's motion from its true codewords.
_FIRST_RHO = 0.95


class _Seeded(TrackingDecoder):
    def __init__(self, frame: SimulatedFrame) -> None:
        super().__init__(len(frame.gains), FixedModel())
        self.sent, self.gains = frame.true_indices, frame.gains / frame.noise_var

    def step(self, state: Any, slot: SubSlot) -> tuple[Any, Report]:
        scenes: tuple[Scene, ...] = state or ()
        sent = self.sent[:, len(scenes)]

        def true_gamma(seen: SubSlot, _: Any = None) -> torch.Tensor:
            gains = self.gains * seen.codeword_power(sent)
            return gains.new_zeros(seen.codebook.size).index_add(0, sent, gains)

        scene = receive(slot, scenes[-1].view if scenes else None, self.gains, true_gamma)
        return (*scenes, scene), Report(true_gamma(slot), None, scene.view.whitening)

    def read(self, state: Any) -> Estimate:
        return nothing_yet(self.gains, len(state))

    def finish(self, state: Any) -> Estimate:
        slot, basis, _ = state[0].view
        ones = torch.ones_like(self.gains)
        motion = Motion(_FIRST_RHO * ones + 0j, ones / 2)
        tracks = Tracks.blank(
            self.gains[:, None] * basis.shares, motion, len(state), slot.y.shape[-1]
        )
        for position, (scene, sent) in enumerate(zip(state, self.sent.T, strict=True)):
            seen = scene.snapshots(sent)
            tracks.write(position, sent, Measurement(seen.values, seen.noise, ones))
        return self.final_pass(tracks, list(state), FixedModel(), None, search=False)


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
