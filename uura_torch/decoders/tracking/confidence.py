"""From the decoder's own odds to the probability that a message is right."""

from typing import NamedTuple

import torch
from torch import Tensor

# Single precision resolves no smaller doubt, and no frame is credited with fewer wrong messages.
_LEAST_DOUBT, _LEAST_WRONG = 1e-8, 0.02


def features(own: Tensor, is_user: Tensor) -> Tensor:
    """``[K, 3]``: each row's log-odds of being wrong, ln of the frame's mean doubt, and 1.

    A model that misfits overstates its odds, and it shows by being unsure of other rows.
    """
    doubt = 1 - own
    in_frame = (doubt[is_user].sum() + _LEAST_WRONG) / is_user.sum().clamp(min=1)
    odds = (doubt + _LEAST_DOUBT).log() - (own + _LEAST_DOUBT).log()
    return torch.stack([odds, in_frame.log().expand_as(odds), torch.ones_like(odds)], 1)


class Calibration(NamedTuple):
    """A logistic regression on :func:`features`. ``python -m train.calibrate`` fits it."""

    own: float
    frame: float
    offset: float

    def __call__(self, own: Tensor, is_user: Tensor) -> Tensor:
        """The probability that each row is right, from the model's ``own [K]``."""
        return torch.sigmoid(-features(own, is_user) @ own.new_tensor(self)) * (own > 0)


PROVISIONAL = Calibration(1.0, 0.0, 0.0)
FINAL = Calibration(1.0, 0.0, 0.0)
