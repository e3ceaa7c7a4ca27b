"""Deciding each sub-block again, along the channel that the other sub-slots show."""

import torch
from torch import Tensor

from uura_torch.decoders.static_search.cancelling import Cancelled, Rest
from uura_torch.decoders.static_search.chains import Chains, as_complex
from uura_torch.decoders.static_search.settings import SEARCH_WIDTH
from uura_torch.maths.matching import largest

_ENTRIES = 2**20


def _best_along(rest: Rest, summed: Tensor, held: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
    """The codewords ``[K, W]`` that lie best along ``summed [K, 2M]``, and their inner products.

    The part ``own`` of each user that was cancelled on the codeword ``held`` is put back first.
    """
    waves = as_complex(summed).conj() @ rest.rows.mT
    waves += rest.words(held) * (as_complex(own) * as_complex(summed).conj()).sum(1, True)
    indices, products = [], []
    for part in waves.split(max(1, _ENTRIES // rest.codebook.size)):
        match = rest.codebook.real_correlation(part)
        indices.append(largest(match, SEARCH_WIDTH + 1))
        products.append(match.gather(1, indices[-1]))
    return torch.cat(indices), torch.cat(products)


def decide(frame: Cancelled, chains: Chains, own: Tensor, margin: float) -> Chains:
    """One sweep. ``own [K, L, 2M]`` is the part of each snapshot that ``frame`` lacks.

    A codeword whose log-likelihood ratio exceeds J ln 2 by m nats has a better rival with a
    probability under e⁻ᵐ. From the ``margin`` on, none is sought.
    """
    indices, trust, snapshots = (field.clone() for field in chains)
    count, gains = frame.num_antennas, chains.gains(frame.amplitudes)
    for n, (rest, cost) in enumerate(zip(frame.rests, frame.bit_costs, strict=True)):
        weights, amplitude = trust * frame.amplitudes, frame.amplitudes[n]
        weights[:, n] = 0
        summed = (weights[:, None] @ snapshots)[:, 0]
        # The variance of the channel given the other sub-slots, and given this one as well.
        without = 1 / (1 / gains + weights @ frame.amplitudes)
        within = 1 / (1 / without + amplitude.square())
        x = snapshots[:, n]
        score = within * amplitude * ((2 * summed + amplitude * x) * x).sum(1)
        idle = (without - within) * summed.square().sum(1) + count * (without / within).log()
        rows = (score - idle < cost + margin).nonzero()[:, 0]
        trust[:, n] = 1
        if len(rows) == 0:
            continue
        held = indices[rows, n]
        rivals, products = _best_along(rest, summed[rows], held, own[rows, n])
        scores = within[rows, None] * amplitude * (2 * products + amplitude * rest.energies[rivals])
        scores = torch.cat(
            [score[rows, None], scores.where(rivals != held[:, None], -torch.inf)], 1
        )
        trust[rows, n], best = scores.softmax(1).max(1)
        moved = best > 0
        rows, chosen = rows[moved], rivals[moved].gather(1, best[moved, None] - 1)[:, 0]
        overlap = (rest.words(chosen).conj() * rest.words(held[moved])).sum(1, True)
        back = torch.view_as_real(overlap * as_complex(own[rows, n])).flatten(1)
        indices[rows, n], snapshots[rows, n] = chosen, rest.snapshots(chosen) + back
    return Chains(indices, trust, snapshots)
