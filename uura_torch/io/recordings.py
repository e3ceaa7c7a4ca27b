"""Time-domain recordings: the frame in a multi-antenna capture, and one user's waveform."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.io.atomic import atomic_path, check_target
from uura_torch.io.versions import FORMAT_VERSIONS
from uura_torch.model.codebook import Codebook, DFTCodebook
from uura_torch.model.grid import ResourceGrid
from uura_torch.model.waveform import Ofdm
from uura_torch.support.checks import as_count
from uura_torch.support.version import __version__

LABEL = "uura"
"""The ``core:label`` of the annotation that marks a frame."""

OFDM_KEYS = ("fft_size", "prefix", "first_subcarrier", "gap_symbols")


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def ofdm_layout(grid: ResourceGrid | None, setting: Callable[[str], Any]) -> Ofdm | None:
    """The layout that ``setting`` gives by name, or None if it gives no part of one."""
    values = {name: value for name in OFDM_KEYS if (value := setting(name)) is not None}
    if not values:
        return None
    missing = [name for name in OFDM_KEYS[:3] if name not in values]
    if grid is None or missing:
        flags = ", ".join(map(_flag, missing if grid else ["grid", *missing]))
        raise InputError(f"a time-domain recording also needs {flags}")
    return Ofdm(grid, **values)


def demodulated(stored: Any, ofdm: Ofdm, start: Any, num_slots: Any, span: Any) -> Tensor:
    """The frame in ``stored``, samples by antennas or the reverse. ``span`` is its annotation's."""
    samples = np.asarray(stored) if not isinstance(stored, list) else np.empty(())
    if samples.ndim not in (1, 2):
        raise InputError(
            f"a recording must be samples by antennas, got shape {list(samples.shape)}"
        )
    samples = samples.reshape(len(samples), -1)
    samples = samples.T if len(samples) < ofdm.num_samples(1) <= samples.shape[1] else samples
    if start is None and isinstance(span, InputError):
        raise span
    if start is None and span is not None:
        start, count = span
        if num_slots is None and count:
            # An annotation drawn by hand may end a little early.
            num_slots = max(ofdm.slots_in(count + ofdm.fft_size // 2), 1)
    start = as_count("start", 0 if start is None else start, 0, len(samples) - 1)
    if num_slots is not None:
        samples = samples[: start + ofdm.num_samples(as_count("num_slots", num_slots, 1, 2**20))]
    return ofdm.demodulate(samples[start:], num_slots)


def frame_annotation(annotations: list[Mapping[str, Any]]) -> Mapping[str, Any] | InputError | None:
    """The annotation labelled as ours, or else the only one."""
    ours = [a for a in annotations if str(a.get("core:label", "")).strip().lower() == LABEL]
    found = ours or annotations
    if len(found) > 1:
        starts = ", ".join(str(a.get("core:sample_start")) for a in found[:10])
        return InputError(
            f"the recording has {len(found)} annotations (from samples {starts}); pass --start, or "
            f"give only the frame's the core:label {LABEL!r}"
        )
    return found[0] if found else None


def waveform_paths(path: Path) -> tuple[Path, Path]:
    """The data and metadata files of the recording that ``path`` names."""
    stem = path.with_suffix("") if path.suffix.lower() in (".sigmf-meta", ".sigmf-data") else path
    if stem.suffix.lower() in (".sigmf", ".npz", ".npy", ".mat", ".wav"):
        raise InputError(f"a waveform is saved as .sigmf-meta and .sigmf-data, not {path.suffix}")
    return Path(f"{stem}.sigmf-data"), Path(f"{stem}.sigmf-meta")


def save_waveform(
    path: Path, samples: Tensor, codebook: Codebook, ofdm: Ofdm, overwrite: bool = False
) -> Path:
    """Write ``samples [N]`` as SigMF, with all that a receiver needs; return the metadata file."""
    from sigmf import SigMFFile

    data, meta = waveform_paths(path)
    for target in (data, meta):
        check_target(target, overwrite)
    ours = {
        **{name: value for name, value in asdict(ofdm).items() if name != "grid"},
        "prefix": list(ofdm.prefix),
        "grid_shape": [ofdm.grid.num_subcarriers, ofdm.grid.num_symbols],
        "grid_spacing_hz": ofdm.grid.subcarrier_spacing_hz,
        "num_slots": ofdm.slots_in(len(samples)),
        "format_version": FORMAT_VERSIONS["frame"],
    }
    if isinstance(codebook, DFTCodebook) and (codebook.energy == 1).all():
        ours.update(codebook_rows=codebook.rows.tolist(), codebook_size=codebook.size)
    header = {
        "core:datatype": "cf32_le",
        "core:sample_rate": ofdm.sample_rate_hz,
        "core:recorder": f"uura_torch {__version__}",
        "core:extensions": [{"name": LABEL, "version": "2.0.0", "optional": True}],
        **{f"{LABEL}:{name}": value for name, value in ours.items()},
    }
    with atomic_path(meta, overwrite) as new_meta, atomic_path(data, overwrite) as new_data:
        samples.numpy(force=True).astype("<c8").tofile(new_data)
        recording = SigMFFile(data_file=new_data, global_info=header)
        recording.add_capture(0)
        recording.add_annotation(0, len(samples), {"core:label": LABEL})
        recording.validate()
        new_meta.write_text(recording.dumps(), encoding="utf-8")
    return meta
