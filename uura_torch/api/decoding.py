"""``decode``, ``Stream`` and ``detect``."""

from collections.abc import Callable
from typing import Any, Literal, Unpack, overload

import torch
from torch import Tensor

from uura_torch.api.budget import check_detection
from uura_torch.api.options import Options, describe_options
from uura_torch.api.registry import make_detector
from uura_torch.api.stream import Stream
from uura_torch.decoders.result import Result
from uura_torch.detectors.spectrum import fit_channels
from uura_torch.diagnostics.mismatch import real_valued
from uura_torch.errors import InputError
from uura_torch.maths.likelihood import observe_normalised
from uura_torch.model.codebook import as_codebook
from uura_torch.model.grid import ResourceGrid, as_grid
from uura_torch.model.packet import Packet
from uura_torch.model.signals import as_signal, real_dtype, to_noise_units
from uura_torch.support.checks import as_flag, as_positive, as_real
from uura_torch.support.memory import explained_memory
from uura_torch.support.modes import decoding_mode
from uura_torch.support.notices import notify, warn_once

# Entries of Ψ and γ that `detect` holds at once: this bounds its memory.
_CHUNK_ENTRIES = 2**19


@overload
def decode(
    y: Any,
    codebook: Any,
    noise_var: float,
    decoder: str = ...,
    num_active: int | None = ...,
    slot_power: Any = ...,
    checkpoint: Any = ...,
    *,
    grid: ResourceGrid | str | None = ...,
    min_confidence: float = ...,
    progress: bool = ...,
    packet: Packet | None = ...,
    batch: Literal[False] = ...,
    **options: Unpack[Options],
) -> Result: ...


@overload
def decode(
    y: Any,
    codebook: Any,
    noise_var: float,
    decoder: str = ...,
    num_active: int | None = ...,
    slot_power: Any = ...,
    checkpoint: Any = ...,
    *,
    grid: ResourceGrid | str | None = ...,
    min_confidence: float = ...,
    progress: bool = ...,
    packet: Packet | None = ...,
    batch: Literal[True],
    **options: Unpack[Options],
) -> list[Result]: ...


def decode(
    y: Any,
    codebook: Any,
    noise_var: float,
    decoder: str = "paper",
    num_active: int | None = None,
    slot_power: Any = None,
    checkpoint: Any = None,
    *,
    grid: ResourceGrid | str | None = None,
    min_confidence: float = 0.0,
    progress: bool = False,
    packet: Packet | None = None,
    batch: bool = False,
    **options: Unpack[Options],
) -> Result | list[Result]:
    """Recover the messages of a frame.

    Args:
        y: ``[L, n0, M]``, or ``[B, L, n0, M]`` for a batch; an array or a tensor.
        codebook: a :class:`Codebook` or a plain ``[n0, 2^J]`` matrix. Or a list with one
            for each sub-slot; ``y`` is then a list of ``[n0, M]`` too.
        noise_var: σ², the variance of one complex noise sample.
        decoder: ``paper``, ``unrolled``, ``learned``, ``spatial``, ``separate`` or
            ``coupled``.
        num_active: the number of users, or None to estimate it.
        slot_power: the known relative transmit power of each sub-slot, ``[L]``.
        checkpoint: for ``unrolled`` and ``learned``, a ``model.safetensors`` or a shipped name.
        grid: the OFDM grid of one sub-slot, or text such as ``12x8``; None for flat fading.
        min_confidence: keep only the rows whose confidence is at least this.
        progress: say on standard error how far a long decode has come.
        packet: the :class:`Packet` that the devices send, if any. Its checks then take part in the
            stitching, and the only whole rows are those that pass them.
        batch: return a list even for one frame. Axes have no static type, so this is also what
            tells a type checker that a batch gives a list.
        options: the decoder's own, listed below with their defaults.

    Returns:
        A :class:`Result`, or for a batch a list of them, each as if decoded alone.

    Options:
    """
    stream = Stream(
        codebook,
        noise_var,
        decoder,
        num_active,
        slot_power,
        checkpoint,
        grid=grid,
        min_confidence=min_confidence,
        progress=progress,
        packet=packet,
        **options,
    )
    results = stream._decode(y)
    return [results] if as_flag("batch", batch) and isinstance(results, Result) else results


decode.__doc__ = (decode.__doc__ or "") + "".join(
    f"    {line}\n    " for line in describe_options()
)


def detect(
    y: Any,
    codebook: Any,
    noise_var: float,
    detector: str | Callable[..., Any] = "ml",
    *,
    grid: ResourceGrid | str | None = None,
    **options: Any,
) -> Tensor:
    """Estimate the activity vector γ of each sub-slot: ``[..., n0, M]`` to ``[..., N]``.

    The codebook may have any number N of columns.
    γ is in the unit of ``noise_var`` and refers to the codebook's columns as given, so that
    C diag(γ) Cᴴ + σ²I models the covariance. ``detector`` is ``ml``, ``coordinate_descent``,
    ``unrolled``, ``amp``, or a function ``f(y, codebook, noise_var)`` for one sub-slot.
    On a ``grid``, each sub-slot's correlation is estimated from that sub-slot.
    """
    codebook = as_codebook(codebook)
    grid = None if grid is None else as_grid(grid, codebook.length)
    noise_var = as_positive("noise_var", noise_var)
    run = None if callable(detector) else make_detector(detector, options)
    signal = as_signal(y, codebook, "[..., n0, M]", range(2, 65))
    slots = signal.reshape(-1, *signal.shape[-2:])
    gamma = torch.empty(len(slots), codebook.size, dtype=real_dtype(signal), device=signal.device)
    if run is None:
        assert callable(detector)
        for row, slot in zip(gamma, slots, strict=True):
            found = as_real(
                "the detector's output", detector(slot.clone(), codebook, noise_var, **options)
            )
            if found.shape != row.shape:
                raise InputError(
                    f"a detector must give {len(row)} gains, got shape {list(found.shape)}"
                )
            row.copy_(found)
        return gamma.view(*signal.shape[:-2], codebook.size)
    check_detection(codebook.length, codebook.size, signal.shape[-1], grid is not None)
    chunk = 1 if grid else max(1, _CHUNK_ENTRIES // (codebook.length**2 + codebook.size))
    energy = codebook.energy.to(signal.device)
    with warn_once(set()), decoding_mode(), explained_memory("detection"):
        for first in range(0, len(slots), chunk):
            scaled, used = to_noise_units(slots[first : first + chunk], noise_var)
            notify(real_valued(scaled))
            seen = fit_channels(scaled[0], codebook, grid).codebook if grid else codebook
            gamma[first : first + chunk] = (
                run(observe_normalised(scaled, seen)) * used[:, None] / energy
            )
    return gamma.view(*signal.shape[:-2], codebook.size)
