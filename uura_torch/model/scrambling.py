"""A fixed, invertible mixing of a whole message: a Feistel network of eight rounds on SHAKE128.

Devices implement it from docs/formats.md, so it can never change.
"""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.model.messages import ERASED
from uura_torch.support.checks import as_integers

_ROUNDS = range(8)


def _mixed(bits: Any, rounds: Iterable[int]) -> Tensor:
    bits = as_integers("bits", bits * 1)
    if bits.ndim == 0:
        raise InputError("bits must have shape [..., b], but are a single number")
    if (bits.abs() > 1).any():
        raise InputError("bits must be 0 or 1 (or -1 for an erasure)")
    length = bits.shape[-1]
    rows = (bits == 1).reshape(bits.shape[:-1].numel(), length).numpy(force=True).astype(np.uint8)
    halves = rows[:, : length // 2], rows[:, length // 2 :]
    for number in rounds:
        label = b"uura" + bytes([number]) + length.to_bytes(4, "big")
        for changed, kept in zip(halves[number % 2], halves[1 - number % 2], strict=True):
            digest = hashlib.shake_128(label + np.packbits(kept).tobytes()).digest(length // 16 + 1)
            changed ^= np.unpackbits(np.frombuffer(digest, np.uint8), count=len(changed))
    mixed = torch.from_numpy(rows).to(bits).view(bits.shape)
    return mixed.masked_fill((bits == ERASED).any(-1, keepdim=True), ERASED)


def scramble(bits: Any) -> Tensor:
    """``[..., b]`` to ``[..., b]``, so that messages that differ anywhere look unrelated."""
    return _mixed(bits, _ROUNDS)


def unscramble(bits: Any) -> Tensor:
    """The inverse of :func:`scramble`. One erased bit (-1) erases its whole message."""
    return _mixed(bits, reversed(_ROUNDS))
