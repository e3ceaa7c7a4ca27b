"""New classes for energy that no class explains."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.decoders.scene import Snapshots, View
from uura_torch.decoders.tracking.channel import Measurement
from uura_torch.decoders.tracking.settings import BIRTH_EVIDENCE


class Births(NamedTuple):
    """The codewords on which classes are born."""

    indices: Tensor
    measurement: Measurement
    evidence: Tensor


def give_birth(leftovers: Snapshots, chosen: Tensor, view: View) -> Births:
    """One class for each row of ``leftovers`` picked by ``chosen``."""
    ratio, noise = leftovers.ratio(view.basis.shares)[chosen].clamp(min=1), leftovers.noise[chosen]
    evidence = leftovers.values.shape[-1] * (ratio - 1 - ratio.log()) - math.log(
        view.slot.codebook.size
    )
    measurement = Measurement(leftovers.values[chosen], noise, torch.ones_like(ratio))
    return Births(
        leftovers.indices[chosen], measurement, evidence.clamp(-BIRTH_EVIDENCE, BIRTH_EVIDENCE)
    )


def with_best(chosen: Tensor, merit: Tensor, count: int) -> Tensor:
    """``chosen`` and the ``count`` entries of highest positive ``merit``."""
    values, best = merit.topk(max(0, min(count, len(merit))))
    return chosen.index_fill(0, best[values > 0], True)
