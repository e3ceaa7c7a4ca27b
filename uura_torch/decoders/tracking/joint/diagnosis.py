"""What the final pass leaves unexplained, and the warning that names its cause."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from uura_torch.decoders.tracking.joint.density import WHITE, energy
from uura_torch.decoders.tracking.joint.final import Verdict
from uura_torch.decoders.tracking.joint.frame import Record
from uura_torch.detectors.mismatch import late_users, misaligned
from uura_torch.detectors.residual import Residual
from uura_torch.errors import ModelWarning, StitchingWarning, UuraWarning
from uura_torch.model.codebook import abs2

_CLEAR_SNR = 4.0
"""A snapshot this far over its noise is never missed."""
_CHANCE = 0.05
"""How often an absent user may resemble any of the others by chance."""
_EXCESS_NOISE = 1.2
"""From this factor on the noise, the residual is searched for a cause."""
_LEAKAGE = 0.01
"""The share of the power that an offset of a twentieth of a subcarrier moves to the next ones."""
_PREFIX = 0.085
"""In cycles per subcarrier: a mean delay that is clearly beyond the usual cyclic prefix of 0.07."""
_LATE_SHARE = 0.15
"""The share of such users that multipath alone does not give."""


def _absences(verdict: Verdict) -> Tensor:
    """``[K, L]``: where a strong user has no codeword, although it can hardly have faded."""
    users, habits = verdict.users, verdict.habits
    placed, real = users.trust > 0.5, verdict.evidence > 0
    snr = energy(users.seen.values[:, :, 0]) / users.seen.noise[..., 0, 0].real
    strong = (snr > _CLEAR_SNR * users.seen.values.shape[-1]) & (users.trust > 0.99)
    absences = ~placed & (real & (strong.sum(1) >= placed.sum(1).clamp(min=2)))[:, None]
    absent = absences.any(1)
    # Where the other messages are in doubt too, a row may simply have lost its user.
    others = verdict.odds[real & ~absent]
    sound = (others < 0.9).sum() <= len(others) / 10
    # A channel of few paths can fade on all antennas at once, but not that of many users.
    few_paths = habits.prior < WHITE or habits.learned > 0.5
    return absences & sound & (absent.sum() >= (max(3, len(real) / 10) if few_paths else 1))


def _twins(verdict: Verdict, absences: Tensor) -> StitchingWarning | None:
    """Absent users whose channel keeps showing on the codewords of one other user."""
    rows = (absences.sum(1) >= 2).nonzero()[:, 0]
    values = verdict.users.seen.values[:, :, 0] * (verdict.users.trust > 0.5)[..., None]
    own = normalize(values[rows].sum(1), dim=-1)
    others = normalize(torch.einsum("rl,klm->rkm", absences[rows].to(values), values), dim=-1)
    by_chance = 1 - (_CHANCE / max(len(values), 1)) ** (1 / max(values.shape[-1] - 1, 1))
    count = int((abs2(others @ own.conj()[..., None]) > by_chance).any(1).sum())
    if count <= absences.any(1).sum() / 2:
        return None
    return StitchingWarning(
        f"{count} message(s) seem to share several sub-blocks with another, and are incomplete; "
        "if payloads share a header, send and decode them with --scramble"
    )


def _starting_late(verdict: Verdict, absences: Tensor) -> ModelWarning | None:
    """Users who are absent from the first sub-slot, and steady from some later one to the end."""
    users, (indices, gains) = verdict.users, verdict.frame.activity[0]
    placed = users.trust > 0.5
    late = absences[:, 0] & (placed == placed.cummax(1).values).all(1) & (placed.sum(1) >= 2)
    if not late.any():
        return None
    # A user who has merely lost its codeword leaves a stranger behind.
    strangers = gains[~torch.isin(indices, users.indices[:, 0])] > users.gains[late].min() / 3
    count = int(late.sum()) - int(strangers.sum())
    # Without a channel to go by, a user who collides in the first sub-slot is silent there too.
    coherent = energy(verdict.expected.mean[late, -1, 0]) > 0.5 * energy(
        users.seen.values[late, -1, 0]
    )
    return late_users(count) if count >= (1 if coherent.any() else max(3, len(late) / 10)) else None


def _beyond_the_prefix(verdict: Verdict) -> ModelWarning | None:
    spectra = verdict.users.spectra[verdict.evidence > 0].sum(1)
    delays = spectra @ verdict.frame.atoms.delays / spectra.sum(1)
    late = int((delays > _PREFIX).sum())
    if late <= _LATE_SHARE * len(delays):
        return None
    return ModelWarning(
        f"the delays of {late} of {len(delays)} users, up to {float(delays.max()):.0%} of a "
        "symbol, seem to exceed the cyclic prefix. Their symbols interfere, so messages will be "
        "lost or wrong: correct the users' timing advance or --start, or use a longer prefix"
    )


def diagnose_first(record: Record) -> tuple[UuraWarning, ...]:
    """The warning, if any, for a frame that gets no final pass, from its first sub-slot."""
    slot, (indices, gains), level = record
    gains = gains * slot.codeword_power(indices) / level
    gamma = gains.new_zeros(slot.codebook.size).index_add(0, indices, gains)
    rows = Residual.under(gamma, slot.y, slot.codebook).filtered
    found = misaligned(rows, slot.codebook, None if slot.fit is None else slot.fit.grid)
    return (found,) if found else ()


def diagnose(verdict: Verdict) -> tuple[UuraWarning, ...]:
    """The first cause that fits, if any."""
    frame, first = verdict.frame, verdict.heard[0]
    rows = frame.unwhitened(first.residual.rows.to(torch.complex128))
    noise = float(energy(rows).sum()) / rows.shape[-1] * first.floor
    found: UuraWarning | None = None
    if noise > _EXCESS_NOISE * frame.least_floor:
        received = float(abs2(frame.slots[0].y).mean())
        where = first.slot.codebook, frame.atoms.grid, noise < _LEAKAGE * received
        found = _beyond_the_prefix(verdict) or misaligned(rows, *where)
    absences = _absences(verdict)
    found = found or _twins(verdict, absences) or _starting_late(verdict, absences)
    return (found,) if found else ()
