"""Frames whose sub-slots each have their own codebook and power, and the choice of one."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from scipy import special

from uura_torch.errors import InputError
from uura_torch.model.codebook import DFTCodebook
from uura_torch.support import limits
from uura_torch.support.checks import as_count

# A longer sub-block needs less energy per bit, but each further bit doubles the cost of a search.
_BLOCK_BITS = 17
_MOST_EQUAL_USERS = 800
_EQUAL_LOAD, _SPREAD_DB_PER_LOAD, _MOST_SPREAD_DB = 0.6, 6.8, 20.0
"""`python -m benchmarks.levels` compares this spread with a narrower and a wider one."""
_LEVELS, _BEND = 8, 0.9
"""The steps in dB shrink a little towards the top, where the most users still interfere."""


@dataclass(frozen=True)
class FrameFormat:
    """Each sub-slot's J, n0 and relative power. ``seed`` fixes the rows of the codebooks."""

    slot_bits: tuple[int, ...]
    slot_lengths: tuple[int, ...]
    slot_power: tuple[float, ...]
    seed: int = 0
    power_levels: tuple[float, ...] = (1.0,)
    """Relative powers of mean 1. A device picks one for its whole frame, each as likely."""

    @property
    def message_bits(self) -> int:
        """The length of a message."""
        return sum(self.slot_bits)

    @cached_property
    def codebooks(self) -> list[DFTCodebook]:
        """One partial DFT for each sub-slot."""
        return list(dft_codebooks(self.slot_bits, self.slot_lengths, self.seed))


@lru_cache(maxsize=4)
def dft_codebooks(
    bits: tuple[int, ...], lengths: tuple[int, ...], seed: int
) -> tuple[DFTCodebook, ...]:
    """Random partial DFTs; sub-slots of the same sizes share one."""
    generator = torch.Generator().manual_seed(seed % 2**32)
    sizes = list(zip(bits, lengths, strict=True))
    made = {
        size: DFTCodebook.random(size[1], 2 ** size[0], generator) for size in dict.fromkeys(sizes)
    }
    return tuple(made[size] for size in sizes)


def _split(total: int, parts: int) -> tuple[int, ...]:
    return tuple(total // parts + (part < total % parts) for part in range(parts))


def spread_levels(spread_db: float) -> tuple[float, ...]:
    """Power levels of mean 1, with ``spread_db`` from the lowest to the highest."""
    levels = [10 ** (spread_db * (n / (_LEVELS - 1)) ** _BEND / 10) for n in range(_LEVELS)]
    return tuple(level * len(levels) / sum(levels) for level in levels) if spread_db else (1.0,)


def _spread_db(users: int, antennas: int, uses: int, bits: int) -> float:
    """A message shows in noise from the SINR s at which M(s - ln(1 + s)) pays for its bits.

    Among K equal users the SINR is under N/K at any power, so the search stalls near a load of
    K·s/N = 1. With unequal powers it finds the strong users first, and cancels them.
    """
    nats = min(bits * math.log(2) / antennas, 500)
    load = users / uses * (-special.lambertw(-math.exp(-1 - nats), -1).real - 1)
    spread = min(_SPREAD_DB_PER_LOAD * (float(load) - _EQUAL_LOAD), _MOST_SPREAD_DB)
    return spread if users > _MOST_EQUAL_USERS and spread > 0.5 else 0.0


def design_frame(
    num_active: int, num_antennas: int, channel_uses: int, message_bits: int, seed: int = 0
) -> FrameFormat:
    """A format for ``learned`` on slow fading at low energy. It has no parity bits.

    The message is split evenly into the fewest sub-blocks of at most 17 bits. Channel uses are
    split evenly too, and power goes by the bits, with a mean of 1. The static search finds users
    from any sub-slot, so a stronger or a longer first one gained nothing at any load that we tried.
    Over 800 users get ``power_levels`` if equal powers would stall the search.
    """
    count = as_count("num_active", num_active, 0, limits.MAX_USERS)
    antennas = as_count("num_antennas", num_antennas, 1, limits.MAX_ANTENNAS)
    uses = as_count("channel_uses", channel_uses, 1)
    length = as_count("message_bits", message_bits, 1, _BLOCK_BITS * limits.MAX_SLOTS)
    bits = _split(length, math.ceil(length / _BLOCK_BITS))
    if uses < 2 * len(bits):
        raise InputError(f"{length} bits need at least {2 * len(bits)} channel uses, got {uses}")
    if count > 2 ** bits[-1]:
        raise InputError(f"{count} users cannot be told apart by sub-blocks of {bits[-1]} bits")
    # A codeword cannot be longer than its DFT; uses beyond that stay idle.
    shares = zip(_split(uses, len(bits)), bits, strict=True)
    lengths = tuple(min(share, 2**own, limits.MAX_LENGTH) for share, own in shares)
    power = tuple(own * len(bits) / length for own in bits)
    levels = spread_levels(_spread_db(count, antennas, sum(lengths), length))
    return FrameFormat(bits, lengths, power, as_count("seed", seed, 0, 2**53), levels)
