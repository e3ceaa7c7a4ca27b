"""The scores of ``scoring`` under a learned forecast, which has a variance for each beam."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.decoders.scene import Scene, Snapshots
from uura_torch.decoders.tracking.channel import Prediction
from uura_torch.decoders.tracking.rows import select
from uura_torch.decoders.tracking.scoring import Crowd, Scorer
from uura_torch.decoders.tracking.settings import FALLBACK, TAIL_STRANGER
from uura_torch.layers.forecast import Forecast, to_antennas, to_beams
from uura_torch.model.codebook import abs2

_ENTRIES = 2**18
# Beyond this many codewords times beams, each class is scored in full on a shortlist alone, and the
# white model stands in on the others.
_FEW_ENTRIES, _SHORTLIST = 4096, 12


def _tail(seen: Snapshots) -> Snapshots:
    return Snapshots(seen.indices, seen.values[:, 1:], seen.noise[:, 1:])


def _with(guest: Forecast, hosts: Forecast) -> Forecast:
    """The guest beside the hosts, whose means are cancelled. The hosts keep their pattern."""
    variance = guest.variance + hosts.variance + abs2(guest.factor)
    # The tails are those of whoever has the larger variance in a beam (Welch and Satterthwaite).
    tails = ((part.variance / variance).square() / part.freedom for part in (guest, hosts))
    return Forecast(guest.mean, variance, hosts.factor, 1 / (next(tails) + next(tails) + 1e-4))


class BeamScorer(NamedTuple):
    """The strongest mode is scored by ``forecast``, and the others as in :class:`Scorer`."""

    white: Scorer
    tail: Scorer | None
    forecast: Forecast
    colour: Tensor
    """The noise in each beam over its mean, the same in every row, ``[K, M]``."""
    taper: Tensor | None

    @property
    def mean(self) -> Tensor:
        return self.white.mean

    @property
    def spread(self) -> Tensor:
        return self.white.spread

    @property
    def stranger_cost(self) -> Tensor:
        return self.white.stranger_cost

    def _beams(self, values: Tensor) -> Tensor:
        taper = None if self.taper is None else self.taper[:1]
        return to_beams(values[:, 0].to(torch.complex64), taper)

    def _noise(self, noise: Tensor) -> Tensor:
        return noise[:, :1].float() * self.colour[:1]

    def _absent(self, beams: Tensor, noise: Tensor, hosts: Forecast | None = None) -> Tensor:
        """ln p of ``beams [S, M]`` with the hosts alone, or with a white stranger besides."""
        energy, count = abs2(beams), beams.shape[-1]
        if hosts is None:
            plain = -(noise.log() + energy / noise).sum(-1)
        else:
            plain = hosts.log_density(beams, noise)
        stranger = -count * (torch.maximum(energy.mean(-1), noise.mean(-1)).log() + 1)
        return torch.maximum(plain, stranger - self.stranger_cost[:1])

    def _chunks(self, beams: Tensor) -> list[Forecast]:
        size = max(1, _ENTRIES // max(beams.numel(), 1))
        parts = zip(*(field.split(size) for field in self.forecast.unsqueeze()), strict=True)
        return [Forecast(*part) for part in parts]

    def alone(self, seen: Snapshots) -> Tensor:
        """Scores ``[K, S]`` of each class on each codeword, as if no other class were there."""
        beams, noise = self._beams(seen.values), self._noise(seen.noise)
        absent = self._absent(beams, noise)
        if len(beams) > 2 * _SHORTLIST and beams.numel() > _FEW_ENTRIES:
            rows = (self.forecast.rough_density(beams, noise) - absent).topk(_SHORTLIST).indices
            present = self.forecast.unsqueeze().log_density(beams[rows], noise[rows])
            scores = present.new_full((len(rows), len(beams)), -math.inf)
            scores.scatter_(1, rows, present - absent[rows])
        else:
            present = torch.cat([part.log_density(beams, noise) for part in self._chunks(beams)])
            scores = present - absent
        if self.tail is not None:
            scores += self.tail.alone(_tail(seen))
        return torch.maximum(scores, self.white.alone(seen) - FALLBACK)

    def among(self, crowd: Crowd, rows: Tensor, alone: Tensor) -> Tensor:
        """Scores of the classes ``rows`` on each codeword, with the other classes staying put."""
        placed, hosts = crowd.placed, crowd.choice[crowd.placed]
        taken, position = hosts.unique(return_inverse=True)
        if len(taken) == 0:
            return alone[rows]

        def summed(field: Tensor) -> Tensor:
            return field.new_zeros(len(taken), field.shape[-1]).index_add_(
                0, position, field[placed]
            )

        _, variance, factor, freedom = map(summed, self.forecast)
        counts = position.bincount()
        hosting = Forecast(torch.zeros_like(factor), variance, factor, freedom / counts[:, None])
        beams, noise = (
            self._beams(crowd.leftovers.values[taken]),
            self._noise(crowd.seen.noise[taken]),
        )
        doubtful = select(self, rows)
        joining = [
            _with(part, hosting).log_density(beams, noise) for part in doubtful._chunks(beams)
        ]
        scores = torch.cat(joining) - doubtful._absent(beams, noise, hosting)

        mine = crowd.choice[rows, None] == taken
        sharing, column = (mine & (counts > 1)).nonzero().T
        if len(sharing):
            own, others = select(doubtful.forecast, sharing), select(hosting, column)
            rest = torch.maximum(others.variance - own.variance, 1e-5 * others.variance)
            others = others._replace(variance=rest, factor=others.factor - own.factor)
            value = self._beams(crowd.value[rows[sharing]])
            present = _with(own, others).log_density(value, noise[column])
            scores[sharing, column] = present - doubtful._absent(value, noise[column], others)
        if self.tail is not None:
            rest_of = Crowd(
                crowd.choice,
                placed,
                _tail(crowd.seen),
                _tail(crowd.leftovers),
                crowd.value[:, 1:],
                crowd.noise[:, 1:],
            )
            scores += self.tail.among(rest_of, rows, alone)[:, taken]
        moves = alone[rows]
        # Heavy tails let a host absorb a weak guest, whom the white model still finds.
        scores = torch.maximum(scores, self.white.among(crowd, rows, alone)[:, taken] - FALLBACK)
        moves[:, taken] = scores.where(~mine | (counts > 1), moves[:, taken])
        return moves

    def log_density(self, value: Tensor, noise: Tensor) -> Tensor:
        """ln p(snapshot | class), ``[K]``, up to a constant."""
        density = self.forecast.log_density(self._beams(value), noise[:, :1].float())
        if self.tail is not None:
            density += self.tail.log_density(value[:, 1:], noise[:, 1:])
        return torch.maximum(density, self.white.log_density(value, noise) - FALLBACK)


def scorer_of(prediction: Prediction, size: int, scene: Scene | None = None) -> Scorer | BeamScorer:
    """The scorer that suits a prediction, in the noise of ``scene`` or else in white noise."""
    white, forecast = Scorer.of(prediction, size), prediction.forecast
    if scene is not None:
        white = white._replace(colour=scene.noise_along(white.direction) - 1)
    if forecast is None:
        return white
    tail = None
    if white.variance.shape[1] > 1:
        cost = torch.full_like(white.stranger_cost, TAIL_STRANGER)
        tail = Scorer(*[*(field[:, 1:] for field in white[:-1]), cost])
    colour = torch.ones_like(forecast.variance)
    if scene is not None:
        beams = to_antennas(torch.eye(colour.shape[-1]).to(white.direction))
        colour = colour * scene.noise_along(beams).float()
    return BeamScorer(white, tail, forecast, colour, prediction.taper)
