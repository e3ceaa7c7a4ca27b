"""The boundary for received signals: shapes are checked and noise units entered here."""

import math
from typing import Any

import torch
from torch import Tensor

from uura_torch.errors import InputError, RangeWarning
from uura_torch.model.codebook import Codebook, total_energy
from uura_torch.model.slot_codebooks import SlotCodebooks
from uura_torch.support import limits
from uura_torch.support.checks import as_tensor
from uura_torch.support.notices import notify

# Beyond this ratio of received energy to noise, Ψ cannot be inverted in double precision.
_MAX_ENERGY = 1e13


def as_signal(
    y: Any, codebook: Codebook, layout: str, ranks: range, differentiable: bool = False
) -> Tensor:
    """Check that ``y`` is finite, ends in ``[n0, M]`` and has a number of axes in ``ranks``."""
    signal = as_tensor("y", y, differentiable)
    if signal.ndim not in ranks:
        raise InputError(f"y must have shape {layout}, got {list(signal.shape)}")
    if signal.shape[-2] != codebook.length:
        raise InputError(
            f"y has shape {list(signal.shape)}, but in {layout} n0 must be the codebook's "
            f"{codebook.length} rows"
        )
    if signal.shape[-1] == 0:
        raise InputError("y has no antennas: its last axis, M, is empty")
    limits.check_at_most("M (antennas)", signal.shape[-1], limits.MAX_ANTENNAS)
    return signal


def real_dtype(signal: Tensor) -> torch.dtype:
    """The precision of the results: single for a single-precision signal, else double."""
    return torch.float32 if signal.dtype in (torch.complex64, torch.float32) else torch.float64


def to_noise_units(signal: Tensor, noise_var: float) -> tuple[Tensor, Tensor]:
    """``[..., n0, M]`` over σ as complex128, and the variance used ``[...]``."""
    scaled = signal.to(torch.complex128) * (1 / math.sqrt(noise_var))
    excess = total_energy(scaled) / (signal.shape[-1] * _MAX_ENERGY)
    if not excess.isfinite().all():
        raise InputError("|y|² / noise_var overflows; are y and noise_var in the same unit?")
    if (excess > 1).any():
        notify(
            RangeWarning(
                "the signal is over 130 dB above noise_var, which double precision cannot resolve; "
                "the noise was taken as 130 dB below the signal"
            )
        )
        scaled = scaled / excess.clamp(min=1).sqrt()[..., None, None]
    return scaled, noise_var * excess.clamp(min=1)


def as_sub_slots(
    y: Any, codebooks: SlotCodebooks, batched: bool = True, differentiable: bool = False
) -> list[Tensor]:
    """The sub-slots of a frame, ``[n0, M]`` each, or ``[B, n0, M]`` each for a batch."""
    if codebooks.shared or not isinstance(y, list | tuple):
        layout, ranks = ("[L, n0, M] or [B, L, n0, M]", 5) if batched else ("[L, n0, M]", 4)
        y = as_signal(y, codebooks[0], layout, range(3, ranks), differentiable).unbind(-3)
    if len(y) == 0:
        raise InputError("y has no sub-slots: its axis L is empty")
    if codebooks.shared:
        return list(y)
    codebooks.check_count(len(y))
    slots = [
        as_signal(
            slot,
            codebooks[n],
            f"[n0, M] for sub-slot {n + 1}",
            range(2, 3 + batched),
            differentiable,
        )
        for n, slot in enumerate(y)
    ]
    if len({(slot.shape[:-2], slot.shape[-1]) for slot in slots}) > 1:
        shapes = [list(slot.shape) for slot in slots]
        raise InputError(f"the sub-slots of y may differ only in n0, but have shapes {shapes}")
    return slots
