"""Saving decoded messages as JSON, CSV, .npz or .mat."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from uura_torch.decoders.result import Result
from uura_torch.errors import InputError
from uura_torch.io.atomic import atomic_path, check_target, write_text
from uura_torch.io.frames import Frame
from uura_torch.io.tables import write_csv
from uura_torch.io.versions import FORMAT_VERSIONS
from uura_torch.model.messages import ERASED, bit_strings
from uura_torch.model.payload import FORMS, from_bits
from uura_torch.model.scrambling import unscramble
from uura_torch.support.checks import as_choice
from uura_torch.support.paths import as_path

_SUFFIXES = (".json", ".csv", ".npz", ".mat")
_TYPES = {
    "frame": int,
    "start": int,
    "carrier_offset_hz": float,
    "scrambled": bool,
    "hex": str,
    "text": str,
}
"""The fields that only some results have."""
_SOFT = ("probabilities", "logits")
"""The soft outputs that every format holds. The channels are too large for text."""


def _listed(
    result: Result, partial: bool, frame: Frame | None, soft: Sequence[str] = _SOFT
) -> dict[str, Tensor]:
    """A packet that fails its checks counts as erased."""
    bits, whole = result.bits, (result.indices != ERASED).all(1)
    if frame is not None and frame.packet is not None:
        bits, whole = frame.packet.unpack(bits)
    elif frame is not None and frame.scrambled:
        bits = unscramble(bits)
    rows = whole | partial
    return {
        "indices": result.indices[rows],
        "bits": bits[rows],
        "gains": result.gains[rows],
        "confidence": result.confidence[rows],
        **{name: x[rows] for name in soft if (x := getattr(result, name)) is not None},
    }


def message_records(
    result: Result, partial: bool = False, form: str = "bits", frame: Frame | None = None
) -> list[dict[str, Any]]:
    """One dict per whole message; with ``partial`` also per row with erased sub-blocks."""
    listed = _listed(result, partial, frame)
    bits = bit_strings(listed["bits"])
    columns = {
        "indices": listed["indices"].tolist(),
        "bits": bits,
        "gain": listed["gains"].tolist(),
        "confidence": listed["confidence"].tolist(),
        form: [from_bits(each, form) for each in bits],
        **{name: listed[name].tolist() for name in _SOFT if name in listed},
    }
    return [
        dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)
    ]


def check_result_path(path: Path, overwrite: bool) -> None:
    """Refuse, before any work is done, a path that :func:`save_result` would refuse."""
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"results are saved as {', '.join(_SUFFIXES)}, not as {path.name!r}")
    check_target(path, overwrite)


def _frame_fields(frames: Sequence[Frame]) -> dict[str, list[Any]]:
    """What each frame adds to its messages."""
    names = ["scrambled"] * any(frame.scrambled for frame in frames)
    if frames and all(frame.carrier_offset_hz is not None for frame in frames):
        names += ["start", "carrier_offset_hz"]
    return {name: [getattr(frame, name) for frame in frames] for name in names}


def _save_arrays(path: Path, arrays: dict[str, Any], overwrite: bool) -> None:
    with atomic_path(path, overwrite) as temporary:
        if path.suffix.lower() == ".npz":
            np.savez(temporary, **arrays)
            return
        import scipy.io

        # The rows of a character matrix are padded with blanks, which would change a text.
        cells = {"text": arrays["text"].astype(object)} if "text" in arrays else {}
        scipy.io.savemat(temporary, {**arrays, **cells}, oned_as="column")


def save_result(
    path: str | os.PathLike[str],
    result: Result | Sequence[Result],
    overwrite: bool = False,
    partial: bool = False,
    *,
    form: str = "bits",
    frames: Frame | Sequence[Frame] = (),
) -> None:
    """Write the messages atomically, in the format that the suffix names.

    Given the results of several frames, each message also gets its ``frame``, counted from 0.
    ``form`` adds each message as ``hex`` or ``text``. Given the ``frames`` that were decoded,
    scrambled messages and packets are saved as their payloads, and those of a search with its
    findings.
    """
    path, several = as_path(path), not isinstance(result, Result)
    results = [result] if isinstance(result, Result) else list(result)
    frames = [frames] if isinstance(frames, Frame) else frames
    check_result_path(path, overwrite)
    suffix, form = path.suffix.lower(), as_choice("form", form, FORMS)
    if frames and len(frames) != len(results):
        raise InputError(f"there are {len(frames)} frames for {len(results)} results")
    fields = _frame_fields(frames)
    soft = _SOFT if results and all(each.logits is not None for each in results) else ()
    version = 3 if fields or form != "bits" else 2 if several else 1
    version = FORMAT_VERSIONS["result"] if soft else version
    if several:
        fields["frame"] = list(range(len(results)))
    sources: Sequence[Frame | None] = frames or [None] * len(results)
    records = [
        {**record, **{name: values[number] for name, values in fields.items()}}
        for number, each in enumerate(results)
        for record in message_records(each, partial, form, sources[number])
    ]
    extra = [name for name in _TYPES if name in (*fields, form)]
    if suffix == ".json":
        text = json.dumps({"format_version": version, "messages": records})
        write_text(path, text + "\n", overwrite)
        return
    if suffix == ".csv":
        table = [
            {
                **r,
                **{name: " ".join(map(str, r[name])) for name in ("indices", *soft)},
                "format_version": version,
            }
            for r in records
        ]
        columns = "bits", "indices", "gain", "confidence", *extra, "format_version", *soft
        write_csv(path, table, columns, overwrite)
        return
    if len({each.bits.shape[1] for each in results}) > 1:
        raise InputError(
            f"results are saved together as {suffix} only if their messages have one length; "
            "use .json or .csv"
        )
    shapes = {each.channels is not None and each.channels.shape[1:] for each in results}
    names = (*soft, "channels") if len(shapes) == 1 and all(shapes) else soft
    listed = [
        _listed(each, partial, frame, names) for each, frame in zip(results, sources, strict=True)
    ]
    arrays: dict[str, Any] = {
        name: torch.cat([each[name] for each in listed]).numpy(force=True)
        if listed
        else np.zeros(0)
        for name in ("indices", "bits", "gains", "confidence", *names)
    }
    arrays.update({name: np.array([r[name] for r in records], _TYPES[name]) for name in extra})
    arrays.update(bit_strings=np.array([r["bits"] for r in records], str), format_version=version)
    _save_arrays(path, arrays, overwrite)
