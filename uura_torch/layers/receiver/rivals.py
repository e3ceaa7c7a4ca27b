"""The pairs that are worth scoring, and how each stands against its rivals."""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from uura_torch.layers.receiver.sides import Sides
from uura_torch.layers.receiver.state import Nodes
from uura_torch.model.codebook import abs2

_RIVALS, _FEW_RIVALS = 7, 2
"""How many pairs each end asks for. It asks for few if its link is sure, or if it is faint."""
_SURE, _FAINT = 0.995, 3.0
_NO_RIVAL = -20.0


def inner(heads: Tensor, tails: Tensor) -> Tensor:
    """``[L, N, C]`` twice to the inner products across each cut, ``[L - 1, N, N]``."""
    return heads[:-1].conj() @ tails[1:].mT


def unit(x: Tensor) -> Tensor:
    """Complex ``[..., C]`` at a norm of 1."""
    return x * (abs2(x).sum(-1, True) + 1e-16).rsqrt()


def _shortlist(sides: Sides, nodes: Nodes, alike: Tensor) -> Tensor:
    """``[L - 1, N, N]``: the links, and the pairs that a rough score ranks best for either end."""
    seen, real = sides.snapshots, nodes.indices >= 0
    weights = (1 - seen.variance / abs2(seen.mean).mean(-1)).clamp(min=0.1)[..., None]
    now, (ahead, behind) = (
        unit((seen.mean * weights).flatten(2)),
        unit(sides.forecast.mean.flatten(3)),
    )
    cosine = (inner(ahead, now) + inner(now, behind)) / 2
    spectra = normalize(sides.history.features[..., 0].mul(1.5).exp(), dim=-1)
    gains = sides.gain.log()
    rough = 0.6 * abs2(cosine).sqrt() + 0.5 * cosine.real + 0.6 * alike + 0.8 * inner(*spectra)
    rough = rough - 0.12 * (gains[0, :-1, :, None] - gains[1, 1:, None]).abs()
    chosen = sides.neighbour[0, :-1, :, None] == torch.arange(real.shape[1], device=real.device)
    sure = chosen & (nodes.probability[1:, None] > _SURE)
    rough = rough.nan_to_num(-9) - 0.1 * (sure.any(2, True).float() + sure.any(1, True))
    rough = rough.where(real[:-1, :, None] & real[1:, None], -99)
    count = min(_RIVALS, real.shape[1])
    faint = (nodes.excess < _FAINT) & (nodes.track < 0)
    for axis, own in ((1, faint[1:, None]), (2, faint[:-1, :, None])):
        best = rough.topk(count, axis).indices
        rank = torch.arange(count, device=best.device).view(-1, *[1] * (2 - axis))
        allowed = (rank < _FEW_RIVALS) | ~(sure.any(axis, True) | own)
        chosen = chosen | torch.zeros_like(chosen).scatter(axis, best, allowed)
    return chosen & (rough > -99)


def largest(values: Tensor, ends: Tensor, count: int, least: float) -> Tensor:
    """The maximum of ``values [E, ...]`` over the pairs of each of ``count`` nodes."""
    places = ends.view(-1, *[1] * (values.ndim - 1)).expand_as(values)
    return values.new_full((count, *values.shape[1:]), least).scatter_reduce(
        0, places, values, "amax"
    )


class Rivals:
    """Reads values of nodes, and comparisons of all pairs, at the E chosen pairs.

    A ``side`` of 0 puts the head in the place of the one who predicts, and 1 the tail.
    """

    def __init__(self, sides: Sides, nodes: Nodes, alike: Tensor) -> None:
        with torch.no_grad():
            chosen = _shortlist(sides, nodes, alike)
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
        """``[L, N, ...]`` at one end of each pair."""
        return values.flatten(0, 1).index_select(0, self.ends[side])

    def pick(self, matrix: Tensor) -> Tensor:
        """``[L - 1, N, N]`` at each pair."""
        return matrix.flatten().index_select(0, self.places)

    def inner(self, own: Tensor, other: Tensor, side: int = 0) -> Tensor:
        """The inner product of ``own`` at that end with ``other`` at the opposite one."""
        return self.pick(inner(other, own)).conj() if side else self.pick(inner(own, other))

    def lead(self, scores: Tensor, side: int) -> Tensor:
        """``[E, S]``: how far each pair's ``scores`` are above those of that end's best rival."""
        ends = self.ends[side]
        rivals = scores.masked_fill(self._copied, _NO_RIVAL)
        best = largest(rivals, ends, self.count, _NO_RIVAL).index_select(0, ends)
        top = rivals >= best
        second = largest(rivals.masked_fill(top, _NO_RIVAL), ends, self.count, _NO_RIVAL)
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
