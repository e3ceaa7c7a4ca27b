"""Which codeword each class sent in one sub-slot, given a prediction of its channel."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.codebook import abs2
from uura_torch.decoders.matching import best_match, chosen_scores, match_probability, take
from uura_torch.decoders.scene import Scene, Snapshots
from uura_torch.decoders.tracking.channel import Measurement, Prediction
from uura_torch.detectors.counting import idle_quantile
from uura_torch.messages import ERASED

# All scores are log-likelihood ratios, in nats.
_FLOOR = 2.0  # a class goes without a codeword rather than take one that scores less
_STRANGER = 5.0  # with ln 2^J, the cost of explaining energy by a user that no class follows
_SURE = 6.0  # with ln 2^J, a score that no unexamined codeword is likely to beat
_WORST_EVIDENCE = -6.0
_SEARCH_WIDTH = 3
_SEARCH_ENTRIES = 2**20
_OUTSTANDING = 8
_MAX_MOVES = 6


class Association(NamedTuple):
    """The outcome for K classes in one sub-slot."""

    indices: Tensor
    """The codeword of each class, or -1."""
    wanted: Tensor
    """The same, but a class without one names the codeword it would take if it were alone."""
    measurement: Measurement
    evidence: Tensor
    """Log-odds that this sub-slot adds to the class's being a real user."""
    settled: Tensor
    """Whether a closer look could not change the class's codeword."""
    leftovers: Snapshots
    """Every examined codeword with its classes taken out."""
    taken: Tensor
    """Which of those have a class."""


class _Scorer:
    """Log-likelihood ratios for "class k is on this codeword" against "it is not"."""

    def __init__(self, prediction: Prediction, seen: Snapshots, size: int) -> None:
        self.seen = seen
        self.direction, self.amplitude, self.wobble = prediction.parts()
        self.variance = prediction.variance
        self.num_antennas = seen.values.shape[-1]
        self.mean = self.direction * self.amplitude[:, None]
        self.spread = self.variance + self.wobble / self.num_antennas
        self.stranger = math.log(size) + _STRANGER

    def _robust(self, energy: Tensor, variance: Tensor) -> Tensor:
        """ln CN(x; 0, variance·I) from ‖x‖², letting a stranger explain an excess at a cost."""
        count = self.num_antennas
        ratio = energy / (variance * count)
        with_stranger = ratio.clamp(min=1).log() + (1 + self.stranger / count)
        return (variance.log() + torch.minimum(ratio, with_stranger)) * -count

    def _ratio(self, energy: Tensor, along: Tensor, noise: Tensor) -> Tensor:
        """From a residual's energy and its projection on each class's direction, ``[K, S]``."""
        variance = noise + self.variance[:, None]
        widening = 1 + self.wobble[:, None] / variance
        misfit = (energy - abs2(along)).clamp(min=0) + abs2(
            along - self.amplitude[:, None]
        ) / widening
        return self._robust(misfit, variance) - widening.log() - self._robust(energy, noise)

    def against(self, residual: Snapshots) -> Tensor:
        """Scores ``[K, S]`` for joining each codeword, of which ``residual`` is left to explain."""
        along = self.direction.conj() @ residual.values.mT
        return self._ratio(abs2(residual.values).sum(-1), along, residual.noise)

    def leftovers(self, choice: Tensor) -> Snapshots:
        """The snapshots less the classes placed on them."""
        placed = (choice != ERASED).nonzero()[:, 0]
        values = self.seen.values.index_add(0, choice[placed], -self.mean[placed])
        noise = self.seen.noise.index_add(0, choice[placed], self.spread[placed])
        return Snapshots(self.seen.indices, values, noise)

    def own_view(self, choice: Tensor, leftovers: Snapshots) -> tuple[Tensor, Tensor]:
        """Each class's snapshot less the other classes on its codeword, and its noise."""
        noise = torch.maximum(leftovers.noise[choice] - self.spread, self.seen.noise[choice])
        return leftovers.values[choice] + self.mean, noise

    def moves(self, choice: Tensor) -> Tensor:
        """Scores ``[K, S]`` of each class on each codeword, with the other classes staying put."""
        leftovers = self.leftovers(choice)
        value, noise = self.own_view(choice, leftovers)
        along = (self.direction.conj() * value).sum(-1, keepdim=True)
        own = self._ratio(abs2(value).sum(-1, keepdim=True), along, noise[:, None])
        mine = choice[:, None] == torch.arange(len(leftovers.noise), device=choice.device)
        return torch.where(mine, own, self.against(leftovers))


def _improve(choice: Tensor, moves: Tensor) -> Tensor | None:
    """Apply the best moves that touch distinct codewords; None if no class wants to move."""
    best, target = moves.max(1)
    target = target.masked_fill(best < _FLOOR, ERASED)
    benefit = best.clamp(min=_FLOOR) - chosen_scores(moves, choice, _FLOOR)
    movers = (benefit > 0.1).nonzero()[:, 0]
    if len(movers) == 0:
        return None
    current, targets = choice.tolist(), target.tolist()
    touched: set[int] = set()
    for mover in movers[benefit[movers].argsort(descending=True)].tolist():
        ends = {current[mover], targets[mover]} - {ERASED}
        if not ends & touched:
            touched |= ends
            current[mover] = targets[mover]
    return choice.new_tensor(current)


def _steers(prediction: Prediction) -> Tensor:
    """Whether a prediction says enough of the channel to find a codeword that energy cannot."""
    return abs2(prediction.vector).sum(-1) > prediction.variance


def _assign(prediction: Prediction, seen: Snapshots, size: int) -> Association:
    """A one-to-one match, then single moves, which let classes share a codeword."""
    scorer = _Scorer(prediction, seen, size)
    alone = scorer.against(seen)
    choice = best_match(alone, _FLOOR)
    moves = scorer.moves(choice)
    for _ in range(_MAX_MOVES):
        if (better := _improve(choice, moves)) is None:
            break
        choice, moves = better, scorer.moves(better)
    trust = match_probability(alone, choice, _FLOOR, moves)
    leftovers = scorer.leftovers(choice)
    best_alone, favourite = alone.max(1)
    wanted = torch.where((choice == ERASED) & (best_alone > _FLOOR), favourite, choice)
    margin = chosen_scores(moves, choice, _FLOOR) - math.log(size)
    return Association(
        indices=take(seen.indices, choice, ERASED),
        wanted=take(seen.indices, wanted, ERASED),
        measurement=Measurement(*scorer.own_view(choice, leftovers), trust),
        evidence=(moves.logsumexp(1) - math.log(size)).clamp(min=_WORST_EVIDENCE),
        settled=(margin > _SURE * _steers(prediction)) & (trust > 0.999),
        leftovers=leftovers,
        taken=(choice[:, None] == torch.arange(len(seen.noise), device=choice.device)).any(0),
    )


def _search(scene: Scene, prediction: Prediction, classes: Tensor) -> Tensor:
    """The codewords of the whole codebook that lie best along each given class's channel."""
    direction, amplitude, wobble = (part[classes] for part in prediction.parts())
    spread = (prediction.variance[classes] + wobble).float()[:, None]
    found = []
    size = scene.slot.codebook.size
    for rows in torch.arange(len(classes)).split(max(1, _SEARCH_ENTRIES // size)):
        along, noise = scene.projections(direction[rows])
        pull = amplitude[rows].float()[:, None]
        scores = (abs2(along) * spread[rows] / noise + pull * (2 * along.real - pull)) / (
            noise + spread[rows]
        )
        found.append(scores.topk(min(_SEARCH_WIDTH, size)).indices.flatten())
    return torch.cat(found)


def associate(scene: Scene, prediction: Prediction) -> Association:
    """Match the classes to the codewords that stand out; search further for the unsettled ones."""
    size = scene.slot.codebook.size
    candidates = torch.cat([scene.support, scene.outstanding(_OUTSTANDING)]).unique()
    outcome = _assign(prediction, scene.snapshots(candidates), size)
    unsettled = (~outcome.settled & _steers(prediction)).nonzero()[:, 0]
    if len(unsettled) == 0:
        return outcome
    candidates = torch.cat([candidates, _search(scene, prediction, unsettled)]).unique()
    return _assign(prediction, scene.snapshots(candidates), size)


def explained_scene(scene: Scene, prediction: Prediction, outcome: Association) -> Scene:
    """The scene again, now cancelling each class's predicted channel from its codeword."""
    slot, indices = scene.slot, outcome.leftovers.indices
    num_antennas = slot.y.shape[-1]
    level = idle_quantile(num_antennas, 4 / slot.codebook.size)
    support = indices[outcome.taken | (outcome.leftovers.ratio() > level)]
    placed = (outcome.indices != ERASED).nonzero()[:, 0]
    rows = torch.searchsorted(support, outcome.indices[placed])
    direction, amplitude, wobble = (part[placed] for part in prediction.parts())
    trust = outcome.measurement.trust[placed]
    seen = scene.snapshots(support)
    means = torch.zeros_like(seen.values).index_add(
        0, rows, direction * (trust * amplitude)[:, None]
    )
    doubt = (wobble + (1 - trust) * amplitude.square()) / num_antennas
    modelled = torch.zeros_like(seen.noise).index_add(
        0, rows, trust * (prediction.variance[placed] + doubt)
    )
    # Where the classes explain less than they claim, the data decide how much to suppress.
    fitted = abs2(seen.values - means).mean(-1) - seen.noise
    return Scene(slot, support, torch.maximum(modelled, fitted), means)
