"""MATLAB files: versions 4 to 7 through SciPy, and 7.3 (HDF5) through h5py.

The fields of a top-level struct appear as ``name.field``.
"""

import math
import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from uura_torch.errors import InputError
from uura_torch.support import limits

_HEADER_BYTES = 128
_COMPRESSED = 15
_NOT_NUMERIC = InputError("is not a numeric array or a cell array of them")


def read_mat(path: Path) -> dict[str, Any]:
    """The variables of a .mat file, with their axes in MATLAB's order."""
    import h5py

    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    if header.startswith((b"# Created by Octave", b"Octave-1-")):
        raise InputError(f"{path} is in Octave's own format; save it with: save -v7 FILE")
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            return _Hdf5Reader(file).variables()
    if header.startswith(b"MATLAB 7.3"):
        raise ValueError("its HDF5 part is missing")
    return _read_classic(path, header)


def _unpacked_size(path: Path, order: str) -> int:
    """Add up the sizes in the variables' tags; a compressed variable starts with its own tag."""
    total, position = 0, _HEADER_BYTES
    with path.open("rb") as file:
        while position < path.stat().st_size:
            file.seek(position)
            kind, size = struct.unpack(f"{order}II", file.read(8))
            position += 8 + size
            if kind == _COMPRESSED:
                _, size = struct.unpack(
                    f"{order}II", zlib.decompressobj().decompress(file.read(4096), 8)
                )
            total += size
    return total


def _read_classic(path: Path, header: bytes) -> dict[str, Any]:
    import scipy.io

    if order := {b"IM": "<", b"MI": ">"}.get(header[126:]):
        limits.check_bytes(f"{path}, unpacked,", _unpacked_size(path, order))
    with warnings.catch_warnings(action="ignore"):
        entries = sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(path))
        limits.check_bytes(f"{path}, unpacked,", 8 * entries)
        stored = {
            name: v for name, v in scipy.io.loadmat(path).items() if not name.startswith("__")
        }
    variables = {}
    for name, value in stored.items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            variables.update(
                {f"{name}.{f}": _classic_value(value[f].item()) for f in value.dtype.names}
            )
        else:
            variables[name] = _classic_value(value)
    return variables


def _classic_value(value: Any) -> Any:
    if hasattr(value, "toarray"):
        limits.check_bytes("a sparse matrix, filled in,", 16 * math.prod(value.shape))
        return value.toarray()
    if not isinstance(value, np.ndarray):
        return _NOT_NUMERIC
    if value.dtype == object:
        return _cell(value.shape, list(value.flat))
    return value if value.dtype.kind in "iufc" else _NOT_NUMERIC


def _cell(shape: tuple[int, ...], items: list[Any]) -> Any:
    if math.prod(shape) != max(shape, default=1):
        return InputError(f"is a cell array of shape {shape}; it must be one row or one column")
    numeric = all(isinstance(item, np.ndarray) and item.dtype.kind in "iufc" for item in items)
    return items if items and numeric else _NOT_NUMERIC


class _Hdf5Reader:
    """Version 7.3 reverses the axes and stores complex numbers as (real, imag) compounds."""

    def __init__(self, file: Any) -> None:
        self.file, self.total = file, 0

    def variables(self) -> dict[str, Any]:
        import h5py

        found = {}
        for name, node in self._children(self.file):
            if isinstance(node, h5py.Group):
                found.update(
                    {f"{name}.{field}": self._value(child) for field, child in self._children(node)}
                )
            else:
                found[name] = self._value(node)
        return found

    @staticmethod
    def _children(group: Any) -> list[tuple[str, Any]]:
        """Only what the file itself holds: a link could lead to any other file."""
        import h5py

        names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
        return [(name, group[name]) for name in names if not name.startswith("#")]

    def _value(self, node: Any, in_cell: bool = False) -> Any:
        import h5py

        if not isinstance(node, h5py.Dataset) or node.attrs.get("MATLAB_class") in (
            b"char",
            "char",
        ):
            return _NOT_NUMERIC
        if node.external or node.is_virtual:
            return InputError("keeps its data in another file")
        if node.attrs.get("MATLAB_empty"):
            return np.zeros((0, 0))
        self.total += math.prod(node.shape) * node.dtype.itemsize
        limits.check_bytes(f"{self.file.filename}, unpacked,", self.total)
        if h5py.check_ref_dtype(node.dtype):
            if in_cell or node.size > limits.MAX_SLOTS:
                return _NOT_NUMERIC
            return _cell(
                node.shape[::-1], [self._value(self.file[ref], True) for ref in node[()].flat]
            )
        if node.dtype.names and set(node.dtype.names) == {"real", "imag"}:
            pairs = node[()]
            return (pairs["real"] + 1j * pairs["imag"]).T
        return np.asarray(node[()]).T if node.dtype.kind in "iufc" else _NOT_NUMERIC
