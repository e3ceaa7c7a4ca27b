"""Telling from the sub-slots' activity that the users' messages are not independent."""

from collections import Counter
from collections.abc import Sequence

import torch
from scipy import stats
from torch import Tensor

from uura_torch.diagnostics.mismatch import CLEAR_GAINS
from uura_torch.errors import StitchingWarning
from uura_torch.model.messages import agreements

_RANGE = 2e-3
"""Codewords below this share of a sub-slot's power may be what a strong user leaves over."""
_LONG = 100
"""Codewords shorter than this are more alike, and that share grows with the square of the ratio."""
_VISIBLE = 0.25
"""The share of the power that tells users who share a codeword from users who are absent."""
_CHANCE, _STREAM_CHANCE = 1e-9, 1e-3
_LOST = 0.1


def _are_crowded(
    fullest: Tensor, gains: Tensor, level: float, size: int, needs_power: bool
) -> bool:
    """Whether the power of the ``fullest`` sub-slot lies on at most half as many codewords."""
    count, users = int((gains > level / 4).sum()), int((fullest > level).sum())
    if not 0 < 2 * count <= users < size / 4:
        return False
    total, others = float(fullest.sum()), float(fullest[count:].sum())
    if others > _VISIBLE * total:
        return float(gains.sum()) > total - others / 2
    return not needs_power and users >= count + 2 and float(fullest[count]) > 4 * level


def _have_a_fixed_bit(indices: Tensor, size: int) -> bool:
    ones = (indices[:, None] >> torch.arange(size.bit_length() - 1).to(indices) & 1).sum(0)
    rarest = int(torch.minimum(ones, len(indices) - ones).min())
    return 10 * rarest <= len(indices) and stats.binom.cdf(rarest, len(indices), 0.5) < _CHANCE


def _sharing(where: str) -> StitchingWarning:
    return StitchingWarning(
        f"the messages share sub-blocks ({where}), as a common header or zero padding makes them, "
        "so users collide and messages are lost: send and decode with --scramble (ut.scramble and "
        "ut.unscramble)"
    )


def shared_sub_blocks(
    gammas: Sequence[Tensor], recovered: float, is_accounted: bool, length: int
) -> StitchingWarning | None:
    """From each sub-slot's γ, in noise units at power 1, and the messages likely to be right.

    ``is_accounted`` says that no message is missing, or that another test has found why. A mere
    count of codewords cannot refute that, and only their power can.
    ``length`` is that of the shortest codewords.
    """
    active = [gamma.nonzero()[:, 0] for gamma in gammas]
    gains = [
        gamma[own].sort(descending=True).values for gamma, own in zip(gammas, active, strict=True)
    ]
    leftover = _RANGE * max(_LONG / length, 1) ** 2
    level = max(CLEAR_GAINS[0], leftover * max(float(each.sum()) for each in gains))
    fullest = max(gains, key=lambda each: int((each > level).sum()))
    if recovered >= (1 - _LOST) * int((fullest > level).sum()):
        return None
    shared = [
        number
        for number, (gamma, own, strongest) in enumerate(zip(gammas, active, gains, strict=True), 1)
        if _are_crowded(fullest, strongest, level, len(gamma), is_accounted)
        or _have_a_fixed_bit(own[gamma[own] > level], len(gamma))
    ]
    return _sharing(f"in sub-slot {', '.join(map(str, shared[:12]))}") if shared else None


def recurring_codewords(counts: Counter[int], size: int) -> StitchingWarning | None:
    """The same for a stream, from the number of sub-slots in which each codeword was heard."""
    allowed = stats.poisson.isf(_STREAM_CHANCE / size, counts.total() / size)
    words = sorted(word for word, count in counts.items() if count > allowed)
    return _sharing(f"codeword {', '.join(map(str, words[:12]))} recurs") if words else None


def alike_messages(indices: Tensor, size: int) -> StitchingWarning | None:
    """A warning if rows of ``indices [K, L]`` agree in a longer run than chance allows."""
    count, num_slots = indices.shape
    chance = _CHANCE / max(count * (count - 1) / 2, 1)
    allowed = max(stats.binom.isf(chance, num_slots, 1 / size), 2)
    if num_slots <= allowed:
        return None
    runs = indices.unfold(1, int(allowed) + 1, 1).unbind(1)
    shared = torch.stack([(agreements(run, run).tril(-1) > allowed).any(1) for run in runs])
    alike = int(shared.any(0).sum())
    text = (
        f"{alike} message(s) share several sub-blocks with another. They were told apart, but such "
        "messages are often lost; if payloads share a header, send and decode them with --scramble"
    )
    return StitchingWarning(text) if alike else None
