"""From a user's file to its frames: found in a recording if need be, and with their noise."""

from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from uura_torch.detectors.noise import estimate_noise_var
from uura_torch.errors import InputError, RangeWarning
from uura_torch.frontend.cutting import Cut, frames_in
from uura_torch.io.frames import Frame
from uura_torch.io.layout import arrange, split_frames, split_sub_slots
from uura_torch.io.opening import Opened, Paths, Reading
from uura_torch.model.signals import as_signal, as_sub_slots
from uura_torch.model.slot_codebooks import SlotCodebooks
from uura_torch.support import limits
from uura_torch.support.checks import (
    as_count,
    as_flag,
    as_integers,
    as_positive,
    as_slot_power,
    check_options,
    check_slot_power,
)
from uura_torch.support.notices import notify
from uura_torch.support.progress import status_line

# The noise cannot be much stronger than all that was received.
_IMPLAUSIBLE_NOISE = 10.0
# What is left of a carrier offset after a search leaks about this share of the signal.
_SEARCH_RESIDUE = 1e-6


def _is_number(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "iuf"


def _true_indices(stored: Tensor, num_slots: int, sizes: list[int]) -> Tensor:
    if stored.numel() == 0:
        return stored.reshape(0, num_slots)
    if stored.ndim == 2 and stored.shape[1] != num_slots:
        stored = stored.T
    if stored.ndim != 2 or stored.shape[1] != num_slots:
        raise InputError(f"true_indices must have shape [K, L] with L = {num_slots}")
    if stored.min() < 0 or (stored >= torch.tensor(sizes)).any():
        raise InputError(f"true_indices must be zero-based and below {max(sizes)}; see --one-based")
    return stored


def _mean_power(y: Any) -> float:
    return float(torch.cat(list(y)).abs().double().square().mean())


def _noise_var(stored: Any, y: Any, full_scale: int | None) -> float:
    noise_var = as_positive("noise_var", stored)
    power = _mean_power(y)
    if noise_var > _IMPLAUSIBLE_NOISE * power:
        if full_scale:
            return noise_var / full_scale**2
        notify(
            RangeWarning(
                f"noise_var ({noise_var:.3g}) is far above the received power ({power:.3g}); "
                "are both in the same unit?"
            )
        )
    return noise_var


def _per_frame(name: str, stored: Any, count: int, ndim: int, last: bool) -> list[Any]:
    """A variable of ``ndim`` axes that is the same for all frames, or has one entry for each."""
    if stored is None or (count == 1 and not isinstance(stored, list) and np.ndim(stored) < 3):
        return [stored] * count
    if not isinstance(stored, list):
        stored = np.asarray(stored)
        if (stored.size == 1 and ndim == 0) or stored.ndim == ndim:
            return [stored] * count
        stored = list(stored.ravel() if ndim == 0 else np.moveaxis(stored, -1 if last else 0, 0))
    if len(stored) != count:
        raise InputError(f"{name} has {len(stored)} entries for {count} frames")
    return stored


def _signal(stored: Any, codebooks: SlotCodebooks, axes: str | None, num_slots: int | None) -> Any:
    if not codebooks.shared:
        slots = split_sub_slots(stored, [each.length for each in codebooks.all])
        return as_sub_slots(slots, codebooks, batched=False)
    y = arrange(stored, codebooks[0].length, axes, num_slots)
    as_count("L (sub-slots)", len(y), 1, limits.MAX_SLOTS)
    return as_signal(y, codebooks[0], "[L, n0, M]", range(3, 4))


def load_frames(path: Paths, **reading: Unpack[Reading]) -> list[Frame]:
    """Every frame of a NumPy, MATLAB, Octave, HDF5, torch, SigMF, WAV or raw file.

    A list of recordings is one array's antennas. docs/formats.md has the rules, and
    :class:`Reading` the keywords.
    """
    check_options("load_frame", reading, Reading.__annotations__)
    opened = Opened(path, reading)
    variables, name, stored = opened.variables, opened.name, opened.signal
    codebooks, grid, axes = opened.codebooks, opened.grid, opened.axes
    with status_line(as_flag("progress", reading.get("progress", False))):
        cuts = frames_in(stored, codebooks, grid, opened.description, opened.spacing_stated)
    if cuts is None:
        frames_last = (axes or "").lower().endswith("b") or (
            (np.ndim(stored) == 4 if isinstance(stored, np.ndarray) else False)
            and axes is None
            and len(stored) == codebooks[0].length
        )
        signals, axes = split_frames(stored, codebooks[0].length, axes)
        cuts = list(map(Cut, signals))
    else:
        frames_last, axes = False, None
    power = variables.find(("slot_power",), beside=name)
    power = None if power is None else as_slot_power(power)
    noise = reading.get("noise_var")
    if noise is None:
        noise = variables.find(
            ("noise_var", "sigma2"), reading.get("noise_name"), "--noise-name", _is_number, name
        )
    noises = _per_frame("noise_var", noise, len(cuts), 0, frames_last)
    truths = _per_frame(
        "true_indices", variables.find(("true_indices",), beside=name), len(cuts), 2, frames_last
    )

    frames = []
    for cut, noise, truth in zip(cuts, noises, truths, strict=True):
        truth = None if truth is None else as_integers("true_indices", truth) - opened.origin
        known = (
            len(power)
            if power is not None
            else truth.shape[-1]
            if truth is not None and truth.ndim
            else None
        )
        y = _signal(cut.rows, codebooks, axes, known)
        check_slot_power(power, len(y))
        if truth is not None:
            truth = _true_indices(truth, len(y), [each.size for each in codebooks.all])
        if noise is None:
            variance = estimate_noise_var(y, codebooks, grid)
            if cut.carrier_offset_hz is not None:
                variance = max(variance, _SEARCH_RESIDUE * _mean_power(y))
        else:
            variance = _noise_var(noise, y, getattr(stored, "full_scale", None))
        heard = y, codebooks.plain(), variance, power, truth, noise is None, grid
        frames.append(
            Frame(*heard, opened.scrambled(cut.start), *cut[1:], opened.packet(cut.start))
        )
    return frames


def load_frame(path: Paths, **reading: Unpack[Reading]) -> Frame:
    """The one frame of a file; see :func:`load_frames`."""
    frames = load_frames(path, **reading)
    if not frames:
        raise InputError(f"{path} holds no frame")
    if len(frames) > 1:
        raise InputError(f"{path} holds {len(frames)} frames; read them with load_frames")
    return frames[0]
