"""Octave's text format, which its ``save`` writes by default."""

import math
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from uura_torch.io.variables import Loaders, cell_array, check_array, from_sparse, unusable
from uura_torch.support import limits

_NAME = re.compile(
    rb"^[#%] name: ([^\r\n]*)\r?\n[#%] type: (?:global )?([^\r\n]*)\r?\n", re.MULTILINE
)
_FIELD = re.compile(rb"[#%] (\w+): *(-?\d+)\s*?\n")
_COMMENT = re.compile(rb"^[#%].*$", re.MULTILINE)
_SEPARATORS = bytes.maketrans(b"(,)", b"   ")
# The memory that one stored byte can take as a number.
_EXPANSION = 4


def is_numeric_type(kind: str) -> bool:
    """Whether Octave's name of a type is that of plain numbers."""
    return kind.endswith(("scalar", "matrix")) and not kind.startswith(("permutation", "null"))


def range_values(base: float, limit: float, increment: float) -> np.ndarray:
    """The row that ``base:increment:limit`` stands for."""
    count = max(math.floor((limit - base) / increment + 1e-9) + 1, 0) if increment else int(limit)
    check_array((1, count), 8)
    return (base + increment * np.arange(count))[None]


def _numbers(kind: str, body: bytes, sizes: dict[bytes, int], shape: tuple[int, ...]) -> np.ndarray:
    check_array(shape, 16)
    text = _COMMENT.sub(b"", body).translate(_SEPARATORS).replace(b"NA", b"NaN")
    values = np.array(text.split(), float)
    if kind.endswith("range"):
        return range_values(*values[:3])
    table = values.reshape(-1, 2 * kind.startswith("sparse") + 1 + ("complex" in kind))
    entries = table[:, -2] + 1j * table[:, -1] if "complex" in kind else table[:, -1]
    if kind.startswith("float"):
        entries = entries.astype(np.complex64 if "complex" in kind else np.float32)
    if kind.startswith("sparse"):
        return from_sparse(shape, table[:, 0] - 1, table[:, 1] - 1, entries)
    if "diagonal" in kind:
        return from_sparse(shape, range(len(entries)), range(len(entries)), entries)
    return entries.reshape(shape, order="F" if b"ndims" in sizes else "C")


class _Parser:
    def __init__(self, text: bytes) -> None:
        self.text, self.position = text, 0

    def _sizes(self) -> tuple[dict[bytes, int], tuple[int, ...]]:
        """The header lines of a variable, and the shape that they give."""
        sizes, shape = {}, None
        while field := _FIELD.match(self.text, self.position):
            sizes[field[1]], self.position = int(field[2]), field.end()
            if field[1] == b"ndims":
                end = self.text.index(b"\n", self.position) + 1
                shape, self.position = tuple(map(int, self.text[self.position : end].split())), end
        return sizes, shape or (sizes.get(b"rows", 1), sizes.get(b"columns", 1))

    def _skip_text(self) -> None:
        """Text can hold anything, headers included, so it is skipped by its stated length."""
        sizes, shape = self._sizes()
        for row in range(sizes.get(b"elements", 1)):
            sizes = self._sizes()[0] if row else sizes
            self.position += sizes.get(b"length", math.prod(shape)) + 1

    def _members(self, count: int) -> list[tuple[str, Loaders]]:
        found = [self.variable() for _ in range(count)]
        if None in found:
            raise EOFError("a cell array or struct ends early")
        return [member for member in found if member is not None]

    def variable(self) -> tuple[str, Loaders] | None:
        """The next variable's name, and its loaders by the rest of their names."""
        if (head := _NAME.search(self.text, self.position)) is None:
            return None
        name, kind = (part.decode(errors="replace").strip() for part in head.groups())
        self.position, load = head.end(), unusable(f"an Octave {kind}")
        if kind.endswith("string"):
            self._skip_text()
            return name, {"": load}
        sizes, shape = self._sizes()
        following = _NAME.search(self.text, self.position)
        body = slice(self.position, following.start() if following else None)
        if is_numeric_type(kind) or kind.endswith("range"):
            load = lambda: _numbers(kind, self.text[body], sizes, shape)  # noqa: E731
        elif kind == "cell":
            items: list[Callable[[], Any]] = [
                m.get("", dict) for _, m in self._members(math.prod(shape))
            ]
            load = partial(lambda: cell_array(shape, (item() for item in items)))
        else:
            # Structs, objects and anonymous functions all count their members in a length.
            count = re.search(rb"^[#%] length: (\d+)", self.text[body], re.MULTILINE)
            members = self._members(int(count[1]) if count else sizes.get(b"length", 0))
            if kind == "scalar struct":
                return name, {
                    f".{key}{rest}": each for key, inner in members for rest, each in inner.items()
                }
        return name, {"": load}


def list_octave_text(path: Path) -> Loaders:
    """The variables of a file in Octave's text format."""
    limits.check_bytes(f"{path}, as numbers,", _EXPANSION * path.stat().st_size)
    parser, loaders = _Parser(path.read_bytes()), {}
    if not parser.text.endswith(b"\n"):
        raise EOFError("its last line ends early")
    while (found := parser.variable()) is not None:
        loaders.update({found[0] + rest: load for rest, load in found[1].items()})
    return loaders
