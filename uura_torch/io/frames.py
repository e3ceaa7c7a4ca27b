"""Loading a frame from users' files, and saving one as .npz."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, TypedDict, Unpack

import numpy as np
import torch
from torch import Tensor

from uura_torch.detectors.noise import estimate_noise_var
from uura_torch.errors import InputError, RangeWarning
from uura_torch.io.annotations import Description, marks_of
from uura_torch.io.atomic import atomic_path
from uura_torch.io.formats.raw import read_raw, type_of
from uura_torch.io.formats.streams import DATA, Recording
from uura_torch.io.layout import arrange, split_frames, split_sub_slots
from uura_torch.io.readers import check_readable, is_sigmf, read_variables
from uura_torch.io.recordings import Cut, frames_in
from uura_torch.io.stored_codebooks import default_codebook, find_codebooks, stored_form
from uura_torch.io.variables import Variables
from uura_torch.io.versions import FORMAT_VERSIONS, check_version
from uura_torch.model.grid import ResourceGrid, as_grid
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

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

# The noise cannot be much stronger than all that was received.
_IMPLAUSIBLE_NOISE = 10.0


@dataclass(frozen=True)
class Frame:
    """One received frame. The first three fields are the first arguments of ``decode``."""

    y: Any
    """``[L, n0, M]``, or a list of ``[n0, M]`` if ``codebook`` is a list."""
    codebook: Any
    noise_var: float
    slot_power: Tensor | None = None
    true_indices: Tensor | None = None
    """``[K, L]``, for scoring only."""
    noise_estimated: bool = False
    grid: ResourceGrid | None = None
    scrambled: bool = False
    """Whether the decoded bits need :func:`unscramble`."""
    start: int | None = None
    """The first sample, in a stream of samples."""
    carrier_offset_hz: float | None = None
    """The offset that a search found and took out of ``y``."""


class Reading(TypedDict, total=False):
    """How to read a file. Each keyword is also a flag of ``uura decode``."""

    codebook: Any
    """A codebook, a matrix or the path of a file with one, in place of the file's own."""
    codebook_size: int | None
    """2^J, for a codebook that is stored as DFT rows alone."""
    noise_var: float | None
    """In place of the file's own. If neither exists, it is estimated."""
    y_name: str | None
    codebook_name: str | None
    noise_name: str | None
    axes: str | None
    """The order of y's axes, such as ``"n0,M,L"``, where the shape leaves it open."""
    one_based: bool
    """The stored DFT rows and true indices count from 1."""
    grid: ResourceGrid | str | None
    spacing_hz: float | None
    """The subcarrier spacing, in place of the grid's."""
    fft_size: int | None
    """With the next four, the :class:`Ofdm` layout of a recording in the time domain."""
    prefix: int | Sequence[int] | None
    first_subcarrier: int | None
    gap_symbols: int | None
    nr_phase_hz: float | None
    start: int | Literal["auto"] | None
    """The first sample of the frame in a stream of samples, or ``"auto"`` to search."""
    num_slots: int | None
    carrier_offset_hz: float | None
    """By how much the devices' carrier lies above the receiver's."""
    sample_rate_hz: float | None
    """Of the recording, in place of the one that it states."""
    swap_iq: bool
    datatype: str | None
    """Of raw samples, by SigMF's name or UHD's, such as ``"ci16_le"`` or ``"sc16"``."""
    num_channels: int | None
    """The antennas that are interleaved in a raw file."""
    scramble: bool | None
    """Whether the messages were scrambled, in place of what the file says."""
    progress: bool
    """Report a long search on standard error."""


def _is_signal(value: Any) -> bool:
    return not isinstance(value, np.ndarray) or (value.size > 1 and value.dtype.kind in "iufc")


def _is_number(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "iuf"


def _stored_grid(variables: Variables, beside: str | None) -> ResourceGrid | None:
    if (shape := variables.find(("grid_shape",), beside=beside)) is None:
        return None
    counts = as_integers("grid_shape", shape)
    if counts.numel() != 2:
        raise InputError("grid_shape must be two numbers: subcarriers and symbols")
    spacing = variables.find(("grid_spacing_hz",), beside=beside)
    return ResourceGrid(*counts.flatten().tolist(), *([] if spacing is None else [spacing]))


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


def _noise_var(stored: Any, y: Any, full_scale: int | None) -> float:
    noise_var = as_positive("noise_var", stored)
    power = float(torch.cat(list(y)).abs().double().square().mean())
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


def _open(paths: Paths, reading: Reading) -> tuple[Variables, bool]:
    """The variables of the file, and whether it is raw samples."""
    files = [Path(each) for each in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    if not files:
        raise InputError("the list of files is empty")
    datatype, channels = reading.get("datatype"), reading.get("num_channels")
    if len(files) == 1 and datatype is None and type_of(files[0]) is None:
        if channels is not None:
            raise InputError("--num-channels describes raw samples, which also need --datatype")
        return read_variables(files[0]), False
    for file in files:
        check_readable(file)
        if is_sigmf(file) and file.suffix.lower() != DATA:
            raise InputError(f"{file} is SigMF, not raw samples; give it alone, without --datatype")
    if channels is not None:
        channels = as_count("--num-channels", channels, 1, limits.MAX_ANTENNAS)
    return read_raw(files, datatype, channels), True


def _is_ours(variables: Variables) -> bool:
    """Whether a release wrote the file. One from a newer release is refused."""
    path = variables.path
    if ours := "format_version" in variables and (path.suffix.lower() == ".npz" or is_sigmf(path)):
        check_version("frame", as_count("format_version", variables["format_version"]))
    return ours


def _scrambled(description: Description, place: int | None) -> bool:
    if (given := description.given.get("scramble")) is not None:
        return as_flag("scramble", given)
    stated = np.ravel(description.get("scrambled", place) or False)
    return as_flag("scrambled", stated[0] if stated.size == 1 else stated.tolist())


def load_frames(path: Paths, **reading: Unpack[Reading]) -> list[Frame]:
    """Every frame of a NumPy, MATLAB, Octave, HDF5, torch, SigMF or raw file.

    A list of raw files is one array's antennas. docs/formats.md has the rules, and
    :class:`Reading` the keywords.
    """
    check_options("load_frame", reading, Reading.__annotations__)
    variables, raw = _open(path, reading)
    axes, origin, ours = (
        reading.get("axes"),
        int(reading.get("one_based", False)),
        _is_ours(variables),
    )
    name = variables.locate(("y", ""), reading.get("y_name"), "--y-name", _is_signal)
    if name is None:
        raise InputError(
            f"{path} has no variable y (found: {variables.listing()}); name it with --y-name"
        )
    stored, given = variables[name], reading.get("codebook")
    if ours and np.ndim(stored) == 3:
        axes = axes or "L,n0,M"
    sources: list[tuple[Variables, str | None]] = [(variables, name)]
    if isinstance(given, str | os.PathLike):
        sources.append((read_variables(Path(given)), None))
    grids = (_stored_grid(*source) for source in sources)
    grid = reading.get("grid") or next(filter(None, grids), None)
    if given is None and raw:
        if not grid or reading.get("fft_size") is None:
            raise InputError(
                "raw samples need --codebook, such as a file from `uura encode`, or else the "
                "layout: --grid, --fft-size, --prefix and --first-subcarrier"
            )
        codebooks = SlotCodebooks(default_codebook(as_grid(grid), reading.get("codebook_size")))
    elif given is None or len(sources) > 1:
        shape = (
            ()
            if isinstance(stored, Recording)
            else np.shape(stored[0] if isinstance(stored, list) else stored)
        )
        wanted = reading.get("codebook_name"), reading.get("codebook_size"), origin, shape
        codebooks = find_codebooks(sources[-1][0], *wanted, sources[-1][1])
    else:
        codebooks = SlotCodebooks(given)
    grid = as_grid(grid, codebooks[0].length) if grid else None

    # Only SigMF fields are ours beyond doubt; any script may have a variable called fft_size.
    headers: list[Mapping[str, Any]] = [
        found for found, _ in sources if isinstance(stored, Recording) and is_sigmf(found.path)
    ]
    spacings = (
        each.get("grid_spacing_hz") for each in headers if isinstance(reading.get("grid"), str)
    )
    spacing = next((hz for hz in (reading.get("spacing_hz"), *spacings) if hz is not None), None)
    if grid is not None and spacing is not None:
        grid = replace(grid, subcarrier_spacing_hz=spacing)
    spacing_stated = spacing is not None or any("grid_spacing_hz" in each for each in headers)
    # A device's own file says how it sends, whatever form the received samples have.
    said = [
        found
        for found, _ in sources
        if "scrambled" in found and (is_sigmf(found.path) or _is_ours(found))
    ]
    headers += [{"scrambled": found["scrambled"]} for found in said]
    description = Description(reading, marks_of(stored), headers)

    with status_line(as_flag("progress", reading.get("progress", False))):
        cuts = frames_in(stored, codebooks, grid, description, spacing_stated)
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
        truth = None if truth is None else as_integers("true_indices", truth) - origin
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
        else:
            variance = _noise_var(noise, y, getattr(stored, "full_scale", None))
        heard = y, codebooks.plain(), variance, power, truth, noise is None, grid
        frames.append(Frame(*heard, _scrambled(description, cut.start), *cut[1:]))
    return frames


def load_frame(path: Paths, **reading: Unpack[Reading]) -> Frame:
    """The one frame of a file; see :func:`load_frames`."""
    frames = load_frames(path, **reading)
    if not frames:
        raise InputError(f"{path} holds no frame")
    if len(frames) > 1:
        raise InputError(f"{path} holds {len(frames)} frames; read them with load_frames")
    return frames[0]


def save_frame(path: str | os.PathLike[str], frame: Any, overwrite: bool = False) -> None:
    """Write a :class:`Frame` or a simulated frame as .npz, atomically."""
    if Path(path).suffix.lower() != ".npz":
        raise InputError(f"a frame is saved as .npz, not as {Path(path).name!r}")
    codebooks, grid = SlotCodebooks(frame.codebook), getattr(frame, "grid", None)
    names = "y", "noise_var", "slot_power", "true_indices"
    arrays = {**{name: getattr(frame, name) for name in names}, **stored_form(codebooks)}
    if not codebooks.shared:
        arrays["y"] = torch.cat(as_sub_slots(frame.y, codebooks, batched=False))
    if grid is not None:
        grid = as_grid(grid, codebooks[0].length)
        shape = [grid.num_subcarriers, grid.num_symbols]
        arrays.update(grid_shape=shape, grid_spacing_hz=grid.subcarrier_spacing_hz)
    stored: dict[str, Any] = {
        name: value.numpy(force=True) if isinstance(value, Tensor) else value
        for name, value in arrays.items()
        if value is not None
    }
    # A frame has the lowest version that can hold it, so that earlier releases read what they can.
    version = 1 if codebooks.shared and grid is None else 2
    if getattr(frame, "scrambled", False):
        version, stored["scrambled"] = FORMAT_VERSIONS["frame"], True
    with atomic_path(Path(path), overwrite) as temporary:
        np.savez(temporary, format_version=version, **stored)
