"""NumPy's and torch's own files. Nothing is unpickled but what torch deems weights."""

import math
import pickle
import zipfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from uura_torch.errors import InputError
from uura_torch.io.variables import MAX_DEPTH, Loaders, Unusable, cell_array, check_array, unusable
from uura_torch.support import limits


def _read_array(stream: IO[bytes], stored_bytes: int) -> np.ndarray:
    major, _ = np.lib.format.read_magic(stream)
    read_header = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise Unusable("holds pickled Python objects, which are never loaded")
    check_array(shape, dtype.itemsize)
    if (size := math.prod(shape) * dtype.itemsize) > stored_bytes:
        raise ValueError(f"an array needs {size} bytes but has {stored_bytes}")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def list_npy(path: Path) -> Loaders:
    """The one array of a .npy file."""

    def load() -> np.ndarray:
        with path.open("rb") as stream:
            return _read_array(stream, path.stat().st_size)

    return {"": load}


def list_npz(path: Path) -> Loaders:
    """The arrays of a .npz file."""

    def load(member: zipfile.ZipInfo) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            return _read_array(stream, member.file_size)

    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    return {m.filename.removesuffix(".npy").replace("/", "."): partial(load, m) for m in members}


def _as_numpy(value: Any) -> Any:
    if isinstance(value, list | tuple) and value and isinstance(value[0], torch.Tensor):
        return cell_array((len(value),), map(_as_numpy, value))
    if not isinstance(value, torch.Tensor):
        array = np.asarray(value if isinstance(value, list | tuple | int | float | complex) else "")
        return array if array.dtype.kind in "iufc" else unusable(f"a {type(value).__name__}")()
    check_array(value.shape, 16 if value.is_sparse else value.element_size())
    if value.is_floating_point() or value.is_complex():
        value = value.to(torch.promote_types(value.dtype, torch.float32))
    return value.to_dense().numpy(force=True)


def _flattened(name: str, value: Any, depth: int = 0) -> Loaders:
    if not isinstance(value, Mapping) or depth > MAX_DEPTH:
        return {name: partial(_as_numpy, value)}
    nested = (
        _flattened(f"{name}.{key}".lstrip("."), item, depth + 1) for key, item in value.items()
    )
    return {key: load for loaders in nested for key, load in loaders.items()}


def list_torch(path: Path) -> Loaders:
    """The tensors of a file from ``torch.save``."""
    zipped = zipfile.is_zipfile(path)
    if zipped:
        with zipfile.ZipFile(path) as archive:
            packed = [
                m.file_size for m in archive.infolist() if m.compress_type != zipfile.ZIP_STORED
            ]
    limits.check_bytes(f"{path}, unpacked,", sum(packed) if zipped else path.stat().st_size)
    try:
        stored = torch.load(path, "cpu", weights_only=True, mmap=zipped and not packed)
    except pickle.UnpicklingError as error:
        raise InputError(
            f"{path} holds pickled objects besides tensors, which are never loaded; save only "
            "tensors, numbers, lists and dicts"
        ) from error
    return _flattened("", stored)
