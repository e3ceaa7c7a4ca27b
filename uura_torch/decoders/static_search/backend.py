"""Which frames get the static search, and whether its outcome may stand."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from uura_torch.decoders.static_search.chains import as_complex
from uura_torch.decoders.static_search.crowd import Crowd
from uura_torch.decoders.static_search.rounds import Listing, received, search
from uura_torch.decoders.static_search.rows import select
from uura_torch.decoders.static_search.settings import ROUNDS_A_LAYER
from uura_torch.detectors.counting import idle_quantile
from uura_torch.errors import LoadWarning
from uura_torch.maths.inverse import LONG_CODEWORD
from uura_torch.maths.random_matrices import marchenko_pastur_edge
from uura_torch.model.codebook import total_energy
from uura_torch.model.grid import ResourceGrid
from uura_torch.model.outer_code import OuterCode
from uura_torch.network.findings import Findings, activity
from uura_torch.network.sliding import Rows, Trail
from uura_torch.network.window import Slot

_LEAST_SLOTS, _MOST_SLOTS = 3, 12
"""With fewer, two users who share one codeword would pass for variants of one message."""
_LEAST_ANTENNAS = 16
"""With 8, users are so often alike that this search makes several times the errors."""
_MOST_LOAD = 100.0
"""The received power over the noise, up to which a partial cancellation is good enough."""
_CHANCE = 1e-4
_DRIFT = 1.05
"""A static model that leaves this much more than noise loses about 0.2 dB."""
_EDGE_MARGIN = 1.3
_FEW = 0.03
"""Beyond chance, this share of the users may be left over on a sound frame."""
_LOST = 0.25
_CROWDED = 1.3
"""Users who raise the noise by less than this are too weak, not too many."""
_SUPPRESSIBLE = 4.0
"""If fewer than n0 users raise it by more, the receiver can suppress what it cannot cancel."""
_HEAVY, _VISIBLE = 64, 0.8
"""A load is light if it has fewer users, and this share of their codewords stand out by energy."""
_REACH = 1.7
"""The receiver decodes no more users than this for each row of a codeword."""
_ABSENT = -8.0
"""A user is taken to be absent from a sub-slot whose best codeword has less evidence."""


def suits(slots: Sequence[Slot]) -> bool:
    """Whether the codewords are long and alike, the array large, and the users not strong."""
    return _LEAST_SLOTS <= len(slots) <= _MOST_SLOTS and all(
        len(slot.y) >= LONG_CODEWORD
        and slot.y.shape[-1] >= _LEAST_ANTENNAS
        and slot.codebook.equal_norms
        and float(total_energy(slot.y)) < _MOST_LOAD * slot.y.numel()
        for slot in slots
    )


def _is_white(rows: Tensor) -> bool:
    """Whether no direction across the antennas stands out of the Marchenko-Pastur law."""
    edge = (
        marchenko_pastur_edge(rows.shape[1], len(rows)) * float(total_energy(rows)) / rows.shape[1]
    )
    return bool(torch.linalg.matrix_norm(rows, 2) ** 2 <= _EDGE_MARGIN * edge)


def _users_fit(listing: Listing) -> bool:
    """Whether the credible users are static, one by one and on average, and from all directions."""
    if (count := listing.found) == 0:
        return True
    amplitudes = listing.frame.amplitudes
    excess = listing.chains.unsteadiness(amplitudes)[:count]
    freedom = (len(amplitudes) - 1) * listing.frame.num_antennas
    channels = torch.nn.functional.normalize(amplitudes @ listing.chains.snapshots[:count], dim=1)
    return (
        float(excess.max()) < _DRIFT * idle_quantile(freedom, _CHANCE / count)
        and float(excess.mean()) < _DRIFT * idle_quantile(freedom * count, _CHANCE)
        and _is_white(as_complex(channels))
    )


def _is_sound(listing: Listing, wanted: int | None) -> bool:
    """Whether the noise is white, and no users are left whom the receiver could suppress."""
    rests = listing.frame.rests
    if not _is_white(torch.cat([rest.rows for rest in rests])):
        return False
    few = listing.missing(wanted) < len(rests[0].rows)
    return not (few and listing.frame.floors.mean() > _SUPPRESSIBLE)


def stands(listing: Listing, crowd: Crowd) -> bool:
    """Whether a model of channels that change has nothing to add."""
    return _users_fit(listing) and (crowd.visible < _FEW * listing.found or crowd.evidence < 0)


def load_warning(listing: Listing, crowd: Crowd, wanted: int | None) -> LoadWarning | None:
    """The warning for a search that stalled among users who drown each other."""
    found, missing = listing.found, listing.missing(wanted)
    if crowd.evidence >= 0 or missing <= _LOST * (missing + found):
        return None
    level = float(listing.frame.floors.mean())
    if level < _CROWDED:
        return None
    total = "" if wanted is None else f" of {wanted}"
    return LoadWarning(
        f"the frame is beyond this decoder's load, so it gave up after {found}{total} users. The "
        f"others drown each other: with the noise they lie {10 * math.log10(level):.1f} dB over "
        "noise_var. What helps: the power_levels of design_frame, more power, fewer users, or "
        "more channel uses or antennas"
    )


def _rows(listing: Listing, code: OuterCode | None) -> Rows:
    """The chains that are more likely users' than not, without a codeword where they are absent."""
    likely = listing.evidence > 0
    if code is not None:
        likely |= code.holds(listing.chains.indices)
    chains, amplitudes = select(listing.chains, likely), listing.frame.amplitudes
    x, powers = chains.snapshots, amplitudes.square()
    others = (amplitudes @ x)[:, None] - amplitudes[:, None] * x
    gains = chains.gains(amplitudes)[:, None]
    spread = 1 / (1 / gains + powers.sum() - powers)
    misfit = (x - (amplitudes * spread)[..., None] * others).square().sum(-1) / (
        1 + powers * spread
    )
    evidence = x.square().sum(-1) - misfit - listing.frame.num_antennas * (powers * spread).log1p()
    present = evidence > _ABSENT
    probability = chains.trust * present
    probability[:, -1] *= listing.evidence[likely].sigmoid()
    energies = gains * present * (len(powers) / present.sum(1, True).clamp(min=1)) ** 2
    return Rows(chains.indices.where(present, -1), probability.double(), energies.double())


def attempt(
    slots: Sequence[Slot],
    grid: ResourceGrid | None,
    wanted: int | None,
    depth: int,
    code: OuterCode | None = None,
) -> Findings | None:
    """The outcome of the search, if the load is heavy or faint, and turns out to be static."""
    if grid is not None or not suits(slots):
        return None
    slots, frame = received(slots)
    crowd = Crowd.of(frame)
    if (wanted or crowd.users) < _HEAVY and crowd.visible > _VISIBLE * crowd.users:
        return None
    listing = search(slots, frame, wanted, math.ceil(ROUNDS_A_LAYER * depth))
    left = Crowd.of(listing.frame)
    overload = load_warning(listing, left, wanted)
    # The few chains of an overloaded frame are mostly pieces, which say nothing of the channels.
    if not (_is_sound(listing, wanted) and (overload or stands(listing, left))):
        return None
    rows = _rows(listing, code)
    gamma = activity(rows, [slot.codebook.size for slot in slots])
    # The count of users too weak to stand out is only good enough where there are very many.
    missing = listing.missing(wanted) if overload else left.visible
    users = max(listing.found + missing, len(rows.indices))
    noise = float(listing.frame.amplitudes.square().mean().reciprocal())
    return Findings(Trail(latest=rows), gamma, users, overload=overload, noise=noise)


def within_reach(slots: Sequence[Slot], found: Findings) -> bool:
    """Whether the users are few enough for the receiver to try."""
    return found.users <= _REACH * min(len(slot.y) for slot in slots)
