"""What each channel model's own probabilities overlook, taken off the final confidence."""

from itertools import pairwise

import torch
from torch import Tensor

from uura_torch.decoders.tracking.tracks import Tracks
from uura_torch.model.codebook import abs2

_CHANCE = 0.01
# A logistic curve through the 100 wrong rows among 3,357 that would be rated above 0.99, on tuning
# drops of UMa at 120 km/h.
_MOST_RISK, _EVEN_RATIO, _RATIO_SCALE = 0.12, 1.15, 0.14
# A logistic regression on 13,460 messages of 565 tuning frames, each from a random scenario of
# linear-array, Rician, delay-Doppler or UMa fading. Fitted to any three, it held on the fourth.
_BY_OWN_ODDS, _BY_FRAME_DOUBT, _OFFSET = 0.41, 0.41, 1.5
# Single precision resolves no smaller doubt, and no frame is credited with fewer wrong messages.
_LEAST_DOUBT, _LEAST_WRONG = 1e-8, 0.05


def lookalike_risk(tracks: Tracks) -> Tensor:
    """The chance of a crossing that a model of independent antennas cannot see, ``[K]``.

    Users from one direction resemble each other far more than that model allows. The risk grows as
    either end of a class's step resembles another class's as much as it does its own other end.
    """
    values = tracks.measurements.value[:, :, 0].to(torch.complex64)
    count, num_slots, num_antennas = values.shape
    worst = torch.zeros(count, device=values.device)
    if count > 1 and num_antennas > 1:
        units = (values / values.norm(dim=-1, keepdim=True).clamp(min=1e-30)).unbind(1)
        by_chance = 1 - (_CHANCE / (count * num_slots)) ** (1 / (num_antennas - 1))
        for before, after in pairwise(units):
            alike = abs2(after @ before.mH)
            own = alike.diagonal().clamp(min=1e-6)
            rival = torch.maximum(alike.fill_diagonal_(0).amax(0), alike.amax(1))
            worst = torch.maximum(worst, rival / own * (rival > by_chance))
    return _MOST_RISK * ((worst.double() - _EVEN_RATIO) / _RATIO_SCALE).sigmoid()


def tempered(confidence: Tensor, is_user: Tensor) -> Tensor:
    """The probability that each row is right, from a learned model's own ``confidence [K]``.

    That model takes its errors in different beams as independent. Where users share a direction
    they are not, so it overstates its log-odds, and the more so the more rows it is unsure of.
    """
    doubt = 1 - confidence
    frame_doubt = (doubt[is_user].sum() + _LEAST_WRONG) / is_user.sum().clamp(min=1)
    own_odds = (doubt + _LEAST_DOUBT).log() - confidence.log()
    odds = _BY_OWN_ODDS * own_odds + _BY_FRAME_DOUBT * frame_doubt.log() + _OFFSET
    return torch.minimum(confidence, torch.sigmoid(-odds))
