"""From the decoder's own odds to the probability that a message is right."""

from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.model.codebook import abs2

# Single precision resolves no smaller doubt, and no frame is credited with fewer wrong messages.
_LEAST_DOUBT, _LEAST_WRONG = 1e-8, 0.02


def likeness(snapshots: Tensor, gains: Tensor) -> Tensor:
    """From 0 to 1, how much each user ``[K, L, M]`` resembles another in direction and gain."""
    if len(gains) < 2:
        return torch.zeros_like(gains)
    units = torch.nn.functional.normalize(snapshots.to(torch.complex64), dim=-1).unbind(1)
    aligned = sum(abs2(each @ each.mH) for each in units) / len(units)
    levels = gains.clamp(min=1e-30).log()
    near = torch.exp(-(levels[:, None] - levels).square() / 2).fill_diagonal_(0)
    return (aligned * near).amax(1).nan_to_num(1)


class Doubts(NamedTuple):
    """What the model knows of each row, all ``[K]``."""

    own: Tensor
    """Its own probability that the row is right."""
    is_user: Tensor
    likeness: Tensor

    def features(self) -> Tensor:
        """``[K, 4]``: the log-odds of being wrong, those times the likeness, ln mean doubt, and 1.

        A model that misfits overstates its odds, most of all between users who are alike. It shows
        its misfit by being unsure of other rows.
        """
        doubt = 1 - self.own
        in_frame = (doubt[self.is_user].sum() + _LEAST_WRONG) / self.is_user.sum().clamp(min=1)
        odds = (doubt + _LEAST_DOUBT).log() - (self.own + _LEAST_DOUBT).log()
        columns = odds, odds * self.likeness, in_frame.log(), odds.new_ones(())
        return torch.stack(torch.broadcast_tensors(*columns), 1)

    def calibrated(self, weights: tuple[float, ...]) -> Tensor:
        """The probability that each row is right, by a logistic regression on the features."""
        return torch.sigmoid(-self.features() @ self.own.new_tensor(weights)) * (self.own > 0)


# From `python -m train.calibrate`.
PROVISIONAL = (0.460, -0.441, 0.724, 2.671)
FINAL = (0.457, -0.447, 0.486, 2.316)
