"""Which codeword each class sent in one sub-slot, given a prediction of its channel."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.decoders.matching import best_match, chosen_scores, largest, match_probability, take
from uura_torch.decoders.scene import Scene, Snapshots
from uura_torch.decoders.tracking.beam_scoring import BeamScorer, scorer_of
from uura_torch.decoders.tracking.channel import Measurement, Prediction
from uura_torch.decoders.tracking.rows import select
from uura_torch.decoders.tracking.scoring import Crowd, Scorer
from uura_torch.decoders.tracking.settings import (
    DECISIVE,
    ERASURE,
    FALSE_STRANGERS,
    LEAST_VARIANCE_SHARE,
    MAX_MOVES,
    OUTSTANDING,
    SEARCH_WIDTH,
    STRANGER,
    SURE,
    WORST_EVIDENCE,
)
from uura_torch.detectors.counting import idle_quantile
from uura_torch.layers.forecast import to_beams
from uura_torch.model.codebook import abs2
from uura_torch.model.messages import ERASED

_SEARCH_ENTRIES = 2**20


class Association(NamedTuple):
    """The outcome for K classes in one sub-slot."""

    indices: Tensor
    """The codeword of each class, or -1."""
    measurement: Measurement
    evidence: Tensor
    """Log-odds that this sub-slot adds to the class's being a real user."""
    settled: Tensor
    """Whether a closer look could not change the class's codeword."""
    leftovers: Snapshots
    """Every examined codeword with its classes taken out."""
    seen: Snapshots
    """The same with their classes left in."""
    taken: Tensor
    """Which of those have a class."""


def _place(
    scorer: Scorer | BeamScorer, seen: Snapshots, choice: Tensor, alone: Tensor
) -> tuple[Crowd, Tensor]:
    """The classes on their codewords, and the score ``[K, S]`` of each single move."""
    placed = (choice != ERASED).nonzero()[:, 0]
    hosts, mean, spread = choice[placed], scorer.mean, scorer.spread
    leftovers = Snapshots(
        seen.indices,
        seen.values.index_add(0, hosts, -mean[placed]),
        seen.noise.index_add(0, hosts, spread[placed]),
    )
    noise = torch.maximum(leftovers.noise[choice] - spread, seen.noise[choice])
    crowd = Crowd(choice, placed, seen, leftovers, leftovers.values[choice] + mean, noise)

    # A class that is alone on its codeword, and far better there than anywhere, will not move.
    mine = choice[:, None] == torch.arange(len(seen.indices), device=choice.device)
    rival = torch.maximum(alone.masked_fill(mine, -math.inf).amax(1), scorer.stranger_cost)
    clear = chosen_scores(alone, choice, ERASURE) > rival + DECISIVE
    rows = (~clear | (mine.sum(0)[choice] > 1)).nonzero()[:, 0]
    return crowd, alone.index_put((rows,), scorer.among(crowd, rows, alone)) if len(rows) else alone


def _improve(choice: Tensor, moves: Tensor) -> Tensor | None:
    """Apply the best moves that touch distinct codewords; None if no class wants to move."""
    best, target = moves.max(1)
    target = target.masked_fill(best < ERASURE, ERASED)
    benefit = best.clamp(min=ERASURE) - chosen_scores(moves, choice, ERASURE)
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
    return abs2(prediction.vector).sum((-2, -1)) > prediction.variance.sum(-1)


def _assign(
    scorer: Scorer | BeamScorer, seen: Snapshots, alone: Tensor, steers: Tensor
) -> Association:
    """A one-to-one match on the scores ``alone``, then single moves, which let classes share."""
    crowd, moves = _place(scorer, seen, best_match(alone, ERASURE), alone)
    for _ in range(MAX_MOVES):
        if (better := _improve(crowd.choice, moves)) is None:
            break
        crowd, moves = _place(scorer, seen, better, alone)
    choice, _, _, leftovers, value, noise = crowd
    # A class that swaps onto a shared codeword still has the other classes there beside it.
    shared = torch.bincount(choice[crowd.placed], minlength=len(seen.indices)) > 1
    trust = match_probability(moves.where(shared, alone), choice, ERASURE, moves).double()
    log_size = scorer.stranger_cost - STRANGER
    margin = chosen_scores(moves, choice, ERASURE) - log_size
    return Association(
        indices=take(seen.indices, choice, ERASED),
        measurement=Measurement(value, noise, trust),
        evidence=(moves.logsumexp(1) - log_size).clamp(min=WORST_EVIDENCE).double(),
        settled=(margin > SURE * steers) & (trust > 0.999),
        leftovers=leftovers,
        seen=seen,
        taken=torch.isin(torch.arange(len(seen.indices), device=choice.device), choice),
    )


def _search(scene: Scene, prediction: Prediction) -> Tensor:
    """The codewords of the whole codebook that lie best along each class's channel."""
    vectors, variance, coherence, common_variance, *_ = prediction
    # The variance of the factor by which the true channel is a multiple of the prediction.
    doubt = (
        1 - coherence.square() + (variance + common_variance)[:, 0] / abs2(vectors).sum((-2, -1))
    )
    # Those whose phase is known come first, so that they can take the faster search together.
    order = (doubt / coherence.square()).argsort()
    chunks = order.split(max(1, _SEARCH_ENTRIES // scene.view.slot.codebook.size))
    scores = (scene.matches(vectors[rows], coherence[rows], doubt[rows]) for rows in chunks)
    return torch.cat([largest(each, SEARCH_WIDTH).flatten() for each in scores])


def as_seen(prediction: Prediction, scene: Scene) -> Prediction:
    """The prediction without what the suppression of the interferers hides of it."""
    whitening, vector = scene.view.whitening, prediction.vector
    if whitening.interferers is None:
        return prediction
    vector, forecast = vector - whitening.suppressed_part(vector), prediction.forecast
    if forecast is not None:
        hidden = (prediction.vector - vector)[:, 0].to(forecast.mean)
        forecast = forecast._replace(mean=forecast.mean - to_beams(hidden, prediction.taper))
    return prediction._replace(vector=vector, forecast=forecast)


def associate(scene: Scene, prediction: Prediction, search: bool = True) -> Association:
    """Match the classes to the codewords that stand out; search further for the unsettled ones."""
    visible = as_seen(prediction, scene)
    scorer = scorer_of(visible, scene.view.slot.codebook.size, scene)
    seen, steers = scene.candidates(OUTSTANDING), _steers(visible)
    alone = scorer.alone(seen)
    outcome = _assign(scorer, seen, alone, steers)
    unsettled = (~outcome.settled & steers).nonzero()[:, 0]
    if search and len(unsettled):
        found = _search(scene, select(visible, unsettled)).unique()
        more = scene.snapshots(found[~torch.isin(found, seen.indices)])
        scores = select(scorer, unsettled).alone(more)
        so_far = outcome.evidence[unsettled] + (scorer.stranger_cost[unsettled] - STRANGER)
        useful = (scores > (so_far - DECISIVE).clamp(min=0)[:, None]).any(0)
        if useful.any():
            seen = Snapshots(*(torch.cat([a, b[useful]]) for a, b in zip(seen, more, strict=True)))
            columns = alone.new_full((len(alone), int(useful.sum())), -1e4)
            columns[unsettled] = scores[:, useful]
            outcome = _assign(scorer, seen, torch.cat([alone, columns], 1), steers)
    if visible is prediction:
        return outcome
    # In the directions that the sub-slot hides, a class keeps what it believed.
    hidden = (prediction.vector - visible.vector) * prediction.coherence[:, None, None]
    measurement = outcome.measurement._replace(value=outcome.measurement.value + hidden)
    return outcome._replace(measurement=measurement)


def explained_scene(scene: Scene, prediction: Prediction, indices: Tensor, trust: Tensor) -> Scene:
    """The scene again, now cancelling each class's predicted channel from its codeword."""
    slot, basis, _ = scene.view
    num_antennas = slot.y.shape[-1]
    placed = (indices != ERASED).nonzero()[:, 0]
    seen = scene.candidates(OUTSTANDING, indices[placed])
    level = idle_quantile(num_antennas, FALSE_STRANGERS / slot.codebook.size)
    seen = select(seen, torch.isin(seen.indices, indices) | (seen.ratio(basis.shares) > level))
    seen = select(seen, seen.indices.argsort())
    rows = torch.searchsorted(seen.indices, indices[placed].contiguous())
    prediction, trust = select(as_seen(prediction, scene), placed), trust[placed, None]
    direction, amplitude, along_variance = prediction.parts()
    means = torch.zeros_like(seen.values)
    means.index_add_(0, rows, direction * (trust * amplitude)[..., None])
    doubt = (along_variance + (1 - trust) * amplitude.square()) / num_antennas
    # A first-order model overstates the error of a good prediction of smooth fading.
    belief = (prediction.variance * num_antennas / amplitude.square()).clamp(
        LEAST_VARIANCE_SHARE, 1
    )
    doubt = trust * (prediction.variance + doubt) * belief
    modelled = torch.zeros_like(seen.noise).index_add_(0, rows, doubt)
    # Where the classes explain less than they claim, the data decide how much to suppress.
    fitted = abs2(seen.values - means).mean(-1) - seen.noise
    variances = torch.maximum(modelled, fitted)
    return Scene(scene.view, seen.indices, variances, means, scene.fitted_floor())
