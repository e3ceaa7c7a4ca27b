"""The pairs of nodes that are worth scoring, and how each stands against its rivals."""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from uura_torch.model.codebook import abs2, power_of
from uura_torch.network import thresholds
from uura_torch.network.features.scales import unit
from uura_torch.network.features.sides import Sides


def inner(heads: Tensor, tails: Tensor) -> Tensor:
    """``[L, N, C]`` twice to the inner products across each cut, ``[L - 1, N, N]``."""
    return heads[:-1].conj() @ tails[1:].mT


def _rough_scores(sides: Sides, likeness: Tensor) -> Tensor:
    """``[L - 1, N, N]``: a cheap score of every pair, from forecasts, directions and gains."""
    snapshots = sides.snapshots
    signal_share = (1 - snapshots.variance / power_of(snapshots.mean)).clamp(min=0.1)
    now = unit((snapshots.mean * signal_share[..., None]).flatten(2))
    forwards, backwards = unit(sides.forecast.mean.flatten(3))
    cosine = (inner(forwards, now) + inner(now, backwards)) / 2
    spectra = normalize(sides.history.features[..., 0].mul(1.5).exp(), dim=-1)
    log_gains = sides.gain.log()
    gain_gap = (log_gains[0, :-1, :, None] - log_gains[1, 1:, None]).abs()
    terms = abs2(cosine).sqrt(), cosine.real, likeness, inner(*spectra), gain_gap
    weighted = [weight * x for weight, x in zip(thresholds.SHORTLIST_WEIGHTS, terms, strict=True)]
    return sum(weighted[1:], weighted[0])


def _shortlisted(sides: Sides, likeness: Tensor) -> Tensor:
    """``[L - 1, N, N]``: the links, and the pairs that a rough score ranks best for either end."""
    nodes, real = sides.nodes, sides.nodes.indices >= 0
    both_real = real[:-1, :, None] & real[1:, None]
    if not sides.window.shortcuts.shortlist:
        return both_real
    chosen = sides.neighbour[0, :-1, :, None] == torch.arange(real.shape[1], device=real.device)
    sure = chosen & (nodes.probability[1:, None] > thresholds.SURE_LINK)
    sure_ends = sure.any(2, True).float() + sure.any(1, True)
    rough = _rough_scores(sides, likeness).nan_to_num(-9) - thresholds.SURE_END_PENALTY * sure_ends
    rough = rough.where(both_real, -99)
    longest = thresholds.SHORTLIST if sides.window.code is None else thresholds.PACKET_SHORTLIST
    count = min(longest, real.shape[1])
    faint = (nodes.excess < thresholds.OUTSTANDING_EXCESS) & (nodes.track < 0)
    for axis, is_faint in ((1, faint[1:, None]), (2, faint[:-1, :, None])):
        scores, best = rough.topk(count, axis)
        rank = torch.arange(count, device=best.device).view(-1, *[1] * (2 - axis))
        is_close = scores > scores.amax(axis, True) - thresholds.CLOSE_RIVAL
        allowed = ~(sure.any(axis, True) | is_faint) & ((rank < thresholds.SHORTLIST) | is_close)
        allowed = allowed | (rank < thresholds.SHORTEST_LIST)
        chosen = chosen | torch.zeros_like(chosen).scatter(axis, best, allowed)
    return chosen & (rough > -99)


def largest(values: Tensor, ends: Tensor, count: int, least: float) -> Tensor:
    """The maximum of ``values [E, ...]`` over the pairs of each of ``count`` nodes."""
    places = ends.view(-1, *[1] * (values.ndim - 1)).expand_as(values)
    return values.new_full((count, *values.shape[1:]), least).scatter_reduce(
        0, places, values, "amax"
    )


class Shortlist:
    """Reads values of nodes, and comparisons of all pairs, at the E chosen pairs.

    A ``side`` of 0 puts the head in the place of the one who predicts, and 1 the tail.
    """

    def __init__(self, sides: Sides, likeness: Tensor) -> None:
        """``likeness [L - 1, N, N]`` is the cosine between two sides' spatial covariances."""
        with torch.no_grad():
            chosen, nodes = _shortlisted(sides, likeness), sides.nodes
        self.width, self.count = chosen.shape[1], nodes.indices.numel()
        self._partners = sides.neighbour.flatten(1)
        # Two links can only cross over if both of the new pairs are scored.
        places = chosen.flatten().nonzero()[:, 0]
        mirrors = self._around(places)[2]
        chosen = chosen.flatten().index_fill(0, mirrors[mirrors >= 0], True)
        self.places = chosen.nonzero()[:, 0]
        self.ends = self._ends(self.places)
        numbers = pad(chosen.cumsum(0) - 1, (0, 1), value=-1)
        self._related = [numbers[each] for each in self._around(self.places)]
        self.linked = self._partners[0, self.ends[0]] == self.ends[1] % self.width
        # A free node on a held codeword shows all that its holder's prediction misses, so it would
        # tie with the holder's own node. It is no rival.
        held = nodes.indices[:, None, : nodes.num_held]
        copies = (nodes.indices[..., None] == held).any(2) & (nodes.track < 0)
        self._copied = (self.of(copies, 0) | self.of(copies, 1))[:, None]

    def _ends(self, places: Tensor) -> tuple[Tensor, Tensor]:
        heads = places // self.width
        return heads, (heads // self.width + 1) * self.width + places % self.width

    def _around(self, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The places of the head's link, of the tail's, and of the pair that they would leave."""
        (heads, tails), width = self._ends(places), self.width
        after, before = self._partners[0, heads], self._partners[1, tails]
        row = (heads // width * width + before) * width
        return (
            (heads * width + after).where(after >= 0, -1),
            (row + tails % width).where(before >= 0, -1),
            (row + after).where((after >= 0) & (before >= 0), -1),
        )

    def of(self, values: Tensor, side: int) -> Tensor:
        """The nodes' ``values [L, N, ...]`` at the head (0) or the tail (1) of each pair."""
        return values.flatten(0, 1).index_select(0, self.ends[side])

    def pick(self, matrix: Tensor) -> Tensor:
        """The entries of ``matrix [L - 1, N, N]`` that belong to the pairs, ``[E]``."""
        return matrix.flatten().index_select(0, self.places)

    def inner(self, own: Tensor, other: Tensor, side: int = 0) -> Tensor:
        """``[E]``: ownᴴ·other, for ``own [L, N, C]`` at one end and ``other`` at the opposite."""
        return self.pick(inner(other, own)).conj() if side else self.pick(inner(own, other))

    def lead(self, scores: Tensor, side: int) -> Tensor:
        """``[E, S]``: how far each pair's ``scores`` are above those of that end's best rival."""
        ends = self.ends[side]
        rivals = scores.masked_fill(self._copied, thresholds.NO_RIVAL)
        best = largest(rivals, ends, self.count, thresholds.NO_RIVAL).index_select(0, ends)
        top = rivals >= best
        second = largest(
            rivals.masked_fill(top, thresholds.NO_RIVAL), ends, self.count, thresholds.NO_RIVAL
        )
        return scores - second.index_select(0, ends).where(top, best)

    def exchange(self, scores: Tensor) -> Tensor:
        """``[E, S]``: what linking each pair gains, if the two nodes that it frees pair up.

        For a pair that is a link, it is what the best such change of either end would lose.
        """
        padded, linked = pad(scores, (0, 0, 0, 1)), self.linked[:, None]
        of_head, of_tail, mirror = (padded[each] for each in self._related)
        gains = scores + mirror - of_head - of_tail
        rivals = gains.masked_fill(linked | self._copied, -1e3)
        best = (largest(rivals, ends, self.count, -1e3).index_select(0, ends) for ends in self.ends)
        return gains.where(~linked, -torch.maximum(*best))
