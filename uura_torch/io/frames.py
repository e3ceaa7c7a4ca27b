"""Loading a frame from users' files, and saving one as .npz."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from uura_torch.detectors.noise import estimate_noise_var
from uura_torch.errors import InputError, RangeWarning
from uura_torch.io.atomic import atomic_path
from uura_torch.io.layout import arrange
from uura_torch.io.readers import FULL_SCALE, RECORDING, SPAN, Variables, read_variables
from uura_torch.io.recordings import OFDM_KEYS, demodulated, ofdm_layout
from uura_torch.io.uneven import is_plain_dft, split_signal, stored_codebooks, stored_form
from uura_torch.io.variables import find, listing
from uura_torch.io.versions import FORMAT_VERSIONS, check_version
from uura_torch.model.codebook import Codebook, DFTCodebook, as_codebook
from uura_torch.model.grid import ResourceGrid, as_grid
from uura_torch.model.signals import as_signal, as_sub_slots
from uura_torch.model.slot_codebooks import SlotCodebooks
from uura_torch.support import limits
from uura_torch.support.checks import (
    as_count,
    as_integers,
    as_positive,
    as_slot_power,
    check_slot_power,
)
from uura_torch.support.notices import notify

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


def _is_array(value: Any) -> bool:
    return not isinstance(value, np.ndarray) or value.size > 1


def _is_scalar(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size == 1


def _codebook(
    variables: Variables, name: str | None, size: int | None, origin: int, signal: Any
) -> Any:
    if name is None and (several := stored_codebooks(variables, origin)) is not None:
        return several
    rows = None if name else find(variables, ("codebook_rows",))
    matrix = (
        find(variables, ("codebook", "c", "a", ""), name, "--codebook-name", _is_array)
        if rows is None
        else None
    )
    if (
        isinstance(matrix, np.ndarray)
        and matrix.size == max(matrix.shape, default=1)
        and (size or matrix.ndim == 1)
    ):
        rows = matrix
    if rows is not None:
        stored_size = find(variables, ("codebook_size",)) if size is None else size
        if stored_size is None:
            raise InputError(
                "the codebook's DFT rows come without codebook_size; pass --codebook-size"
            )
        return DFTCodebook(as_integers("codebook rows", rows) - origin, stored_size)
    if matrix is None:
        raise InputError(
            f"no codebook among the variables ({listing(variables)}); name it with "
            "--codebook-name, or give its file with --codebook"
        )
    if isinstance(matrix, list):
        return matrix
    sizes = np.shape(signal[0] if isinstance(signal, list) else signal)
    if np.ndim(matrix) == 2 and len(matrix) not in sizes and np.shape(matrix)[1] in sizes:
        # One codeword per row is the only reading that fits y, provided that 2^J of them result.
        matrix = (
            matrix.T
            if len(matrix).bit_count() == 1 and len(matrix) > np.shape(matrix)[1]
            else matrix
        )
    return as_codebook(matrix)


def _stored_grid(variables: Variables) -> ResourceGrid | None:
    if (shape := find(variables, ("grid_shape",))) is None:
        return None
    counts, spacing = as_integers("grid_shape", shape), find(variables, ("grid_spacing_hz",))
    if counts.numel() != 2:
        raise InputError("grid_shape must be two numbers: subcarriers and symbols")
    return ResourceGrid(*counts.flatten().tolist(), *([] if spacing is None else [spacing]))


def load_codebook(
    path: Path, name: str | None = None, size: int | None = None, one_based: bool = False
) -> Codebook:
    """The codebook in a file, by the rules of :func:`load_frame`."""
    found = _codebook(read_variables(path), name, size, int(one_based), np.empty(()))
    if isinstance(found, list):
        raise InputError(f"{path} has a codebook for each sub-slot, but one for all is needed")
    return found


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


def load_frame(
    path: str | os.PathLike[str],
    *,
    codebook: Any = None,
    codebook_size: int | None = None,
    noise_var: float | None = None,
    y_name: str | None = None,
    codebook_name: str | None = None,
    noise_name: str | None = None,
    axes: str | None = None,
    one_based: bool = False,
    grid: ResourceGrid | str | None = None,
    fft_size: int | None = None,
    prefix: int | Sequence[int] | None = None,
    first_subcarrier: int | None = None,
    gap_symbols: int | None = None,
    start: int | None = None,
    num_slots: int | None = None,
) -> Frame:
    """Read a .npz, .npy, .mat or SigMF file; docs/formats.md has the rules.

    Args:
        codebook: a codebook, a matrix or the path of a file with one, in place of the file's own.
        codebook_size: 2^J, for a codebook that is stored as DFT rows alone.
        noise_var: in place of the file's own. If neither exists, it is estimated.
        y_name, codebook_name, noise_name: the variables' names, where not the usual ones.
        axes: the order of y's axes, such as ``"n0,M,L"``, where the shape leaves it open.
        one_based: the stored DFT rows and true indices count from 1.
        grid: the OFDM grid of a sub-slot, in place of the file's own.
        fft_size, prefix, first_subcarrier, gap_symbols: for a recording in the time domain, the
            fields of its :class:`~uura_torch.model.waveform.Ofdm` layout.
        start, num_slots: the first sample of such a recording's frame, and its sub-slots.
    """
    variables = read_variables(Path(path))
    if (version := find(variables, ("format_version",))) is not None:
        check_version("frame", as_count("format_version", version))
        axes = axes or (
            "L,n0,M"
            if np.ndim(variables.get("y", 0)) == 3 and Path(path).suffix == ".npz"
            else None
        )
    stored = find(variables, ("y", ""), y_name, "--y-name", _is_array)
    if stored is None:
        raise InputError(
            f"{path} has no variable y (found: {listing(variables)}); name it with --y-name"
        )
    variables.pop("", None)
    source = (
        read_variables(Path(codebook)) if isinstance(codebook, str | os.PathLike) else variables
    )
    given = dict(zip(OFDM_KEYS, (fft_size, prefix, first_subcarrier, gap_symbols), strict=True))
    given.update(start=start, num_slots=num_slots)
    # Only SigMF fields are ours beyond doubt; any script may have a variable called fft_size.
    described = [
        found for found in (variables, source) if RECORDING in found and RECORDING in variables
    ]

    def setting(name: str) -> Any:
        stated = (found.get(name) for found in (given, *described))
        return next((value for value in stated if value is not None), None)

    grid = as_grid(grid) if grid is not None else _stored_grid(variables) or _stored_grid(source)
    if (ofdm := ofdm_layout(grid, setting)) is not None:
        span = variables.get(SPAN)
        stored = demodulated(stored, ofdm, setting("start"), setting("num_slots"), span).numpy()
        axes = "L,n0,M"
    elif start is not None or num_slots is not None:
        raise InputError("--start and --num-slots are for a time-domain recording; pass --fft-size")
    if codebook is None or isinstance(codebook, str | os.PathLike):
        codebook = _codebook(source, codebook_name, codebook_size, int(one_based), stored)
    codebooks = SlotCodebooks(codebook)
    codebook = codebooks.plain()
    grid = grid and as_grid(grid, codebooks[0].length)

    power, truth = find(variables, ("slot_power",)), find(variables, ("true_indices",))
    power = None if power is None else as_slot_power(power)
    truth = None if truth is None else as_integers("true_indices", truth) - int(one_based)
    hint = (
        len(power)
        if power is not None
        else truth.shape[-1]
        if truth is not None and truth.ndim
        else None
    )
    y: Any
    if codebooks.shared:
        y = as_signal(
            arrange(stored, codebook.length, axes, hint), codebook, "[L, n0, M]", range(3, 4)
        )
    else:
        y = as_sub_slots(split_signal(stored, codebook), codebooks, batched=False)
    as_count("L (sub-slots)", len(y), 1, limits.MAX_SLOTS)
    check_slot_power(power, len(y))
    truth = (
        None
        if truth is None
        else _true_indices(truth, len(y), [each.size for each in codebooks.all])
    )

    if noise_var is None:
        noise_var = find(variables, ("noise_var", "sigma2"), noise_name, "--noise-name", _is_scalar)
    if noise_var is None:
        return Frame(y, codebook, estimate_noise_var(y, codebooks, grid), power, truth, True, grid)
    noise_var = _noise_var(noise_var, y, variables.get(FULL_SCALE))
    return Frame(y, codebook, noise_var, power, truth, grid=grid)


def save_frame(path: str | os.PathLike[str], frame: Any, overwrite: bool = False) -> None:
    """Write a :class:`Frame` or a simulated frame as .npz, atomically."""
    if Path(path).suffix.lower() != ".npz":
        raise InputError(f"a frame is saved as .npz, not as {Path(path).name!r}")
    codebooks = SlotCodebooks(frame.codebook)
    codebook = codebooks[0]
    arrays = {
        name: getattr(frame, name) for name in ("y", "noise_var", "slot_power", "true_indices")
    }
    if not codebooks.shared:
        slots = as_sub_slots(frame.y, codebooks, batched=False)
        arrays.update(stored_form(codebooks.all), y=torch.cat(slots))
    elif isinstance(codebook, DFTCodebook) and is_plain_dft(codebook):
        arrays.update(codebook_rows=codebook.rows, codebook_size=codebook.size)
    else:
        arrays["codebook"] = codebook.matrix()
    if (grid := getattr(frame, "grid", None)) is not None:
        grid = as_grid(grid, codebook.length)
        shape = [grid.num_subcarriers, grid.num_symbols]
        arrays.update(grid_shape=shape, grid_spacing_hz=grid.subcarrier_spacing_hz)
    stored: dict[str, Any] = {
        name: value.numpy(force=True) if isinstance(value, Tensor) else value
        for name, value in arrays.items()
        if value is not None
    }
    with atomic_path(Path(path), overwrite) as temporary:
        np.savez(temporary, format_version=FORMAT_VERSIONS["frame"], **stored)
