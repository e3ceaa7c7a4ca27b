"""Telling weak users from what the modes of a grid leave over of strong ones.

That leftover lies on many idle codewords, always in the strong user's direction. The fixed model
allows for it along each class's channel. The learned one does so only beam by beam, and can
string such codewords into a message.
"""

import torch
from torch import Tensor

from uura_torch.decoders.scene import Scene
from uura_torch.decoders.tracking.tracks import Tracks

# No leftover is stronger than this share of the strongest user.
_LEFTOVER = 0.03


def leaked_evidence(tracks: Tracks, scenes: list[Scene]) -> Tensor:
    """The nats, ``[K]``, that the noise along a weak class's own snapshots would explain as well.

    Noise that is c times the stated one passes for M ln c nats of signal.
    """
    values, gain = tracks.measurements.value, tracks.gain.sum(-1)
    if len(gain) == 0 or values.shape[2] == 1:
        return torch.zeros_like(gain)
    units = torch.nn.functional.normalize(values[:, :, 0], dim=-1)
    colours = torch.stack([scene.noise_along(units[:, at]) for at, scene in enumerate(scenes)])
    return values.shape[-1] * colours.log().sum(0) * (gain < _LEFTOVER * gain.max())
