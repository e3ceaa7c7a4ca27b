"""Finding new users: a beam search that adds one sub-slot at a time, in any order."""

from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.decoders.static_search.cancelling import Cancelled
from uura_torch.decoders.static_search.chains import Chains
from uura_torch.maths.matching import row_argmax

_PAIRS = 2**19
"""So many scores at once stay in the processor's cache."""
_FULL_DEPTH = 4
"""From this many sub-slots on, a chain shows whether it is a user's, and the beam narrows."""


class _Shortlist(NamedTuple):
    """A sub-slot's strongest codewords, with their snapshots times its amplitude."""

    indices: Tensor
    vectors: Tensor
    halves: Tensor
    """Half of each vector's energy."""

    def best(self, sums: Tensor) -> tuple[Tensor, Tensor]:
        """For each of ``sums [B, 2M]``, the entry that adds most to its energy, and how much."""
        entries = [sums.new_zeros(0, dtype=torch.int64)]
        for part in sums.split(max(1, _PAIRS // len(self.indices))):
            entries.append(row_argmax(torch.addmm(self.halves, part, self.vectors.T)))
        chosen = torch.cat(entries)
        return chosen, 2 * ((sums * self.vectors[chosen]).sum(1) + self.halves[chosen])


def _shortlists(frame: Cancelled, length: int) -> list[_Shortlist]:
    lists = []
    for rest, amplitude in zip(frame.rests, frame.amplitudes, strict=True):
        indices = rest.energies.topk(min(length, rest.codebook.size)).indices
        vectors = rest.snapshots(indices) * amplitude
        lists.append(_Shortlist(indices, vectors, vectors.square().sum(1) / 2))
    return lists


def _sums(lists: list[_Shortlist], places: Tensor) -> Tensor:
    parts = (own.vectors[at] * (at >= 0)[:, None] for own, at in zip(lists, places.T, strict=True))
    return torch.stack(list(parts)).sum(0)


def _extended(lists: list[_Shortlist], places: Tensor, power: Tensor, width: int) -> Tensor:
    """The ``width`` best chains that have one sub-slot more than ``places [B, L]``, best first."""
    sums, children, merits = _sums(lists, places), [], []
    energies, precision = sums.square().sum(1), (places >= 0).to(power) @ power
    for n, shortlist in enumerate(lists):
        rows = (places[:, n] < 0).nonzero()[:, 0]
        child = places[rows]
        child[:, n], added = shortlist.best(sums[rows])
        children.append(child)
        merits.append((energies[rows] + added) / (precision[rows] + power[n]))
    ranked = torch.cat(children)[torch.cat(merits).argsort(descending=True)]
    return ranked[_unlike(ranked)][:width]


def _unlike(places: Tensor) -> Tensor:
    """Which chains share no two codewords with an earlier one. Variants would fill the beam."""
    count, num_slots = places.shape
    first, second = torch.triu_indices(num_slots, num_slots, 1, device=places.device)
    rows, pairs = ((places[:, first] >= 0) & (places[:, second] >= 0)).nonzero().T
    keys = (pairs << 40) + (places[rows, first[pairs]] << 20) + places[rows, second[pairs]]
    keys, order = keys.sort(stable=True)
    repeats = rows[order[1:][keys[1:] == keys[:-1]]]
    return places.new_ones(count, dtype=torch.bool).index_fill_(0, repeats, False)


def grow(frame: Cancelled, width: int, length: int) -> Chains:
    """Chains through each sub-slot's ``length`` strongest codewords, in a beam of ``width``."""
    lists, power = _shortlists(frame, length), frame.amplitudes.square()
    num_slots = len(lists)
    seeds = torch.arange(min(width // num_slots + 1, *(len(each.indices) for each in lists)))
    places = torch.block_diag(*[seeds[:, None] + 1] * num_slots).to(power.device) - 1
    for depth in range(2, num_slots + 1):
        beam = max(width >> min(max(depth - _FULL_DEPTH + 1, 0), 2), 1)
        places = _extended(lists, places, power, beam)
    columns = list(zip(lists, places.T, strict=True))
    indices = torch.stack([own.indices[at] for own, at in columns], 1)
    snapshots = torch.stack([own.vectors[at] for own, at in columns], 1) / power.sqrt()[:, None]
    return Chains(indices, power.new_ones(indices.shape), snapshots)
