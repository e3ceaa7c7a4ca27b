"""A whole frame through the unrolled solver, with a class assignment that has a gradient."""

from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.detectors.ml import MLDetector
from uura_torch.layers import Classes
from uura_torch.layers.unrolled import UnrolledSolver
from uura_torch.maths.geometry import running_centre
from uura_torch.maths.likelihood import observe_normalised
from uura_torch.model.codebook import Codebook


class SlotOutput(NamedTuple):
    """One sub-slot of a batch."""

    layers: Tensor
    """γ after each layer, ``[depth, B, 2^J]``."""
    classes: Classes | None
    """The classes that it was stitched to; None in the first sub-slot."""


def assignment_logits(classes: Classes, log_gains: Tensor, sharpness: float) -> Tensor:
    """``[B, S, K]``: the softmax over K is each codeword's soft choice of class."""
    return -sharpness * classes.distances(log_gains)


def run_frames(
    solver: UnrolledSolver,
    y: Tensor,
    codebook: Codebook,
    slot_power: Tensor,
    num_classes: int,
    sharpness: float,
) -> tuple[list[SlotOutput], Tensor]:
    """Run ``y [B, L, n0, M]``; also return the codewords that opened the classes, ``[B, K]``.

    This is the decoder's loop with both of its hard choices made soft: which class a codeword
    picks, and which of several codewords keeps a class.
    """
    form, outputs = solver.architecture, []
    centres = counts = founders = torch.empty(0)
    for position, signal in enumerate(y.unbind(1)):
        observation = observe_normalised(signal, codebook)
        start = MLDetector()(observation) if form.start == "ml" else observation.zeros()
        log_power = slot_power[position].log().to(start).expand(codebook.size)
        classes = Classes(centres, log_power) if position else None
        if position == 0 and y.shape[1] > 1 and form.first_slot == "ml":
            layers = (start if form.start == "ml" else MLDetector()(observation)).expand(
                form.depth, -1, -1
            )
        else:
            layers = torch.stack(
                [it.gamma for it in solver.iterates(start, observation, classes)[1:]]
            )
        outputs.append(SlotOutput(layers, classes))

        listed = layers[-1].topk(min(num_classes, codebook.size)).indices
        log_gains = Classes(centres, log_power).log_gains(layers[-1], listed)
        if classes is None:
            centres, counts, founders = log_gains, torch.ones_like(log_gains), listed
            continue
        logits = assignment_logits(classes, log_gains, sharpness)
        point = (logits.softmax(-2) * log_gains.unsqueeze(-1)).sum(-2)
        weight = logits.softmax(-1).sum(-2).clamp(max=1)
        centres, counts = running_centre(centres, counts, point, weight), counts + weight
    return outputs, founders
