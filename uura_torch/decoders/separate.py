"""The paper's baseline UURA-SD: detect every sub-slot, then cluster the gains by K-means."""

from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.decoders.base import Decoder, Estimate, Report, SubSlot, nothing_yet
from uura_torch.decoders.gain_scores import MISS_SCORE, gain_scores
from uura_torch.detectors.counting import find_active, refit, strongest
from uura_torch.detectors.ml import MLDetector
from uura_torch.diagnostics.separation import separation_notices
from uura_torch.maths.matching import best_match, match_probability, nearest_class, take
from uura_torch.model.messages import ERASED
from uura_torch.support.checks import as_choice

_MAX_ROUNDS = 30
# Codewords kept per sub-slot beyond its own count, which a missed user would make too small.
_SPARE = 3


class _Listing(NamedTuple):
    """The strongest codewords of one sub-slot, strongest first."""

    indices: Tensor
    gamma: Tensor
    log_gains: Tensor
    num_active: int
    num_antennas: int


class SeparateDecoder(Decoder[tuple[_Listing, ...]]):
    """K-means on the log gains of all sub-slots; nothing is emitted before ``finish``.

    With ``assignment="matching"`` a cluster takes at most one codeword per sub-slot, chosen
    jointly. ``"nearest"`` is plain K-means, where each codeword picks its nearest centre.
    """

    by_gain = True

    def __init__(self, num_active: int | None, *, assignment: str = "matching") -> None:
        super().__init__(num_active)
        self.assignment = as_choice("assignment", assignment, ("matching", "nearest"))

    def step(
        self, state: tuple[_Listing, ...] | None, slot: SubSlot
    ) -> tuple[tuple[_Listing, ...], Report]:
        observation = slot.observation()
        gamma = MLDetector()(observation)
        count = len(find_active(gamma, observation)) if self.num_active is None else self.num_active
        keep = torch.zeros_like(gamma).index_fill(0, strongest(gamma, count + _SPARE), 1)
        gamma = refit(gamma, keep, observation)
        listed = strongest(gamma, count + _SPARE)
        log_gains = slot.log_gains(gamma, listed)
        listing = _Listing(listed, gamma[listed], log_gains, count, slot.y.shape[-1])
        return (*(state or ()), listing), Report(gamma)

    def read(self, state: tuple[_Listing, ...]) -> Estimate:
        return nothing_yet(state[0].gamma, len(state))

    def finish(self, state: tuple[_Listing, ...]) -> Estimate:
        # Collisions and misses only ever lower a count, so an upper quantile beats the median.
        count = sorted(listing.num_active for listing in state)[3 * len(state) // 4]
        count = min(count, max(len(listing.indices) for listing in state))
        if count == 0:
            return self.read(state)
        ranks = torch.arange(count, device=state[0].gamma.device)
        ranked = [
            take(s.log_gains, ranks.masked_fill(ranks >= len(s.indices), -1), torch.nan)
            for s in state
        ]
        centres = torch.stack(ranked).nanquantile(0.5, dim=0)
        for _ in range(_MAX_ROUNDS):
            choices, trust, points = zip(
                *(self._assign(centres, s, len(state)) for s in state), strict=True
            )
            means = torch.stack(points).nanmean(0)
            centres, before = means.where(means.isfinite(), centres), centres
            if torch.equal(centres, before):
                break
        columns = [
            take(s.indices, choice, ERASED) for s, choice in zip(state, choices, strict=True)
        ]
        notices = separation_notices(centres, state[0].num_antennas)
        return Estimate(torch.stack(columns, 1), centres.exp(), torch.stack(trust).prod(0), notices)

    def _assign(
        self, centres: Tensor, listing: _Listing, num_slots: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each cluster's codeword, the trust in it, and its log gain (NaN for none)."""
        log_gains, gamma = listing.log_gains[: len(centres)], listing.gamma[: len(centres)]
        distances = (centres[:, None] - log_gains).square()
        scores = gain_scores(
            distances, gamma, torch.full_like(centres, num_slots), listing.num_antennas
        )
        matching = self.assignment == "matching"
        choice = best_match(scores, 2 * MISS_SCORE) if matching else nearest_class(distances)
        return (
            choice,
            match_probability(scores, choice, MISS_SCORE),
            take(log_gains, choice, torch.nan),
        )
