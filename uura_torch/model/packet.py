"""Packets: a random seed, the payload and a CRC, scrambled so that each sub-block reads at once.

Devices implement this from docs/formats.md, so it can never change.
"""

import hashlib
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.model.messages import ERASED
from uura_torch.support import limits
from uura_torch.support.checks import as_count, as_integers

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


class Unpacked(NamedTuple):
    """What whole packets hold."""

    payload: Tensor
    """``[..., b]``. All of a payload is -1 unless it is ``valid``."""
    valid: Tensor
    """``[...]``: no bit was erased, and the CRC holds if there is one."""


def _as_bits(name: str, bits: Any, erasures: bool) -> Tensor:
    if isinstance(bits, str | bytes):
        raise InputError(f"{name} must be an array of bits, not {type(bits).__name__}")
    bits = as_integers(name, bits * 1)
    if bits.ndim == 0:
        raise InputError(f"{name} must have shape [..., b], but is a single number")
    if ((bits > 1) | (bits < (ERASED if erasures else 0))).any():
        raise InputError(f"{name} must be 0 or 1" + " (or -1 for an erasure)" * erasures)
    return bits


def _rows(bits: Tensor) -> list[list[int]]:
    return bits.reshape(bits.shape[:-1].numel(), bits.shape[-1]).tolist()


def _number(bits: Sequence[int]) -> int:
    return sum(bit << place for place, bit in enumerate(reversed(bits)))


def _bits(number: int, count: int) -> list[int]:
    return [number >> place & 1 for place in reversed(range(count))]


@dataclass(frozen=True)
class Packet:
    """What devices and their receiver agree on. It costs ``num_bits + crc_bits`` bits a message.

    ``num_bits`` is J. The ``cell`` costs nothing: another cell's packets read as random bits, and
    so fail the CRC.
    """

    num_bits: int
    crc_bits: int = 0
    cell: int = 0

    def __post_init__(self) -> None:
        bounds = {"num_bits": (1, limits.MAX_BITS), "crc_bits": (0, 32), "cell": (0, 2**32 - 1)}
        for name, span in bounds.items():
            object.__setattr__(self, name, as_count(name, getattr(self, name), *span))

    @property
    def overhead(self) -> int:
        """The bits of the seed and of the CRC."""
        return self.num_bits + self.crc_bits

    def payload_bits(self, num_slots: int) -> int:
        """b, for a packet that fills ``num_slots`` sub-slots."""
        length = as_count("num_slots", num_slots, 1) * self.num_bits
        if length <= self.overhead:
            raise InputError(
                f"{num_slots} sub-slot(s) of {self.num_bits} bits leave no room for a payload "
                f"beside a packet's seed and CRC of {self.overhead} bits"
            )
        return length - self.overhead

    def _crc(self, bits: Sequence[int]) -> list[int]:
        if not (width := self.crc_bits):
            return []
        register = ones = 2**width - 1
        polynomial = _POLYNOMIALS.get(width, 0b11) & ones
        for bit in bits:
            register = (register << 1 & ones) ^ (polynomial * (register >> width - 1 ^ bit))
        return _bits(register, width)

    def _masked(self, bits: list[int], sending: bool) -> list[int]:
        """All sub-blocks after the seed, each XORed with a hash of those sent before it."""
        width, found = self.num_bits, []
        state = hashlib.shake_128(b"uura packet" + bytes([width]) + self.cell.to_bytes(4, "big"))
        sent = bits[:width]
        for first in range(width, len(bits), width):
            if ERASED in sent:
                break
            state.update(_number(sent).to_bytes(4, "big"))
            block, mask = bits[first : first + width], _bits(int.from_bytes(state.digest(4)), 32)
            other = [x if x == ERASED else x ^ by for x, by in zip(block, mask, strict=False)]
            found += other
            sent = other if sending else block
        return found + [ERASED] * (len(bits) - width - len(found))

    def pack(self, payload: Any, generator: torch.Generator | None = None) -> Tensor:
        """``[..., b]`` to ``[..., J + b + crc_bits]``.

        Without a ``generator``, the seeds come from the operating system.
        """
        payload = _as_bits("payload", payload, erasures=False)
        if not isinstance(generator, torch.Generator | None):
            raise InputError("generator must be a torch.Generator, or None for a fresh seed")
        generator = generator or torch.Generator().manual_seed(secrets.randbits(63))
        rows = _rows(payload)
        shape = len(rows), self.num_bits
        seeds = torch.randint(2, shape, generator=generator, device=generator.device).tolist()
        sent = [
            seed + self._masked(seed + row + self._crc(row), sending=True)
            for seed, row in zip(seeds, rows, strict=True)
        ]
        return payload.new_tensor(sent).view(*payload.shape[:-1], payload.shape[-1] + self.overhead)

    def peek(self, bits: Any) -> Tensor:
        """What the first ``[..., n]`` bits of packets say, unchecked: ``[..., n - J]``.

        A whole packet ends in its CRC. All that follows an erased sub-block is erased too.
        """
        bits = _as_bits("bits", bits, erasures=True)
        found = [self._masked(row, sending=False) for row in _rows(bits)]
        return bits.new_tensor(found).view(*bits.shape[:-1], max(bits.shape[-1] - self.num_bits, 0))

    def unpack(self, bits: Any) -> Unpacked:
        """The payloads of whole packets ``[..., J + b + crc_bits]``, and which of them hold."""
        bits = _as_bits("bits", bits, erasures=True)
        if (length := bits.shape[-1] - self.overhead) < 0:
            raise InputError(
                f"a packet has at least {self.overhead} bits, but these have {bits.shape[-1]}"
            )
        read = self.peek(bits)
        holds = [
            ERASED not in row and self._crc(row[:length]) == row[length:] for row in _rows(read)
        ]
        valid = bits.new_tensor(holds).bool().view(bits.shape[:-1])
        return Unpacked(read[..., :length].where(valid[..., None], ERASED), valid)
