"""Why a frame was not decoded whole. One diagnosis serves every result, whatever found it.

A sound frame has its likely messages, and nothing but noise beside them. For any other the causes
are tried in turn, and the first that fits is named.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from uura_torch.detectors.spectrum import fit_channels
from uura_torch.diagnostics.delays_and_offsets import (
    beyond_the_model,
    off_tune,
    shifted_by_whole_cycles,
)
from uura_torch.diagnostics.mismatch import (
    late_users,
    misaligned,
    no_message,
    undeclared_grid,
    wrong_grid,
)
from uura_torch.diagnostics.separation import too_close
from uura_torch.diagnostics.sharing import alike_messages, shared_sub_blocks
from uura_torch.errors import ModelWarning, StitchingWarning, UuraWarning
from uura_torch.model.codebook import abs2, total_energy
from uura_torch.network.findings import Findings, window_activity
from uura_torch.network.layer import Stage
from uura_torch.network.sliding import Rows
from uura_torch.network.window import Slot

_LOST = 0.18
"""The expected loss from which a frame warns, so that a true loss of a quarter does."""
_UNSEEN_CROSSINGS = 2.5
"""Where whole rows are in doubt, so many times as many have crossed without showing any."""
_TROUBLED = 0.12
"""The expected loss from which a cause is sought."""
_NOBODY = 0.5
"""The number of lost messages under which none is missing."""
_EXCESS_NOISE = 1.3
"""A cause is also sought if the clutter is this many times the stated noise."""
_FAULTY_ANTENNAS = 0.25
"""So many dead or copied antennas are named even if no message is lost."""
_CLEAR_SNR = 2.5
"""A user this far over the clutter is not missed in a whole sub-slot."""
_STEADY = 0.08
"""How well a channel must recur to count as present. Several pieces may miss by more."""
_STEADY_BESIDE = 0.2
"""The same on the codeword of another user, whose channel adds to it."""
_LEAKAGE = 0.01
"""The share of the power that an offset of a twentieth of a subcarrier moves to the next ones."""
_EXPLAINED = 0.05
"""Tracks on a wrong grid leave more than this share of the power unexplained."""


def _numbers(mask: Tensor) -> str:
    """The places that ``mask`` marks, counted from 1, for a warning."""
    numbers = (mask.nonzero()[:, 0] + 1).tolist()
    return ", ".join(map(str, numbers[:8])) + ", ..." * (len(numbers) > 8)


def _faulty_antennas(slots: Sequence[Slot], troubled: bool) -> ModelWarning | None:
    """Antennas that record nothing, or the same samples as an earlier one."""
    y = torch.view_as_real(torch.cat([slot.y for slot in slots[:2]]).mT.contiguous()).flatten(1)
    dead = ~y.any(1)
    kinds = y.cpu().unique(dim=0, return_inverse=True)[1].to(y.device)
    numbers = torch.arange(len(y), device=y.device)
    copied = (
        numbers.scatter_reduce(0, kinds, numbers, "amin", include_self=False)[kinds] < numbers
    ) & ~dead
    count = int((dead | copied).sum())
    if dead.all() or not count or not (troubled or count >= _FAULTY_ANTENNAS * len(y)):
        return None
    faults = {"record only zeros": dead, "are copies of another, with the same samples": copied}
    named = [f"antenna(s) {_numbers(mask)} {text}" for text, mask in faults.items() if mask.any()]
    return ModelWarning(
        f"{' and '.join(named)} (counting from 1), so only {len(y) - count} of {len(y)} tell users "
        "apart: check the receiver's channels, or leave those columns out of y"
    )


def _shown_before(pieces: Tensor, held: Tensor, slots: Sequence[Slot]) -> int:
    """How many channels of ``pieces [P, 2]`` in the last two ``slots`` show in the first.

    They may all lie on one codeword there, or each on one of those that rows have ``held``.
    """
    before, *own = (slot._replace(y=slot.y * slot.power**-0.5) for slot in slots)
    now, after = (x.codebook.columns(j).mH @ x.y for x, j in zip(own, pieces.T, strict=True))
    # A steady channel has the same correlation with the sub-slot before as with the next.
    shown = before.codebook.correlate(before.y @ (now.mH / (now * after.conj()).sum(1)))
    if float(abs2(shown.mean(1) - 1).min()) < _STEADY * min(len(pieces), 3):
        return len(pieces)
    return int((abs2(shown[held[held >= 0]] - 1) < _STEADY_BESIDE).any(0).sum())


def _pieces(rows: Rows, floor: float, count: int) -> Tensor:
    """The rows of clear users, each cut to the run of sub-slots in which its gain is steady."""
    present = (rows.indices >= 0) & (rows.energies > rows.gains[:, None] / 3)
    # A sure message is whole, however deeply its channel fades.
    present = present | (rows.confidence > 0.98)[:, None]
    runs = (present[:, 1:] & ~present[:, :-1]).sum(1) + present[:, 0]
    likely = (rows.probability * present).sum(1) > 0.75 * present.sum(1)
    clear = likely & (runs == 1) & (rows.gains > floor * _CLEAR_SNR * max(32 / count, 1) ** 0.5)
    return rows.indices.where(present, -1)[clear]


def _hidden_at_first(pieces: Tensor, held: Tensor, slots: Sequence[Slot]) -> int:
    """How many pieces that run to the frame's end go on, before them, on another's codeword."""
    starts = (pieces < 0).sum(1)
    late = (starts > 0) & (starts < len(slots) - 1) & (pieces[:, -1] >= 0)
    hidden = 0
    for first in starts[late].unique().tolist():
        own = pieces[late & (starts == first), first : first + 2]
        hidden += _shown_before(own, held[:, first - 1], slots[first - 1 : first + 2])
    return hidden


def _branching_off(held: Tensor) -> int:
    """How many rows lack their beginning, and come out of a codeword that a whole row holds."""
    present = held >= 0
    early = present & (present.cumsum(1) <= 2) & ~present[:, :1] & present[:, -1:]
    return int(((held[:, None] == held[present.all(1)]).any(1) & early).any(1).sum())


def _incomplete(rows: Rows, slots: Sequence[Slot], floor: float, lost: float) -> UuraWarning | None:
    """Clear users whose messages lack their beginning, or hide behind another's at either end."""
    pieces, held = _pieces(rows, floor, slots[0].y.shape[-1]), rows.indices
    present = pieces >= 0
    # A user whose message is merely broken leaves a piece at each end.
    surplus = int((present[:, -1] & (present.sum(1) > 1)).sum() - present[:, 0].sum())
    # A channel of few paths can fade on all antennas at once, but not that of many users. And
    # where far more messages are lost than these, they are merely broken like the others.
    users = max(len(pieces), float(rows.confidence.sum()))
    if abs(surplus) < max(1, users / 15, lost / 2):
        return None
    if surplus < 0:
        pieces, held, slots = pieces.flip(1), held.flip(1), slots[::-1]
    if 2 * max(_hidden_at_first(pieces, held, slots), _branching_off(held)) >= abs(surplus):
        return StitchingWarning(
            f"{abs(surplus)} message(s) seem to share sub-blocks with another, and are "
            "incomplete; if payloads share a header, send and decode them with --scramble"
        )
    return late_users(surplus) if surplus > 0 else None


def _clutter_power(stage: Stage, slots: slice) -> float:
    """The power of all that no track explains in these ``slots`` of a layer's window.

    Small gains on many codewords are as good as noise.
    """
    clutter = stage.state.clutter
    spread = clutter.gamma.clamp(max=clutter.floor[:, None] * 4)[slots].sum()
    left = abs2(stage.proposal.residual.raw[slots]).mean(2).sum()
    return float((left + spread * clutter.whitener.noise_gain) / stage.window.rows[slots].sum())


def _misfit(
    stage: Stage, slot: Slot, floor: float, judged: slice, troubled: bool
) -> ModelWarning | None:
    """A cause that shows in what the last layer left over, or in a ``slot`` with users."""
    window, grid = stage.window, stage.window.grid
    rows = stage.proposal.residual.raw[0, : window.codebooks[0].length]
    power = float(abs2(window.y).mean())
    faint = floor < _LEAKAGE * power
    found = None if grid is None else beyond_the_model(stage, grid, floor, judged, troubled)
    moved = misaligned(rows.to(slot.y.dtype), window.codebooks[0], grid, faint or bool(found))
    # A grid on which the tracks explain nearly all the power is the right one.
    if moved or (grid is not None and floor < _EXPLAINED * power and not troubled):
        return moved or found
    book = slot.codebook if grid is None else fit_channels(slot.y, slot.codebook, grid).codebook
    found = wrong_grid(slot.y, book, grid, narrower=found is None) or found
    if found or grid is not None or not troubled:
        return found
    book, noise = window.codebooks[0], window.noise[0]
    gamma = window_activity(stage)[0][: book.size] * window.energy[0, : book.size] / noise
    y = window.y[0, : book.length] * noise.rsqrt()
    return undeclared_grid(y.to(torch.complex128), book, gamma.double())


def model_misfit(
    stage: Stage | None, slots: Sequence[Slot], troubled: bool, judged: slice = slice(None)
) -> ModelWarning | None:
    """What contradicts the signal model, going by the ``judged`` sub-slots of the last window."""
    if (cause := _faulty_antennas(slots, troubled)) or stage is None:
        return cause
    window, floor = stage.window, _clutter_power(stage, judged)
    if troubled or floor > _EXCESS_NOISE * float(window.noise.mean()):
        loudest = max(slots[:3], key=lambda x: total_energy(x.y))
        cause = _misfit(stage, loudest, floor, judged, troubled)
    if not cause and window.grid and shifted_by_whole_cycles(window, window.grid):
        return off_tune()
    return cause


def foreign_power(stage: Stage | None, slots: Sequence[Slot]) -> ModelWarning | None:
    """The warning for power that lies on no codeword at all, unlike that of users who are alike."""
    if stage is None:
        return None
    loudest = max(float(abs2(slot.y).mean()) for slot in slots)
    floor = _clutter_power(stage, slice(None)) / float(stage.window.noise.mean())
    return no_message(loudest) if floor > max(loudest / 2, _EXCESS_NOISE) else None


def diagnose(
    found: Findings, slots: Sequence[Slot], num_active: int | None
) -> tuple[UuraWarning, ...]:
    """The warnings of a whole frame. ``num_active`` is the count, if it was given."""
    if found.overload:
        return (found.overload,)
    rows, recovered, stage = found.rows, found.recovered, found.stage
    users = found.users if num_active is None else num_active
    lost = users - recovered - found.refused
    floor = 1.0 if stage is None else _clutter_power(stage, slice(None))
    troubled = lost > max(_TROUBLED * users, 0.7)

    size = min(slot.codebook.size for slot in slots)
    shared = alike_messages(rows.indices[rows.probability.sum(1) > len(slots) - 1.5], size)
    cause = model_misfit(stage, slots, troubled)
    absent = None if cause or shared else _incomplete(found.trail.rows(), slots, floor, lost)
    length = min(slot.codebook.length for slot in slots)
    # Faint codewords beside complete messages are what a distortion leaves, and no further users.
    is_accounted = bool(cause or absent) or lost < _NOBODY
    shared = shared_sub_blocks(found.gamma, recovered, is_accounted, length) or shared
    if found.checked:
        # Packets are scrambled, so they share sub-blocks only by chance.
        shared, absent = None, absent if isinstance(absent, ModelWarning) else None
    if shared or cause or absent:
        return tuple(each for each in (cause, shared or absent) if each)

    cause = None if (rows.confidence > 0.99).any() else foreign_power(stage, slots)
    crossed = float((1 - rows.confidence)[(rows.indices >= 0).all(1)].sum()) * (not found.checked)
    if (
        cause is None
        and lost + _UNSEEN_CROSSINGS * crossed > max(_LOST * users, 0.95)
        and users > 1.5
    ):
        return (too_close(recovered, users),)
    return (cause,) if cause else ()
