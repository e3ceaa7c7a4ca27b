"""What is expected of every user in every sub-slot: from the past, the future, and both."""

from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.decoders.tracking.joint.density import WHITE, Expected, Habits, Misfit, Seen
from uura_torch.decoders.tracking.joint.frame import Frame
from uura_torch.decoders.tracking.joint.spectra import normalised
from uura_torch.decoders.tracking.joint.users import Courses, Users
from uura_torch.decoders.tracking.models import FixedModel
from uura_torch.decoders.tracking.settings import LEADING_MODES

_PRIORS = (0.5, 1.0, 2.0, 4.0, 10.0, 30.0, 100.0, WHITE)
# One snapshot takes at most this many nats from a model's lead, and adds at most four times as
# many, so that outliers do not choose the model.
_MOST_LEAD = 15.0
# In nats a snapshot: the lead that directions need to be worth their cost, and the lag from which
# a forecast is not worth its own.
_WORTHWHILE, _USELESS = 0.3, -8.0
# Below this ν, and up to this many antennas, a search looks where the known users are.
_DIRECTED, _MOST_ANTENNAS = 50.0, 256


def _lead(density: Tensor, rival: Tensor, trust: Tensor) -> float:
    lead = (density - rival).nan_to_num(0).clamp(min=-_MOST_LEAD)
    return float((lead.clamp(max=4 * _MOST_LEAD) * trust).sum() / trust.sum().clamp(min=1))


def _focus(users: Users, whitening: Tensor | None) -> Tensor:
    """``[M, M]``: weights of mean square 1 that favour the directions where users are likely."""
    units = torch.nn.functional.normalize(users.seen.values[:, :, 0][users.trust > 0.5], dim=-1)
    expected = units.mH @ units * (units.shape[-1] / max(len(units), 1))
    values, vectors = torch.linalg.eigh(expected)
    weights = (values + 0.1) / (values + 1.1)
    if whitening is not None:
        # Users who are still to be found are what colours the noise.
        excess = torch.eye(len(whitening)).to(whitening) - whitening @ whitening
        weights, vectors = torch.linalg.eigh((vectors * weights) @ vectors.mH + 2 * excess)
        weights = weights.clamp(min=0.05)
    return vectors * (weights / weights.mean()).sqrt()


def fitted_habits(
    expected: Expected, seen: Seen, trust: Tensor, taper: Tensor | None = None
) -> Habits:
    """The ν, and the weight of the forecast, under which the snapshots are best predicted."""
    misfit, prior = Misfit(expected, seen), WHITE
    if expected.directions is not None:
        white = misfit.rows(WHITE).sum(-1)
        prior = max(
            _PRIORS[::-1],
            key=lambda x: _lead(misfit.rows(x).sum(-1), white, trust) - _WORTHWHILE * (x < WHITE),
        )
    if expected.forecast is None:
        return Habits(prior)
    lead = _lead(misfit.learned(taper), misfit.rows(prior)[..., 0], trust)
    return Habits(prior, float(torch.tensor(lead / 2).sigmoid()) if lead > _USELESS else 0.0, taper)


class Outlook(NamedTuple):
    """Expectations ``[K, L]``, none of which rests on the snapshot that it is for."""

    both: Expected
    past: Expected
    future: Expected
    seen: Seen
    """The snapshots in the leading modes, which are all that ``past`` and ``future`` have."""


def foresee(frame: Frame, users: Users, full: Courses, model: FixedModel) -> tuple[Outlook, Habits]:
    """What each user's other sub-slots say of each one. ``full`` holds the users in all modes."""
    few = users.leading(LEADING_MODES, frame.atoms)
    courses = full if few is users else Courses(few, frame.leading.atoms)
    values, noise = few.seen
    learned = model.forecasts(values[:, :, 0], noise[:, :, 0, 0].real, users.trust)
    forecasts = tuple(learned) or (None,) * 3
    both = courses.expected(spatial=frame.settings.uses("spatial"))._replace(forecast=forecasts[0])
    habits = fitted_habits(both, few.seen, few.trust, model.taper(values))
    if habits.prior < _DIRECTED and values.shape[-1] <= _MOST_ANTENNAS:
        habits = habits._replace(focus=_focus(few, frame.whitening))
    spatial = habits.prior < WHITE
    if frame.settings.uses("common") and len(users.gains):
        # A user's own spectrum would hide a crossing as fast fading, and flatter its evidence.
        common = frame.atoms.prior(
            normalised(users.spectra), users.trust.sum(1)[:, None, None] + 1e-9
        )
        courses = Courses(few._replace(spectra=users.gains[:, None, None] * common), courses.atoms)
    past = courses.expected(future=False, spatial=spatial)._replace(forecast=forecasts[1])
    future = courses.expected(past=False, spatial=spatial)._replace(forecast=forecasts[2])
    if few is not users:
        mean, covariance, *_ = full.expected()
        both = both._replace(mean=mean, covariance=covariance)
    return Outlook(both, past, future, few.seen), habits
