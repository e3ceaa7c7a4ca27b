"""The rounds: find users, cancel them, and decide their sub-blocks again."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.decoders.static_search.cancelling import Cancelled, cancel, nothing_cancelled
from uura_torch.decoders.static_search.chains import Chains, distinct, log_likelihood_ratio
from uura_torch.decoders.static_search.crossing import uncrossed
from uura_torch.decoders.static_search.crowd import Crowd
from uura_torch.decoders.static_search.deciding import decide
from uura_torch.decoders.static_search.growing import grow
from uura_torch.decoders.static_search.rows import join, select
from uura_torch.decoders.static_search.settings import (
    BEAM_PER_MISSING,
    BEAMS,
    CLOSING_MARGIN,
    CLOSING_ROUNDS,
    CREDIBLE,
    FITTED_GAIN,
    LEAST_PROGRESS,
    PROBATION,
    SEARCH_MARGIN,
    SHORTLIST,
)
from uura_torch.network.window import Slot
from uura_torch.support.progress import report_status

_FADING = 1.25
"""The search ends at once if a typical chain leaves this much more than noise."""


class Listing(NamedTuple):
    """Where a round leaves the frame."""

    frame: Cancelled
    chains: Chains
    evidence: Tensor
    """``[K]``: the log-odds that each chain is a user's."""

    @property
    def odds(self) -> Tensor:
        """The probability that each row is right, ``[K]``."""
        return self.evidence.sigmoid() * self.chains.trust.prod(1)

    @property
    def found(self) -> int:
        """How many users are credible."""
        return int((self.evidence > CREDIBLE).sum())

    def missing(self, wanted: int | None) -> float:
        """How many of the ``wanted`` users are not, or else how many the rest suggests."""
        return Crowd.of(self.frame).users if wanted is None else max(wanted - self.found, 0)


def _kept(frame: Cancelled, chains: Chains, least: float) -> Listing:
    """The chains with more than the ``least`` evidence, best first, and each user once."""
    fit = log_likelihood_ratio(chains.ratios(frame.amplitudes), frame.num_antennas)
    # A chain's near variants speak for the same user.
    evidence = fit - frame.bit_costs.sum() - chains.trust.log().sum(1) - FITTED_GAIN
    order = evidence.argsort(descending=True)[: int((evidence > least).sum())]
    order = order[distinct(chains.indices[order], len(frame.rests) // 3)]
    return Listing(frame, select(chains, order), evidence[order])


def _newcomers(frame: Cancelled, width: int) -> Chains:
    """The shortlists lack some of a weak user's codewords, so whole codebooks are searched next."""
    found = grow(frame, width, SHORTLIST * width)
    for least in PROBATION[:-1]:
        found = _kept(frame, found, least).chains
        found = decide(frame, found, torch.zeros_like(found.snapshots), SEARCH_MARGIN)
    return found


def _revised(slots: Sequence[Slot], listing: Listing, margin: float) -> Listing:
    frame, chains, own = cancel(slots, listing.chains, listing.evidence.sigmoid(), listing.frame)
    return _kept(frame, decide(frame, chains, own, margin), PROBATION[-1])


def _among_strangers(listing: Listing, missing: float) -> Listing:
    """Evidence is against noise. Where users are missing, a chain may be pieces of theirs."""
    frame, chains, evidence = listing
    snrs = chains.gains(frame.amplitudes)[:, None] * frame.amplitudes.square()
    alone = chains.snapshots.square().sum(-1) * snrs / (1 + snrs)
    alone = alone - frame.num_antennas * snrs.log1p() - frame.bit_costs + math.log1p(missing)
    doubt = torch.nn.functional.softplus(alone).sum(1) - math.log1p(missing)
    return Listing(frame, chains, evidence - doubt.clamp(min=0))


def received(slots: Sequence[Slot]) -> tuple[list[Slot], Cancelled]:
    """The sub-slots in single precision, and the frame before any user is cancelled."""
    slots = [slot._replace(y=slot.y.to(torch.complex64)) for slot in slots]
    return slots, nothing_cancelled(slots)


def search(slots: Sequence[Slot], frame: Cancelled, wanted: int | None, rounds: int) -> Listing:
    """The users of a frame as it was :func:`received`. None is sought beyond ``wanted``."""
    effort, found = 0, 0
    listing = _kept(frame, _newcomers(frame, BEAMS[0]), PROBATION[-1])
    for count in range(rounds):
        listing = _revised(slots, listing, SEARCH_MARGIN)
        gained, found, frame = listing.found - found, max(listing.found, found), listing.frame
        report_status(f"static search, round {count + 1}: {found} users")
        if listing.found and listing.chains.unsteadiness(frame.amplitudes).median() > _FADING:
            return listing
        if wanted is not None and found >= wanted:
            break
        missing = listing.missing(wanted)
        if gained <= LEAST_PROGRESS * missing:
            effort += 1
            if effort == len(BEAMS) or BEAMS[effort] > BEAM_PER_MISSING * missing:
                break
        elif gained > 3 * LEAST_PROGRESS * missing:
            effort = max(effort - 1, 0)
        more = _newcomers(frame, BEAMS[effort])
        listing = _kept(frame, join(listing.chains, more), PROBATION[-1])
    for _ in range(CLOSING_ROUNDS):
        frame, chains, _ = _revised(slots, listing, CLOSING_MARGIN)
        listing = _kept(frame, uncrossed(chains, frame.amplitudes), PROBATION[-1])
    return _among_strangers(listing, listing.missing(wanted))
