"""Named arrays from any supported file. Nothing is unpickled, and sizes are checked first."""

import math
import tarfile
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from uura_torch.errors import InputError
from uura_torch.io.matlab import read_mat
from uura_torch.io.recordings import frame_annotation
from uura_torch.support import limits

Variables = dict[str, Any]
"""Each value is an array, a list of arrays (a cell array), or an InputError saying why not."""

FULL_SCALE = "__full_scale__"
"""Key of the integer that a fixed-point recording's samples were divided by."""

RECORDING = "__recording__"
"""A key that every SigMF recording has."""

SPAN = "__span__"
"""Key of the first sample and the length of the frame that a recording's annotation marks."""


def _read_array(stream: IO[bytes], stored_bytes: int) -> Any:
    major, _ = np.lib.format.read_magic(stream)
    read_header = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        return InputError("holds pickled Python objects, which are never loaded")
    size = math.prod(shape) * dtype.itemsize
    limits.check_bytes(f"an array of shape {shape}", size)
    if size > stored_bytes:
        raise ValueError(f"an array needs {size} bytes but has {stored_bytes}")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _read_npy(path: Path) -> Variables:
    with path.open("rb") as stream:
        return {"": _read_array(stream, path.stat().st_size)}


def _read_npz(path: Path) -> Variables:
    variables = {}
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        limits.check_bytes(f"{path}, unpacked,", sum(member.file_size for member in members))
        for member in members:
            with archive.open(member) as stream:
                variables[member.filename.removesuffix(".npy")] = _read_array(
                    stream, member.file_size
                )
    return variables


def _read_sigmf(path: Path) -> Variables:
    from sigmf import sigmffile

    if path.suffix.lower() == ".sigmf":
        with tarfile.open(path, "r:") as archive:
            limits.check_bytes(f"{path}, unpacked,", sum(member.size for member in archive))
    elif not path.with_suffix(".sigmf-meta").is_file():
        raise InputError(f"{path} has no .sigmf-meta file beside it")
    with warnings.catch_warnings(action="ignore"):
        recording = sigmffile.fromfile(str(path))
    header = recording.get_global_info()
    datatype = header["core:datatype"]
    if not datatype.startswith("c"):
        raise InputError(f"{path} holds real samples ({datatype}); complex baseband is needed")
    if any(capture.get("core:header_bytes") for capture in recording.get_captures()[1:]):
        raise InputError(f"{path} has headers between its captures, which are not supported")
    channels = header.get("core:num_channels", 1)
    limits.check_at_most("M (channels)", channels, limits.MAX_ANTENNAS)
    limits.check_bytes(str(path), 8 * recording.sample_count * channels)
    marked = frame_annotation(recording.get_annotations())
    fields = {**header, **marked} if isinstance(marked, dict) else header
    variables: Variables = {
        key[5:]: np.asarray(value) for key, value in fields.items() if key.startswith("uura:")
    }
    if isinstance(marked, dict):
        start = marked["core:sample_start"] - header.get("core:offset", 0)
        variables[SPAN] = start, marked.get("core:sample_count")
    elif marked is not None:
        variables[SPAN] = marked
    variables[RECORDING] = True
    variables[""] = recording.read_samples().reshape(-1, channels)
    if datatype[1] in "iu":
        variables[FULL_SCALE] = 2 ** (int(datatype[2:].split("_")[0]) - 1)
    return variables


_READERS: dict[str, Callable[[Path], Variables]] = {
    ".npz": _read_npz,
    ".npy": _read_npy,
    ".mat": read_mat,
    ".sigmf": _read_sigmf,
    ".sigmf-meta": _read_sigmf,
    ".sigmf-data": _read_sigmf,
}


def read_variables(path: Path) -> Variables:
    """The variables in a file. A format that holds one nameless array has it under ``""``."""
    if not path.is_file():
        raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}")
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty")
    suffix = path.suffix.lower()
    if suffix not in _READERS:
        raise InputError(f"{path}: unknown file type {suffix!r}; use one of {', '.join(_READERS)}")
    try:
        return _READERS[suffix](path)
    except (InputError, PermissionError):
        raise
    except Exception as error:
        # Four libraries parse these files, and each fails on damage in ways of its own.
        raise InputError(f"{path} is cut short, damaged or not a {suffix} file: {error}") from error
