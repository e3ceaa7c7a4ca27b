"""Telling a late path from a user on a neighbouring codeword.

A delay turns a DFT codeword's phase from row to row. With the rows in ascending order, so does a
small change of index, but for the unevenness of the rows. On a wide grid a late path therefore
looks like a second user whose message runs parallel, and a late user like another message. The
forward pass leaves such classes to cancel what they follow. The final pass keeps one for each user,
at the index offset under which its channel is smoothest over the grid.
"""

import math

import torch
from torch import Tensor

from uura_torch.decoders.base import SubSlot
from uura_torch.detectors.spectrum import widened
from uura_torch.model.codebook import Codebook, DFTCodebook, abs2
from uura_torch.model.messages import ERASED, agreements
from uura_torch.model.selective import SelectiveCodebook

# An offset is an alias if this much of its waveform lies in the smoothest sixth of the modes.
_SMOOTH_MODES = 1 / 6
_SMOOTH_SHARE = 0.45
_MAX_ALIASES = 24
# The chance that two users' messages pass for an echo of each other.
_FALSE_ECHO = 1e-7
# The rough part of a channel is only known approximately, so its log-likelihood is discounted.
_TEMPERATURE = 4.0


class Aliases:
    """The index offsets that a delay or a Doppler shift can imitate; 0 is the first."""

    def __init__(self, plausible: Codebook) -> None:
        """``plausible`` has the correlation of every channel that a user might have."""
        self.codebook = plausible.flat
        self.shapes, self.shares = plausible.modes
        smooth = self.shapes[: math.ceil(_SMOOTH_MODES * plausible.length)]
        share = self.codebook.correlation_energy(smooth.mT) / plausible.length
        # The user lies at the opposite offset from its echo.
        share = torch.maximum(share, share.flip(0).roll(1))
        share[0] = math.inf
        best, offsets = share.topk(min(_MAX_ALIASES, len(share)))
        self.offsets = offsets[best > _SMOOTH_SHARE]
        if len(self.offsets) > 1:
            # What an echo misses of its path lands on the codewords beside it.
            beside = torch.stack([self.offsets + step for step in (-1, 0, 1)])
            self.offsets = (beside % plausible.size).unique()

    @classmethod
    def of(cls, slot: SubSlot) -> "Aliases | None":
        """None for flat fading, and for a codebook that has no alias."""
        fitted, flat = slot.codebook.correlation, slot.codebook.flat
        if slot.fit is None or fitted is None or not isinstance(flat, DFTCodebook):
            return None
        if 8 * flat.length > flat.size:
            # In so small a codebook, most offsets are smooth and many messages run parallel.
            return None
        aliases = cls(SelectiveCodebook(flat, widened(fitted, slot.fit.grid)))
        return aliases if len(aliases.offsets) > 1 else None

    def within(self, slot: SubSlot) -> "Aliases | None":
        """These aliases, unless the sub-slot has another codebook, where no offset carries on."""
        other = slot.codebook.flat
        same = (
            isinstance(other, DFTCodebook)
            and isinstance(self.codebook, DFTCodebook)
            and other.size == self.codebook.size
            and torch.equal(other.rows, self.codebook.rows)
        )
        return self if same else None

    def parallel(self, first: Tensor, second: Tensor) -> Tensor:
        """Which rows of ``first [K, L]`` and ``second [N, L]`` differ by an alias, ``[K, N]``."""
        size, count = self.codebook.size, first.shape[1]
        chance = len(self.offsets) / _FALSE_ECHO
        rare = (
            n for n in range(max(2, count // 3), count) if math.comb(count, n) * chance < size**n
        )
        needed = next(rare, max(count, 2))
        moved = ((first[:, None] + self.offsets[1:, None]) % size).masked_fill(
            first[:, None] == ERASED, ERASED
        )
        counts = agreements(moved.flatten(0, 1), second).unflatten(0, moved.shape[:2])
        return (counts >= needed).any(1)

    def leaders(self, rows: Tensor, merit: Tensor) -> Tensor:
        """For each of ``rows [K, L]``, the row of highest ``merit`` that it is linked to."""
        if len(rows) == 0:
            return rows.new_zeros(0)
        linked = self.parallel(rows, rows).fill_diagonal_(True).float()
        linked = linked @ linked @ linked
        return merit.expand_as(linked).masked_fill(linked == 0, -math.inf).argmax(1)

    def of_codewords(self, indices: Tensor) -> Tensor:
        """The codewords ``[K]`` with all their aliases."""
        return (indices[:, None] + self.offsets) % self.codebook.size

    def waves(self, indices: Tensor) -> Tensor:
        """Codewords of unit modulus, ``[K, n0]``."""
        return self.codebook.columns(indices % self.codebook.size).mT * self.codebook.length**0.5

    def likeliest(self, responses: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The probability and the offset that make each channel ``[K, n0]`` smoothest."""
        turned = responses[:, None] * self.waves(self.offsets).conj()
        energy = abs2(turned @ self.shapes.mH) / self.codebook.length
        variance = abs2(responses).sum(-1, True) * self.shares + noise[:, None]
        odds = (energy / variance[:, None]).sum(-1) / -_TEMPERATURE
        probability, best = odds.softmax(1).max(1)
        return probability, self.offsets[best]
