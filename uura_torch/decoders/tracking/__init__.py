"""Stitching by channel: each class follows its user's channel vector from sub-slot to sub-slot.

- ``scene``: what one sub-slot says about each codeword, with the others' interference removed.
- ``association``: which codeword each class sent.
- ``channel``: the Kalman filter of each class's channel.
- ``correlation``: how fast each channel changes, learned as the frame goes.
- ``decoder``: the forward pass. ``smoothing``: the final pass.
"""

from uura_torch.decoders.tracking.decoder import SWEEPS, TrackingDecoder, tracking_decoder

__all__ = ["SWEEPS", "TrackingDecoder", "tracking_decoder"]
