"""What the channel model trains on: users' channels as a decoder would measure them."""

import math
from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.forecasting.forecast import edge_taper, to_beams
from uura_torch.model.codebook import abs2
from uura_torch.simulation.draws import complex_normal, uniform

_INCOHERENT = 0.6
"""Below this typical |ρ| between sub-slots, beams are formed under a taper."""
# Other users leave up to this many dB of interference in a snapshot.
_INTERFERENCE_DB = 6.0
# How often a decoder finds no codeword, takes another user's, or shares one.
_MISSING, _WRONG, _SHARED = 0.04, 0.02, 0.02
_LATE = 0.08
_CLOCK_ERRORS = 0.3


class Sequences(NamedTuple):
    """K users over L sub-slots, in beams and noise units."""

    clean: Tensor
    """``[L, K, M]``: what each user's own codeword shows, noise included."""
    clean_noise: Tensor
    """``[L, K]``."""
    measured: Tensor
    """What the decoder took for it."""
    noise: Tensor
    trust: Tensor


def _varied(channels: Tensor, generator: torch.Generator) -> Tensor:
    """Channels that are just as likely: at another angle, mirrored, or off in clock."""
    num_slots, count, num_antennas = channels.shape
    angle, mirrored, offset, chosen = uniform(generator, 4, count, 1)
    channels = torch.where(mirrored > 0.5, channels.flip(-1), channels)
    per_slot = (2 * offset - 1) * math.pi * (chosen / _CLOCK_ERRORS) * (chosen < _CLOCK_ERRORS)
    phase = 2 * math.pi / num_antennas * angle * torch.arange(num_antennas)
    return channels * torch.exp(1j * (phase + per_slot * torch.arange(num_slots)[:, None, None]))


def measure(channels: Tensor, gains: Tensor, generator: torch.Generator) -> Sequences:
    """Snapshots of ``channels [L, K, M]`` at ``gains [K]``, with a decoder's kinds of mistake."""
    num_slots, count, _ = channels.shape
    steps = (channels[1:] * channels[:-1].conj()).mean((0, 2)).abs() / abs2(channels).mean((0, 2))
    # A decoder chooses the window from a rough estimate of the typical |ρ|.
    tapered = float(steps.median() + 0.4 * (uniform(generator, 1) - 0.5)) < _INCOHERENT
    taper = edge_taper(channels.shape[-1]) if tapered else None
    signal = to_beams(_varied(channels, generator), taper) * gains.sqrt()[:, None]
    load, jitter = uniform(generator, count), uniform(generator, num_slots, count)
    noise = 10 ** (_INTERFERENCE_DB / 10 * load.square() * (0.7 + 0.3 * jitter))
    clean = (
        signal + to_beams(complex_normal(generator, *signal.shape), taper) * noise.sqrt()[..., None]
    )

    event, doubt = uniform(generator, 2, num_slots, count)
    late, first = uniform(generator, 2, count)
    absent = (late < _LATE) & (torch.arange(num_slots)[:, None] < first * num_slots / 2)
    absent = absent.where(uniform(generator, count) < 0.5, absent.flip(0))
    wrong, shared = event < _WRONG, event > 1 - _SHARED
    missing = absent | ((event > _WRONG) & (event < _WRONG + _MISSING))
    other = signal.roll(1, 1) * (gains / gains.roll(1)).sqrt()[:, None]
    measured = clean + (other - signal) * wrong[..., None] + other * (shared * doubt)[..., None]
    stated = noise + abs2(other).mean(-1) * (shared * doubt).square()
    trust = torch.where(wrong | (event > 0.9), 0.3 + 0.7 * doubt, 1.0) * ~missing
    fields = clean, noise, measured, stated, trust
    return Sequences(*(x.to(torch.complex64 if x.is_complex() else torch.float32) for x in fields))


def joined(parts: list[Sequences]) -> list[Sequences]:
    """The same users in as few batches as their shapes allow."""
    by_shape = defaultdict(list)
    for part in parts:
        by_shape[part.clean.shape[::2]].append(part)
    return [
        Sequences(*(torch.cat(field, 1) for field in zip(*alike, strict=True)))
        for alike in by_shape.values()
    ]
