"""Estimating all channels together by LMMSE, and what that leaves of each sub-slot.

With S the users' codewords, the residual is r = σ²Ψ⁻¹Y. The codewords are long and random, so Ψ⁻¹
acts on any one of them as the number d/σ², where d is the share of the dimensions that the estimate
leaves free. Then r/d shows a further user without bias, in noise of the variance τ = σ²/d.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.decoders.static_search.chains import Chains, as_complex, as_real
from uura_torch.model.codebook import Codebook, abs2, total_energy
from uura_torch.network.window import Slot

_STEPS, _TOLERANCE = 12, 1e-4
"""Of the conjugate gradients: the most steps, and the squared error, over the noise, to stop at."""
_FREE_STEPS = 20


class Rest:
    """One sub-slot without the known users, ``rows [n0, M]``, in units of its noise."""

    def __init__(self, rows: Tensor, codebook: Codebook) -> None:
        self.rows, self.codebook = rows, codebook

    @cached_property
    def energies(self) -> Tensor:
        """‖x‖² of every codeword."""
        return self.codebook.correlation_energy(self.rows)

    def words(self, indices: Tensor) -> Tensor:
        """``[S, n0]``."""
        return self.codebook.columns(indices, self.rows.dtype).mT

    def snapshots(self, indices: Tensor) -> Tensor:
        """``[S, 2M]``."""
        return as_real((self.words(indices) @ self.rows.conj()).conj())


class Cancelled(NamedTuple):
    """The frame without the known users."""

    rests: Sequence[Rest]
    amplitudes: Tensor
    """``[L]``: aₗ = √(pₗ/τₗ)."""
    floors: Tensor
    """``[L]``: σ², which includes the users that are still to be found."""

    @property
    def num_antennas(self) -> int:
        return self.rests[0].rows.shape[-1]

    @property
    def bit_costs(self) -> Tensor:
        """J ln 2 of each sub-slot."""
        return self.floors.new_tensor([rest.codebook.size for rest in self.rests]).log()


def _left(slots: Sequence[Slot], residuals: Sequence[Tensor], free: Tensor) -> Cancelled:
    levels = torch.stack([total_energy(rows) / rows.numel() for rows in residuals]).clamp(min=1e-12)
    rests = [
        Rest(rows * level.rsqrt(), slot.codebook)
        for slot, rows, level in zip(slots, residuals, levels, strict=True)
    ]
    power = levels.new_tensor([slot.power for slot in slots])
    return Cancelled(rests, (power / levels).sqrt() * free, levels / free)


def nothing_cancelled(slots: Sequence[Slot]) -> Cancelled:
    """The frame as it was received."""
    return _left(slots, [slot.y for slot in slots], slots[0].y.real.new_ones(len(slots)))


def _solve(words: Tensor, y: Tensor, prior: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """The H ``[K, M]`` that minimises ‖y - wordsᵀH‖² + Σ prior·|H|², and that residual."""
    scale = 1 / (as_real(words).square().sum(1, True) + prior)
    channels, residual = start, y - words.mT @ start
    direction, before = torch.zeros_like(start), 1.0
    for _ in range(_STEPS):
        slope = (words @ residual.conj()).conj() - prior * channels
        error = float((abs2(slope) * scale).sum())
        if error <= _TOLERANCE * slope.numel():
            break
        direction, before = scale * slope + error / before * direction, error
        image = words.mT @ direction
        step = error / float(total_energy(image) + (prior * abs2(direction)).sum())
        channels, residual = channels + step * direction, residual - step * image
    return channels, residual


def _free(powers: Tensor, prior: Tensor, lengths: list[int]) -> Tensor:
    """d of each sub-slot by Tse and Hanly's equation, for users of ``powers [K, L]``."""
    free, sizes = powers.new_ones(len(lengths)), powers.new_tensor(lengths)
    for _ in range(_FREE_STEPS):
        errors = 1 / (powers @ free + prior[:, 0])
        free = 1 / (1 + errors @ powers / sizes)
    return free


def cancel(
    slots: Sequence[Slot], chains: Chains, existence: Tensor, before: Cancelled
) -> tuple[Cancelled, Chains, Tensor]:
    """Cancel ``chains``, which were seen ``before``, as far as each is likely to exist.

    Gives the rest, the chains with new snapshots, and the part ``[K, L, 2M]`` of each snapshot
    that was cancelled.
    """
    weights = chains.trust * before.amplitudes
    precision = weights.square().sum(1, True).clamp(min=1e-12)
    gains = chains.gains(before.amplitudes)[:, None]
    shrinkage = (existence[:, None] * precision / (precision + 1 / gains)).clamp(1e-6, 1 - 1e-6)
    prior, lengths = precision * (1 / shrinkage - 1), [len(slot.y) for slot in slots]

    spread = before.floors.sqrt()
    plain = [rest.words(held) for rest, held in zip(before.rests, chains.indices.T, strict=True)]
    sent = chains.trust * spread.new_tensor([slot.power for slot in slots]).sqrt() / spread
    words = torch.cat([each * sent[:, n, None] for n, each in enumerate(plain)], 1)
    y = torch.cat([slot.y / own for slot, own in zip(slots, spread, strict=True)])
    start = as_complex((weights[:, None] @ chains.snapshots)[:, 0] * (shrinkage / precision))
    channels, residual = _solve(words, y, prior, start)

    parts = zip(residual.split(lengths), spread, strict=True)
    now = _left(slots, [rows * own for rows, own in parts], _free(sent.square(), prior, lengths))
    own = (chains.trust * now.amplitudes)[..., None] * as_real(channels)[:, None]
    seen = [(each @ rest.rows.conj()).conj() for each, rest in zip(plain, now.rests, strict=True)]
    return now, chains._replace(snapshots=as_real(torch.stack(seen, 1)) + own), own
