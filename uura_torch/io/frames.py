"""A received frame, and saving one as .npz."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.io.atomic import atomic_path
from uura_torch.io.stored_codebooks import stored_form
from uura_torch.io.versions import FORMAT_VERSIONS
from uura_torch.model.grid import ResourceGrid, as_grid
from uura_torch.model.packet import Packet
from uura_torch.model.signals import as_sub_slots
from uura_torch.model.slot_codebooks import SlotCodebooks
from uura_torch.support.moved import forwarding
from uura_torch.support.paths import as_path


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
    packet: Packet | None = None
    """If the messages are packets; ``decode`` takes it by the same name."""


def stored_packet(packet: Packet) -> tuple[int, dict[str, int]]:
    """The lowest version of a frame file that can hold ``packet``, and the fields that state it."""
    if packet.check_bits is None:
        return 4, {"crc_bits": packet.crc_bits, "cell": packet.cell}
    return FORMAT_VERSIONS["frame"], {"check_bits": packet.check_bits, "cell": packet.cell}


def save_frame(path: str | os.PathLike[str], frame: Any, overwrite: bool = False) -> None:
    """Write a :class:`Frame` or a simulated frame as .npz, atomically."""
    if (path := as_path(path)).suffix.lower() != ".npz":
        raise InputError(f"a frame is saved as .npz, not as {path.name!r}")
    codebooks, grid = SlotCodebooks(frame.codebook), getattr(frame, "grid", None)
    names = "y", "noise_var", "slot_power", "true_indices"
    arrays = {**{name: getattr(frame, name) for name in names}, **stored_form(codebooks)}
    if (first_slots := getattr(frame, "first_slots", None)) is not None:
        # These are no truth about whole rows of y.
        arrays.update(message_indices=arrays.pop("true_indices"), first_slots=first_slots)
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
        version, stored["scrambled"] = 3, True
    if (packet := getattr(frame, "packet", None)) is not None:
        version, fields = stored_packet(packet)
        stored.update(fields)
    with atomic_path(path, overwrite) as temporary:
        np.savez(temporary, format_version=version, **stored)


# Loading may search a recording, so it is the front end's. Its first home stays valid.
__getattr__ = forwarding(__name__, {"frontend.loading": ["load_frame", "load_frames"]})
