"""Losses for the gains, the support and the stitching. Only these see the truth."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from uura_torch.layers import Classes
from uura_torch.training.network import assignment_logits

_OFFSET = 0.05


def gamma_loss(gamma: Tensor, true_gamma: Tensor) -> Tensor:
    """ln of the error in ln(1 + γ) per user, so that neither strong users nor hard frames rule."""
    target = true_gamma.log1p().expand_as(gamma)
    error = functional.huber_loss(gamma.log1p(), target, reduction="none").sum(-1)
    return (error / (true_gamma > 0).sum(-1) / _OFFSET).log1p().mean()


def support_loss(gamma: Tensor, true_indices: Tensor, num_rivals: int, slope: float) -> Tensor:
    """A logistic loss on ranking each sent codeword, ``[B, K]``, above the strongest idle ones."""
    level = (gamma + _OFFSET).log()
    rivals = (
        level.scatter(-1, true_indices, -math.inf).topk(min(num_rivals, level.shape[-1])).values
    )
    return functional.softplus(
        slope * (rivals.unsqueeze(-2) - level.gather(-1, true_indices).unsqueeze(-1))
    ).mean()


def stitching_loss(
    gamma: Tensor, classes: Classes, true_indices: Tensor, membership: Tensor, sharpness: float
) -> Tensor:
    """Cross-entropy of the soft assignment; ``membership [B, K, K̂]`` marks each user's class."""
    logits = assignment_logits(classes, classes.log_gains(gamma, true_indices), sharpness)
    # A collision puts a codeword far from its class whatever the layers do, hence the log1p.
    surprise = (-logits.log_softmax(-1)).log1p()
    return (surprise * membership).sum() / membership.sum().clamp(min=1)


def count_misses(gamma: Tensor, true_gamma: Tensor, num_active: int) -> Tensor:
    """Active codewords that are not among the ``num_active`` largest, per frame."""
    values, listed = gamma.topk(min(num_active, gamma.shape[-1]))
    active = (true_gamma > 0).expand_as(gamma)
    return active.sum(-1) - torch.logical_and(active.gather(-1, listed), values > 0).sum(-1)
