"""The older packet: a random seed, the payload and a CRC, scrambled sub-block by sub-block.

Devices implement this from docs/formats.md, so it can never change.
"""

import hashlib
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from uura_torch.model.messages import ERASED
from uura_torch.model.outer_code import OuterCode

_POLYNOMIALS = {
    6: 0x21,
    8: 0x9B,
    11: 0x621,
    12: 0x80F,
    16: 0x1021,
    24: 0x864CFB,
    32: 0x04C11DB7,
}
"""The usual ones, without their highest term. Any other width n takes xⁿ + x + 1."""


def _number(bits: Sequence[int]) -> int:
    return sum(bit << place for place, bit in enumerate(reversed(bits)))


def _bits(number: int, count: int) -> list[int]:
    return [number >> place & 1 for place in reversed(range(count))]


def crc(message: int, length: int, width: int) -> int:
    """The CRC of ``width`` bits over the ``length`` bits of the number ``message``."""
    if not width:
        return 0
    register = ones = 2**width - 1
    polynomial = _POLYNOMIALS.get(width, 0b11) & ones
    for place in reversed(range(length)):
        feedback = (register >> (width - 1) ^ message >> place) & 1
        register = (register << 1 & ones) ^ (polynomial * feedback)
    return register


def crc_bits_of(bits: Sequence[int], width: int) -> list[int]:
    """:func:`crc` from bits to bits."""
    return _bits(crc(_number(bits), len(bits), width), width)


def _first_state(width: int, cell: int) -> Any:
    return hashlib.shake_128(b"uura packet" + bytes([width]) + cell.to_bytes(4, "big"))


def masked(bits: list[int], width: int, cell: int, sending: bool) -> list[int]:
    """All sub-blocks after the seed, each XORed with a hash of those that were sent before it."""
    state, sent, found = _first_state(width, cell), bits[:width], []
    for first in range(width, len(bits), width):
        if ERASED in sent:
            break
        state.update(_number(sent).to_bytes(4, "big"))
        block, mask = bits[first : first + width], _bits(int.from_bytes(state.digest(4)), 32)
        other = [x if x == ERASED else x ^ by for x, by in zip(block, mask, strict=False)]
        found += other
        sent = other if sending else block
    return found + [ERASED] * (len(bits) - width - len(found))


class CrcCode(OuterCode):
    """This packet as a list search sees it: nothing can be tested before a path is whole."""

    # SHAKE128 runs on one path at a time.
    most_closings = 1500

    def __init__(self, width: int, num_slots: int, crc_bits: int, cell: int) -> None:
        self.width, self.cell = width, cell
        self.profile, self.closing_bits = (0,) * num_slots, crc_bits

    def start(self, device: torch.device) -> Tensor:
        return torch.zeros(1, 0, dtype=torch.int64, device=device)

    def expected(self, state: Tensor, slot: int) -> Tensor:
        return state.new_zeros(len(state))

    def carried(self, words: Tensor, slot: int) -> Tensor:
        return torch.zeros_like(words)

    def advanced(self, state: Tensor, words: Tensor, slot: int) -> Tensor:
        return state

    def _has_its_crc(self, words: list[int]) -> bool:
        state, plain, width = _first_state(self.width, self.cell), 0, self.width
        for before, word in pairwise(words):
            state.update(before.to_bytes(4, "big"))
            plain = plain << width | (word ^ int.from_bytes(state.digest(4)) >> (32 - width))
        payload, carried = divmod(plain, 2**self.closing_bits)
        length = width * (len(words) - 1) - self.closing_bits
        return crc(payload, length, self.closing_bits) == carried

    def closes(self, state: Tensor, indices: Tensor) -> Tensor:
        return indices.new_tensor(list(map(self._has_its_crc, indices.tolist()))).bool()
