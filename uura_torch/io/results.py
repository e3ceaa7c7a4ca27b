"""Saving decoded messages as JSON, CSV, .npz or .mat."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from uura_torch.decoders.result import Result
from uura_torch.errors import InputError
from uura_torch.io.atomic import atomic_path, check_target, write_text
from uura_torch.io.tables import write_csv
from uura_torch.io.versions import FORMAT_VERSIONS
from uura_torch.model.messages import ERASED, bit_strings

_SUFFIXES = (".json", ".csv", ".npz", ".mat")


def _listed(result: Result, partial: bool) -> torch.Tensor:
    return ((result.indices != ERASED).all(1) | partial).nonzero()[:, 0]


def message_records(result: Result, partial: bool = False) -> list[dict[str, Any]]:
    """One dict per whole message; with ``partial`` also per row with erased sub-blocks."""
    rows = _listed(result, partial)
    columns = {
        "indices": result.indices[rows].tolist(),
        "bits": bit_strings(result.bits[rows]),
        "gain": result.gains[rows].tolist(),
        "confidence": result.confidence[rows].tolist(),
    }
    return [
        dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)
    ]


def check_result_path(path: Path, overwrite: bool) -> None:
    """Refuse, before any work is done, a path that :func:`save_result` would refuse."""
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"results are saved as {', '.join(_SUFFIXES)}, not as {path.name!r}")
    check_target(path, overwrite)


def save_result(
    path: str | os.PathLike[str],
    result: Result | Sequence[Result],
    overwrite: bool = False,
    partial: bool = False,
) -> None:
    """Write the messages atomically, in the format that the suffix names.

    Given the results of several frames, each message also gets its ``frame``, counted from 0.
    """
    path, several = Path(path), not isinstance(result, Result)
    results = [result] if isinstance(result, Result) else list(result)
    check_result_path(path, overwrite)
    if len({each.bits.shape[1] for each in results}) != 1:
        raise InputError("results are saved together only if their messages have one length")
    version, suffix = FORMAT_VERSIONS["result"] if several else 1, path.suffix.lower()
    records = [
        {**record, "frame": number} if several else record
        for number, each in enumerate(results)
        for record in message_records(each, partial)
    ]
    if suffix == ".json":
        text = json.dumps({"format_version": version, "messages": records})
        write_text(path, text + "\n", overwrite)
        return
    if suffix == ".csv":
        table = [
            {**r, "indices": " ".join(map(str, r["indices"])), "format_version": version}
            for r in records
        ]
        columns = "bits", "indices", "gain", "confidence", *["frame"] * several, "format_version"
        write_csv(path, table, columns, overwrite)
        return
    arrays: dict[str, Any] = {
        name: torch.cat([getattr(each, name)[_listed(each, partial)] for each in results]).numpy(
            force=True
        )
        for name in ("indices", "bits", "gains", "confidence")
    }
    arrays.update(
        bit_strings=np.array([record["bits"] for record in records], dtype=str),
        format_version=version,
    )
    if several:
        arrays["frame"] = np.array([record["frame"] for record in records], dtype=int)
    with atomic_path(path, overwrite) as temporary:
        if suffix == ".npz":
            np.savez(temporary, **arrays)
        else:
            import scipy.io

            scipy.io.savemat(temporary, arrays, oned_as="column")
