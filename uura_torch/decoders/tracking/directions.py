"""A last look at a frame in which nothing of a channel can be predicted but its directions.

Users of similar direction and gain then differ mostly at the edges of their angular spectra, where
a model of independent beams is wrong. Here each sub-slot is matched again by the exact Gaussian
likelihood, under the Toeplitz covariance of the spectrum that a class shows in the other sub-slots.
Spectra have two points a beam, which fix that covariance at every lag.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.decoders.matching import best_match, chosen_scores, match_probability, take
from uura_torch.decoders.scene import Scene, Snapshots
from uura_torch.decoders.tracking.channel import Measurement, Prediction, uninformed
from uura_torch.decoders.tracking.models import FixedModel, LearnedModel
from uura_torch.decoders.tracking.rows import select
from uura_torch.decoders.tracking.scoring import STRANGER
from uura_torch.decoders.tracking.tracks import Tracks, sweep
from uura_torch.layers.forecast import Forecast, edge_taper
from uura_torch.model.codebook import abs2
from uura_torch.model.messages import ERASED

# Fewer antennas resolve too little. With more, beams are nearly independent and M³ is dear.
_ANTENNAS = range(16, 129)
_MIN_SLOTS = 3
_PASSES = 3
_OUTSTANDING = 8
_MAX_GUESTS = 4
# In nats a snapshot: what a typical class's spectrum must gain over a flat one, and the least
# score.
_DIRECTED = 8.0
_FLOOR = 2.0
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


def _share(spectra: Tensor, seen: Snapshots, absent: Tensor, scores: Tensor, rows: Tensor) -> None:
    """Seat classes beside others, and write the score of each beside its partner."""
    noise, columns = seen.noise.median(), torch.arange(len(absent), device=rows.device)
    own = chosen_scores(scores, rows, _FLOOR)
    for guest in (rows == ERASED).nonzero()[:_MAX_GUESTS, 0].tolist():
        if rows[guest] != ERASED:
            continue
        together = _log_densities(spectra + spectra[guest] + noise, seen.values[:, 0]) - absent
        # The partner stays where it is, or both take a codeword that neither explains alone.
        allowed = (rows[:, None] == columns) | ~torch.isin(columns, rows)
        allowed[guest] = False
        gains = (together - own[:, None]).masked_fill(~allowed, -math.inf)
        partner, column = divmod(int(gains.argmax()), len(columns))
        if gains[partner, column] > _FLOOR:
            # Any other class could be the guest instead, at the price of its own codeword.
            pairs = spectra + spectra[partner] + noise
            beside = _log_densities(pairs, seen.values[column])[:, 0] - absent[column]
            scores[:, column] = beside - own[partner]
            scores[partner, column] = together[partner, column] - _FLOOR
            rows[guest] = rows[partner] = column
            own[partner], own[guest] = together[partner, column], scores[guest, column]


def _choose(spectra: Tensor, seen: Snapshots, size: int) -> _Choice:
    values, noise = seen.values[:, 0], seen.noise.median()
    count, energy = values.shape[-1], abs2(values).mean(-1)
    stranger = -count * (energy.clamp(min=noise).log() + 1) - math.log(size) - STRANGER
    absent = torch.maximum(-count * (noise.log() + energy / noise), stranger)
    scores = _log_densities(spectra + noise, values) - absent
    rows = best_match(scores, _FLOOR)
    _share(spectra, seen, absent, scores, rows)
    return _Choice(rows, match_probability(scores / _TEMPERATURE, rows, _FLOOR / _TEMPERATURE))


def _beam_power(forecast: Forecast | None) -> Tensor:
    assert forecast is not None
    return (forecast.variance + abs2(forecast.mean) + abs2(forecast.factor)).double()


def _spectra(tracks: Tracks, position: int, prediction: Prediction) -> Tensor:
    """The model's spectra, ``[K, 2M]``, at the level that the other sub-slots measure.

    The model places a spectrum's edges well, but it forgets, and so misjudges the level.
    """
    power = _beam_power(prediction.forecast)
    spectra = torch.stack([power, (power * power.roll(-1, 1)).sqrt()], -1).flatten(1)
    value, noise, _ = tracks.measurements
    size, count = spectra.shape[-1], value.shape[-1]
    alone = ((tracks.indices[:, None] == tracks.indices).sum(1) == 1) & (tracks.indices != ERASED)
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


def only_directions(tracks: Tracks, model: FixedModel) -> bool:
    """Whether the classes differ in direction and cannot be predicted, as :func:`rematch` needs."""
    num_classes, num_slots, num_modes, count = tracks.measurements.value.shape
    sizes_fit = (
        num_classes > 1 and num_slots >= _MIN_SLOTS and num_modes == 1 and count in _ANTENNAS
    )
    if not (isinstance(model, LearnedModel) and model.tapered and sizes_fit):
        return False
    memory = model.start(tracks.at(0))
    for position in range(num_slots):
        memory = model.advance(memory, tracks.at(position))
    forecast = model.refine(uninformed(tracks.gain, count), memory).forecast
    assert forecast is not None
    power = _beam_power(forecast)
    predicted = (abs2(forecast.mean).sum(1) / power.sum(1)).median()
    total = power + tracks.measurements.noise.median(1).values
    directed = count * (total.mean(1).log() - total.log().mean(1)).median()
    return bool(predicted < _UNPREDICTABLE and directed > _DIRECTED)


def rematch(tracks: Tracks, scenes: list[Scene], model: FixedModel) -> None:
    """Match every sub-slot again, in place, until the choices stand."""

    def decide(position: int, prediction: Prediction) -> None:
        scene, held = scenes[position], tracks.indices[:, position]
        seen = scene.candidates(_OUTSTANDING, held[held != ERASED])
        spectra = _spectra(tracks, position, prediction)
        rows, trust = _choose(spectra, seen, scene.view.slot.codebook.size)
        chosen = select(seen, rows.clamp(min=0))
        measurement = Measurement(chosen.values, chosen.noise, trust)
        tracks.write(position, take(seen.indices, rows, ERASED), measurement)

    for count in range(_PASSES):
        before = tracks.indices.clone()
        sweep(tracks, count % 2 == 1, decide, scenes[0].view.slot.codebook.size, model, False)
        if torch.equal(before, tracks.indices):
            return
