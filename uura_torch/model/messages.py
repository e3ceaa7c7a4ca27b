"""Messages as bits and as codeword indices, and the score of a decoded list."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.support.checks import as_count, as_integers

ERASED = -1


def _widths(num_bits: Any) -> list[int] | None:
    """J of each sub-block, if ``num_bits`` gives several."""
    if not isinstance(num_bits, list | tuple):
        return None
    return [as_count("num_bits", width, 1, 62) for width in num_bits]


def bits_to_indices(bits: Any, num_bits: int | Sequence[int]) -> Tensor:
    """``[..., L·J]`` bits, most significant first, to ``[..., L]`` zero-based indices.

    ``num_bits`` is J, or a list with the J of each sub-block.
    """
    bits = as_integers("bits", bits * 1)
    if (widths := _widths(num_bits)) is not None:
        if bits.ndim == 0 or bits.shape[-1] != sum(widths) or not widths:
            raise InputError(f"bits of shape {list(bits.shape)} do not split into {widths}")
        return torch.cat(list(map(bits_to_indices, bits.split(widths, -1), widths)), -1)
    width = as_count("num_bits", num_bits, 1, 62)
    if bits.ndim == 0 or bits.shape[-1] % width:
        raise InputError(f"bits of shape {list(bits.shape)} do not split into blocks of {width}")
    if (bits.abs() > 1).any():
        raise InputError("bits must be 0 or 1 (or -1 for an erasure)")
    blocks = bits.unflatten(-1, (bits.shape[-1] // width, width))
    indices = (blocks << _shifts(width, bits.device)).sum(-1)
    return indices.masked_fill((blocks == ERASED).any(-1), ERASED)


def indices_to_bits(indices: Any, num_bits: int | Sequence[int]) -> Tensor:
    """``[..., L]`` indices to ``[..., L·J]`` bits. An erased sub-block gives J times -1."""
    indices = torch.atleast_1d(as_integers("indices", indices))
    if (widths := _widths(num_bits)) is not None:
        if indices.shape[-1] != len(widths) or not widths:
            raise InputError(f"indices have {indices.shape[-1]} sub-blocks, num_bits {len(widths)}")
        return torch.cat(list(map(indices_to_bits, indices.split(1, -1), widths)), -1)
    width = as_count("num_bits", num_bits, 1, 62)
    if ((indices < ERASED) | (indices >= 2**width)).any():
        raise InputError(f"indices must lie in 0..{2**width - 1} (or be -1 for an erasure)")
    blocks = indices.unsqueeze(-1)
    bits = (blocks >> _shifts(width, indices.device)) & 1
    return bits.masked_fill(blocks == ERASED, ERASED).flatten(-2)


def _shifts(num_bits: int, device: torch.device) -> Tensor:
    return torch.arange(num_bits - 1, -1, -1, device=device)


def bit_strings(bits: Tensor) -> list[str]:
    """One string per message, with ``?`` for an erased bit."""
    return ["".join("01?"[bit] for bit in row) for row in bits.tolist()]


@dataclass(frozen=True)
class Score:
    """Whole-message errors of one frame, with the paper's three rates."""

    sent: int
    missed: int
    listed: int
    false: int

    @property
    def p_md(self) -> float:
        """Share of the users whose message is not in the list."""
        return self.missed / max(self.sent, 1)

    @property
    def p_fa(self) -> float:
        """Share of the list that nobody sent; 0 for an empty list."""
        return self.false / max(self.listed, 1)

    @property
    def p_e(self) -> float:
        """P_md + P_fa, between 0 and 2."""
        return self.p_md + self.p_fa


def score(indices: Any, true_indices: Any) -> Score:
    """Compare decoded ``[K̂, L]`` with sent ``[K, L]`` indices as unordered lists.

    A message with an erased sub-block is not in the list, and a repeated one counts once.
    """
    decoded, sent = _rows("indices", indices), _rows("true_indices", true_indices)
    if decoded and sent and len(decoded[0]) != len(sent[0]):
        raise InputError(
            f"indices have {len(decoded[0])} sub-blocks but true_indices have {len(sent[0])}"
        )
    listed = {row for row in decoded if ERASED not in row}
    missed = sum(row not in listed for row in sent)
    return Score(len(sent), missed, len(listed), len(listed - set(sent)))


def _rows(name: str, indices: Any) -> list[tuple[int, ...]]:
    indices = as_integers(name, indices)
    if indices.numel() and indices.ndim != 2:
        raise InputError(f"{name} must have shape [K, L], got {list(indices.shape)}")
    return [tuple(row) for row in indices.tolist()]


def agreements(first: Tensor, second: Tensor) -> Tensor:
    """In how many sub-slots the rows of ``[K, L]`` and ``[N, L]`` agree, ``[K, N]``."""
    counts = torch.zeros(len(first), len(second), dtype=torch.int16, device=first.device)
    for mine, theirs in zip(first.T, second.masked_fill(second == ERASED, -2).T, strict=True):
        counts += mine[:, None] == theirs
    return counts
