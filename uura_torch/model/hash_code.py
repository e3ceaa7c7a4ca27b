"""The packet with check bits: a tree code on a running hash, which also scrambles the payload.

The first sub-block begins with a *tag*, a hash of the whole payload. The tag seeds the scrambling,
and is the closing check as well. Each later sub-block begins with a *marker* 0…01 of as many bits
as it spends on checks, and is XORed with a hash of all that was sent before it. A wrong path has
the wrong hash, so its markers come out as random bits. Since a marker shows its own length, a
reader needs no knowledge of the message's length.

Devices implement this from docs/formats.md, so it can never change.
"""

from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor

from uura_torch.model.messages import ERASED
from uura_torch.model.outer_code import OuterCode

Word = TypeVar("Word", int, Tensor)

_LOW_32 = 2**32 - 1
_GOLDEN = 0x9E3779B9
# The constants of Chris Wellons's public-domain `lowbias32`. The second is written as the negative
# number with the same low 32 bits, so that no product overflows an int64.
_MULTIPLIERS = 0x7FEB352D, 0x846CA68B - 2**32


def mix(state: Word, word: Word | int) -> Word:
    """Absorb ``word`` into a 32-bit hash, at the cost of two multiplications."""
    x = ((state ^ word) + _GOLDEN) & _LOW_32
    x = ((x ^ (x >> 16)) * _MULTIPLIERS[0]) & _LOW_32
    x = ((x ^ (x >> 15)) * _MULTIPLIERS[1]) & _LOW_32
    return x ^ (x >> 16)


def _top(state: Word, count: int) -> Word:
    """The highest ``count`` of the 32 bits."""
    return state >> (32 - count)


def seed_of(cell: int, check_bits: int) -> int:
    """The hash that every packet of a cell starts from."""
    return mix(mix(0, cell), check_bits)


def spread_checks(widths: Sequence[int], check_bits: int) -> tuple[int, ...]:
    """The check bits of each sub-block, for sub-blocks of these ``widths``. The first is the tag.

    The sub-blocks in the middle share what the tag leaves, as evenly as they can and the earlier
    ones first. The last is guarded by the tag alone, unless that is short for so many check bits.
    """
    checks = [min(check_bits, widths[0])]
    left = check_bits - checks[0]
    reserve = max(min(check_bits // 2, 9 + check_bits // 8) - checks[0], 0)
    for slot in range(1, len(widths)):
        remaining = max(len(widths) - 1 - slot, 1)
        even_share = -((reserve - left) // remaining)
        share = max(even_share, 1, left - sum(widths[slot + 1 :]))
        checks.append(min(share, left, widths[slot]))
        left -= checks[-1]
    return tuple(checks)


class HashCode(OuterCode):
    """The code for sub-blocks of ``widths`` bits, which spend ``checks`` bits each.

    A path's state is the hash of its codewords, the hash of their plain text, and its tag.
    """

    def __init__(self, widths: Sequence[int], checks: Sequence[int], seed: int) -> None:
        self.widths, self.seed = tuple(widths), seed
        self.profile, self.closing_bits = (0, *checks[1:]), checks[0]
        self.data_bits = tuple(width - spent for width, spent in zip(widths, checks, strict=True))

    def _markers(self) -> list[int]:
        pairs = zip(self.profile, self.data_bits, strict=True)
        return [(1 << data_bits) * (spent > 0) for spent, data_bits in pairs]

    def start(self, device: torch.device) -> Tensor:
        return torch.tensor([[self.seed, self.seed ^ _LOW_32, 0]], device=device)

    def expected(self, state: Tensor, slot: int) -> Tensor:
        spent = self.profile[slot]
        return _top(state[:, 0], spent) ^ (spent > 0)

    def carried(self, words: Tensor, slot: int) -> Tensor:
        return words >> (self.widths[slot] - self.profile[slot])

    def _opened(self, state: Tensor, words: Tensor, slot: int) -> tuple[Tensor, Tensor, Tensor]:
        """The running hash before ``words``, their plain text, and the tag."""
        chain, _, tag = state.T
        if slot:
            return chain, words ^ _top(chain, self.widths[slot]), tag
        tag = words >> self.data_bits[0]
        chain = mix(chain, tag)
        return chain, (words ^ _top(chain, self.data_bits[0])) % 2 ** self.data_bits[0], tag

    def advanced(self, state: Tensor, words: Tensor, slot: int) -> Tensor:
        chain, plain, tag = self._opened(state, words, slot)
        return torch.stack([mix(chain, words), mix(state[:, 1], plain), tag], 1)

    def closes(self, state: Tensor, indices: Tensor) -> Tensor:
        return _top(state[:, 1], self.closing_bits) == state[:, 2]

    def encode(self, data: Tensor) -> Tensor:
        """Each sub-block's share of the payloads, as numbers ``[K, L]``, to the codewords."""
        plain = data + data.new_tensor(self._markers())
        chain, digest, _ = self.start(data.device).expand(len(data), -1).T
        for column in plain.T:
            digest = mix(digest, column)
        tag = _top(digest, self.closing_bits)
        chain = mix(chain, tag)
        sent = [(tag << self.data_bits[0]) | (plain[:, 0] ^ _top(chain, self.data_bits[0]))]
        for width, column in zip(self.widths[1:], plain.T[1:], strict=True):
            chain = mix(chain, sent[-1])
            sent.append(column ^ _top(chain, width))
        return torch.stack(sent, 1)

    def data(self, indices: Tensor) -> Tensor:
        """The inverse of :meth:`encode`, without any test."""
        state, columns = self.start(indices.device).expand(len(indices), -1), []
        for slot, words in enumerate(indices.T):
            columns.append(self._opened(state, words, slot)[1] % 2 ** self.data_bits[slot])
            state = self.advanced(state, words, slot)
        return torch.stack(columns, 1)


def read_prefix(
    bits: Sequence[int], widths: Sequence[int], check_bits: int, seed: int
) -> list[int]:
    """The payload in the first ``bits`` of one packet, whose sub-blocks have these ``widths``.

    All from the first sub-block with an erasure on is erased.
    """
    payload: list[int] = []
    chain, left, first = seed, check_bits, 0
    for slot, width in enumerate(widths):
        block = "".join(map(str, bits[first : first + width]))
        if "-" in block:
            return payload + [ERASED] * max(
                len(bits) - first - (0 if slot else min(left, width)), 0
            )
        word, spent = int(block, 2), 0
        if slot == 0:
            spent = min(left, width)
            chain, block = mix(chain, int(block[:spent], 2)), block[spent:]
        plain = [int(bit) ^ (chain >> (31 - place) & 1) for place, bit in enumerate(block)]
        if slot and left:
            spent = min([*plain, 1].index(1) + 1, left)
            plain = plain[spent:]
        payload += plain
        chain, left, first = mix(chain, word), left - spent, first + width
    return payload
