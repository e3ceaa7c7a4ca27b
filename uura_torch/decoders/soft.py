"""Soft outputs: from the probabilities of a row's links to those of its sub-blocks and bits."""

from collections.abc import Sequence

import torch
from torch import Tensor

from uura_torch.model.messages import ERASED, indices_to_bits

_SUREST = 1 - 1e-9


def sub_block_probabilities(indices: Tensor, probability: Tensor) -> Tensor:
    """``[Q, L]``: that each sub-block is right, from ``probability`` that it is if the earlier are.

    A row that is wrong is made of runs of several users' codewords, and counts as the user who has
    most of it. So a sub-block is right if the links hold between it and the row's *anchor*, which
    is the sub-block whose run is expected to be longest.
    """
    present = indices != ERASED
    first = present & ~torch.nn.functional.pad(present[:, :-1], (1, 0))
    # The first codeword of a run has no link, and its probability is that the run is a user's.
    founded = probability.where(first, 0).amax(1, True)
    logs = probability.where(present & ~first, 1).clamp(min=1e-30).log().cumsum(1)
    lengths = [((logs - anchor[:, None]).abs().neg().exp() * present).sum(1) for anchor in logs.T]
    anchors = (torch.stack(lengths, 1) * present).argmax(1, True)
    return (logs - logs.gather(1, anchors)).abs().neg().exp() * founded * present


def bit_logits(guesses: Tensor, probabilities: Tensor, num_bits: int | Sequence[int]) -> Tensor:
    """``[Q, L·J]``: ln P(1)/P(0). The bits of a wrong sub-block are taken to be random."""
    chance = probabilities.double().clamp(max=_SUREST)
    widths = guesses.new_tensor(num_bits).expand(guesses.shape[1])
    sizes = (chance.log1p() - (-chance).log1p()).repeat_interleave(widths, 1)
    return (sizes * (2 * indices_to_bits(guesses.clamp(min=0), num_bits) - 1)).to(probabilities)
