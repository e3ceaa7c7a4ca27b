"""The move for a frame in which nothing of a channel can be predicted but its directions.

Users of similar direction and gain then differ mostly at the edges of their angular spectra, where
a model of independent beams is wrong. Here each sub-slot is matched again by the exact Gaussian
likelihood, under the Toeplitz covariance of the spectrum that a user shows in the other sub-slots.
Spectra have two points a beam, which fix that covariance at every lag.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.decoders.matching import best_match, chosen_scores, match_probability, take
from uura_torch.decoders.tracking.joint.density import Expected, Seen
from uura_torch.decoders.tracking.joint.frame import Frame
from uura_torch.decoders.tracking.joint.users import Users
from uura_torch.decoders.tracking.models import FixedModel
from uura_torch.decoders.tracking.rows import at, select
from uura_torch.decoders.tracking.settings import ERASURE
from uura_torch.layers.forecast import Forecast, edge_taper
from uura_torch.model.codebook import abs2
from uura_torch.model.messages import ERASED

# Fewer antennas resolve too little. With more, beams are nearly independent and M³ is dear.
_ANTENNAS = range(16, 129)
_MIN_SLOTS = 3
_PASSES = 3
_MAX_GUESTS = 4
# In nats a snapshot: what a typical class's spectrum must gain over a flat one.
_DIRECTED = 4.0
# The rest were chosen on tuning seeds of linear arrays with spreads of 2° to 15°. Where the model
# predicts more than this share of a channel, its own matches are better.
_UNPREDICTABLE = 0.04
# The standard deviation, in beams, of the window over which a spectrum's level is fitted.
_WINDOW = 3.0
_LEVEL_STEPS, _LEVEL_PRIOR = 2, 0.02
# Estimated spectra overstate every likelihood ratio by about this factor.
_TEMPERATURE = 1.6


def _log_densities(spectra: Tensor, values: Tensor) -> Tensor:
    """ln p + M ln π, ``[K, S]``, of ``values [S, M]`` under ``spectra [K, 2M]``, noise included."""
    antennas = torch.arange(values.shape[-1], device=values.device)
    factor = torch.linalg.cholesky_ex(torch.fft.ifft(spectra)[:, antennas[:, None] - antennas]).L
    white = torch.linalg.solve_triangular(factor, values.mT, upper=False)
    volume = 2 * factor.diagonal(dim1=1, dim2=2).real.log().sum(1, True)
    return (-abs2(white).sum(1) - volume).nan_to_num(-1e12)


class _Choice(NamedTuple):
    rows: Tensor
    """Each class's row of the candidates, or -1."""
    trust: Tensor


def _share(spectra: Tensor, seen: Seen, absent: Tensor, scores: Tensor, rows: Tensor) -> None:
    """Seat classes beside others, and write the score of each beside its partner."""
    noise, columns = seen.noise.real.median(), torch.arange(len(absent), device=rows.device)
    own = chosen_scores(scores, rows, ERASURE)
    for guest in (rows == ERASED).nonzero()[:_MAX_GUESTS, 0].tolist():
        if rows[guest] != ERASED:
            continue
        together = _log_densities(spectra + spectra[guest] + noise, seen.values[:, 0]) - absent
        # The partner stays where it is, or both take a codeword that neither explains alone.
        allowed = (rows[:, None] == columns) | ~torch.isin(columns, rows)
        allowed[guest] = False
        gains = (together - own[:, None]).masked_fill(~allowed, -math.inf)
        partner, column = divmod(int(gains.argmax()), len(columns))
        if gains[partner, column] > ERASURE:
            # Any other class could be the guest instead, at the price of its own codeword.
            pairs = spectra + spectra[partner] + noise
            beside = _log_densities(pairs, seen.values[column])[:, 0] - absent[column]
            scores[:, column] = beside - own[partner]
            scores[partner, column] = together[partner, column] - ERASURE
            rows[guest] = rows[partner] = column
            own[partner], own[guest] = together[partner, column], scores[guest, column]


def _choose(spectra: Tensor, seen: Seen, cost: float) -> _Choice:
    values, noise = seen.values[:, 0], seen.noise.real.median()
    count, energy = values.shape[-1], abs2(values).mean(-1)
    stranger = -count * (energy.clamp(min=noise).log() + 1) - cost
    absent = torch.maximum(-count * (noise.log() + energy / noise), stranger)
    scores = _log_densities(spectra + noise, values) - absent
    rows = best_match(scores, ERASURE)
    _share(spectra, seen, absent, scores, rows)
    return _Choice(rows, match_probability(scores / _TEMPERATURE, rows, ERASURE / _TEMPERATURE))


def _beam_power(forecast: Forecast) -> Tensor:
    return (forecast.variance + abs2(forecast.mean) + abs2(forecast.factor)).double()


def _spectra(users: Users, position: int, forecast: Forecast) -> Tensor:
    """The model's spectra, ``[K, 2M]``, at the level that the other sub-slots measure.

    The model places a spectrum's edges well, but it forgets, and so misjudges the level.
    """
    power = _beam_power(forecast).nan_to_num(1)
    spectra = torch.stack([power, (power * power.roll(-1, 1)).sqrt()], -1).flatten(1)
    value, noise = users.seen.values, users.seen.noise[..., 0].real
    size, count = spectra.shape[-1], value.shape[-1]
    alone = ((users.indices[:, None] == users.indices).sum(1) == 1) & (users.indices != ERASED)
    alone[:, position] = False
    weights = (alone / alone.sum(1, True).clamp(min=1)).unsqueeze(-1)
    tapered = value[:, :, 0] * edge_taper(count).to(value.device)
    periodograms = abs2(torch.fft.fft(tapered, size)) / count
    lags = torch.arange(size, device=value.device)
    lags = (lags[:, None] - lags) % size
    window = (-(torch.minimum(lags, size - lags) / (2 * _WINDOW)).double().square() / 2).softmax(0)
    for _ in range(_LEVEL_STEPS):
        total = spectra[:, None] + noise
        # Each point counts by its Fisher information on the level, so those lost in noise do not.
        information = weights * (spectra[:, None] / total).square()
        measured, expected = (information * periodograms / total).sum(1), information.sum(1)
        spectra = spectra * (measured @ window + _LEVEL_PRIOR) / (expected @ window + _LEVEL_PRIOR)
    return spectra


def _forecasts(users: Users, model: FixedModel) -> list[Forecast]:
    values, noise = users.seen
    return model.forecasts(values[:, :, 0], noise[:, :, 0, 0].real, users.trust)


def only_directions(users: Users, model: FixedModel) -> bool:
    """Whether the users differ in direction and cannot be predicted, as :func:`rematch` needs."""
    num_users, num_slots, num_modes, count = users.seen.values.shape
    sizes_fit = num_users > 1 and num_slots >= _MIN_SLOTS and num_modes == 1 and count in _ANTENNAS
    if not sizes_fit or model.taper(users.seen.values) is None:
        return False
    forecast = at(_forecasts(users, model)[1], -1)
    power = _beam_power(forecast)
    predicted = (abs2(forecast.mean).sum(1) / power.sum(1)).nanmedian()
    total = power + users.seen.noise[..., 0].real.median(1).values
    directed = count * (total.mean(1).log() - total.log().mean(1)).nanmedian()
    return bool(predicted < _UNPREDICTABLE and directed > _DIRECTED)


def rematch(frame: Frame, users: Users, model: FixedModel) -> Users:
    """Match every sub-slot again, until the choices stand."""
    nobody = select(users, users.indices[:0, 0])
    positions = range(len(frame.slots))
    heard = [frame.hear(n, nobody, Expected(*at(nobody.seen, n))) for n in positions]
    for count in range(_PASSES):
        before = users.indices.clone()
        for position in sorted(positions, reverse=count % 2 == 1):
            indices, seen = heard[position].entries.indices, heard[position].instead
            if len(indices):
                spectra = _spectra(users, position, at(_forecasts(users, model)[0], position))
                rows, trust = _choose(spectra, seen, frame.stranger_cost(position))
                chosen = select(seen, rows.clamp(min=0))
                users.write(slice(None), position, take(indices, rows, ERASED), trust, chosen)
        if torch.equal(before, users.indices):
            break
    return users
