"""Two chains that have each other's sub-blocks, which no change of one codeword can mend.

Let dₗ be aₗ times the difference of their snapshots. Exchanging a set of sub-slots adds
-2 Σ dₗ·dₘ to the energies of their sums, over l in the set and m outside it.
"""

import math

import torch
from torch import Tensor

from uura_torch.decoders.static_search.chains import Chains
from uura_torch.maths.matching import row_argmax


def uncrossed(chains: Chains, amplitudes: Tensor) -> Chains:
    """Exchange the best set of sub-slots between chains that resemble each other most.

    The trust of both falls by the chance that another set is the right one.
    """
    count, num_slots = chains.indices.shape
    if count < 2:
        return chains
    units = torch.nn.functional.normalize(amplitudes @ chains.snapshots, dim=1)
    partners = row_argmax((units @ units.T).fill_diagonal_(-2))
    rows = torch.arange(count, device=partners.device)
    first = rows[(partners[partners] == rows) & (rows < partners)]
    second = partners[first]

    gaps = (chains.snapshots[first] - chains.snapshots[second]) * amplitudes[:, None]
    numbers = torch.arange(2**num_slots, device=rows.device)
    sets = ((numbers[:, None] >> numbers[:num_slots]) & 1).to(gaps)
    gains = chains.gains(amplitudes)
    variance = 1 / (2 / (gains[first] + gains[second]) + amplitudes.square().sum())
    scores = -2 * variance[:, None] * ((sets @ (gaps @ gaps.mT)) * (1 - sets)).sum(-1)
    # A shared codeword cannot be exchanged, and a set gives the same two messages as the rest.
    same = chains.indices[first] == chains.indices[second]
    fixed = same.scatter(1, (~same).int().argmax(1, keepdim=True), True)
    chance, best = scores.masked_fill(fixed.to(sets) @ sets.T > 0, -math.inf).softmax(1).max(1)

    source = rows[:, None].repeat(1, num_slots)
    exchanged = sets[best] > 0
    for own, other in ((first, second), (second, first)):
        source[own] = other[:, None].where(exchanged, own[:, None])
    indices, trust, snapshots = (field[source, numbers[:num_slots]] for field in chains)
    trust[torch.cat([first, second]), 0] *= chance.repeat(2)
    return Chains(indices, trust, snapshots)
