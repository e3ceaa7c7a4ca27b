"""MATLAB files of versions 4 to 7.

SciPy reads a whole variable, and fails on many fields that are no business of ours: strings,
tables, objects, rare characters. So the tags of version 5 are walked here, and only the numbers
that are asked for are decoded.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from uura_torch.io.variables import (
    MAX_DEPTH,
    Loaders,
    cell_array,
    check_array,
    from_compressed_columns,
    unusable,
)
from uura_torch.support import limits

HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_STORED_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_CELL, _STRUCT, _SPARSE, _OPAQUE = 1, 2, 5, 17
_NUMERIC = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), 6))
_OTHERS = {_STRUCT: "an array of structs", 3: "an object", 4: "text", 16: "a function handle"}
_CHUNK = 2**20


class _Stream:
    """One top-level element, from its matrix tag on, inflated as far as it is read."""

    def __init__(self, file: IO[bytes], order: str, compressed: bool) -> None:
        self.file, self.order, self.position = file, order, 0
        self._inflater = zlib.decompressobj() if compressed else None

    def _some(self, count: int) -> bytes:
        if self._inflater is None:
            return self.file.read(count)
        while not self._inflater.eof:
            source = self._inflater.unconsumed_tail or self.file.read(2**16)
            if (data := self._inflater.decompress(source, count)) or not source:
                return data
        return b""

    def read(self, count: int) -> bytearray:
        limits.check_bytes("an array", count)
        data = bytearray()
        while len(data) < count:
            if not (part := self._some(min(count - len(data), _CHUNK))):
                raise EOFError("a variable ends early")
            data += part
        self.position += count
        return data

    def skip_to(self, position: int) -> None:
        if self._inflater is None:
            self.file.seek(position - self.position, 1)
            self.position = position
        while self.position < position:
            self.read(min(position - self.position, _CHUNK))

    def check_end(self) -> None:
        """Inflating to the end verifies the checksum."""
        while self._inflater is not None and self._some(_CHUNK):
            pass

    def element(self) -> tuple[int, bytearray]:
        """The type and the bytes of the next small element or array of numbers."""
        tag = self.read(8)
        kind, size = struct.unpack(f"{self.order}II", tag)
        if kind >> 16:
            return kind & 0xFFFF, tag[4 : 4 + (kind >> 16)]
        data = self.read(size)
        self.read(-size % 8)
        return kind, data

    def numbers(self) -> np.ndarray:
        kind, data = self.element()
        return np.frombuffer(data, self.order + _STORED_TYPES[kind])


class _ArrayHeader(NamedTuple):
    kind: int
    is_complex: bool
    shape: tuple[int, ...]
    name: str
    end: int


def _head(stream: _Stream) -> _ArrayHeader:
    tag, size = struct.unpack(f"{stream.order}II", stream.read(8))
    end = stream.position + size
    if tag != _MATRIX:
        raise ValueError(f"an element of type {tag} stands where a variable should")
    if size == 0:
        return _ArrayHeader(6, False, (0, 0), "", end)
    flags = int(stream.numbers()[0])
    shape = () if flags & 0xFF == _OPAQUE else tuple(stream.numbers().tolist())
    return _ArrayHeader(
        flags & 0xFF, bool(flags & 0x800), shape, stream.element()[1].decode("latin-1"), end
    )


def _value(stream: _Stream, head: _ArrayHeader, in_cell: bool = False) -> Any:
    def entries(kind: str) -> np.ndarray:
        parts = [stream.numbers().astype(kind) for _ in range(1 + head.is_complex)]
        return parts[0] + 1j * parts[1] if head.is_complex else parts[0]

    if head.kind in _NUMERIC:
        check_array(head.shape, np.dtype(_NUMERIC[head.kind]).itemsize * (1 + head.is_complex))
        empty = math.prod(head.shape) == 0
        value: Any = (
            np.zeros(head.shape)
            if empty
            else entries(_NUMERIC[head.kind]).reshape(head.shape, order="F")
        )
    elif head.kind == _SPARSE:
        value = from_compressed_columns(
            head.shape, stream.numbers(), stream.numbers(), entries("f8")
        )
    elif in_cell:
        return None
    elif head.kind == _CELL:
        items = (_value(stream, _head(stream), True) for _ in range(math.prod(head.shape)))
        value = cell_array(head.shape, items)
    elif head.kind == _OPAQUE:
        stream.element()
        value = unusable(f"a MATLAB {stream.element()[1].decode('latin-1')}")()
    else:
        value = unusable(_OTHERS.get(head.kind, "of an unknown class"))()
    stream.skip_to(head.end)
    return value


def _fields(
    stream: _Stream, head: _ArrayHeader, name: str, start: int
) -> Iterator[tuple[str, int]]:
    """The name and position of the variable, or of each field at any depth if it is a struct."""
    if head.kind != _STRUCT or math.prod(head.shape) != 1 or name.count(".") > MAX_DEPTH:
        yield name, start
        return
    width, names = int(stream.numbers()[0]), stream.element()[1]
    for first in range(0, len(names), max(width, 1)):
        field, position = (
            names[first : first + width].split(b"\0")[0].decode("latin-1"),
            stream.position,
        )
        inner = _head(stream)
        yield from _fields(stream, inner, f"{name}.{field}", position)
        stream.skip_to(inner.end)


def list_version_5(path: Path, order: str) -> Loaders:
    """The variables of a file of versions 5 to 7, whose byte order is ``<`` or ``>``."""

    @contextmanager
    def opened(offset: int, compressed: bool) -> Iterator[_Stream]:
        with path.open("rb") as file:
            file.seek(offset + 8 * compressed)
            yield _Stream(file, order, compressed)

    def load(offset: int, compressed: bool, position: int) -> Any:
        with opened(offset, compressed) as stream:
            stream.skip_to(position)
            value = _value(stream, _head(stream))
            stream.check_end()
            return value

    loaders: Loaders = {}
    offset, length = HEADER_BYTES, path.stat().st_size
    while offset < length:
        with opened(offset, False) as stream:
            kind, size = struct.unpack(f"{order}II", stream.read(8))
        if offset + 8 + size > length:
            raise EOFError("its last variable ends early")
        with opened(offset, kind == _COMPRESSED) as stream:
            head = _head(stream)
            # A struct that cannot be walked to its end still offers the fields before that.
            with suppress(ValueError, LookupError, EOFError):
                for name, position in _fields(stream, head, head.name, 0) if head.name else ():
                    loaders[name] = partial(load, offset, kind == _COMPRESSED, position)
        offset += 8 + size
    return loaders


def list_version_4(path: Path) -> Loaders:
    """The matrices of a file of version 4."""
    import scipy.io

    def load(name: str, shape: tuple[int, ...], kind: str) -> Any:
        if kind == "char":
            unusable("text")()
        check_array(shape, 16)
        value = scipy.io.loadmat(path, variable_names=[name])[name]
        return value.toarray() if kind == "sparse" else value

    return {name: partial(load, name, *rest) for name, *rest in scipy.io.whosmat(path)}
