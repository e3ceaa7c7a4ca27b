"""The variables of a file, read on demand, and finding one by its usual names."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from uura_torch.errors import InputError
from uura_torch.support import limits

Loaders = dict[str, Callable[[], Any]]
"""By name, with dots between nested fields. A file's only, nameless array is under ``""``."""

MAX_DEPTH = 32


class Unusable(InputError):
    """A variable is sound, but no array of numbers. The text says what it is."""


def unusable(what: str) -> Callable[[], Any]:
    """The loader of a variable that is ``what``."""

    def refuse() -> Any:
        raise Unusable(f"is {what}, not a numeric array or a cell array of them")

    return refuse


def check_array(shape: tuple[int, ...], item_bytes: int) -> None:
    """Refuse an array from its header, before it is read."""
    limits.check_bytes(f"an array of shape {tuple(shape)}", math.prod(shape) * item_bytes)


def cell_array(shape: tuple[int, ...], items: Iterator[Any]) -> list[np.ndarray]:
    """The arrays of a cell array that is one row or one column."""
    count = math.prod(shape)
    if count != max(shape, default=1) or not 0 < count <= limits.MAX_SLOTS:
        raise Unusable(f"is a cell array of shape {shape}; it must be one short row or column")
    arrays, total = [], 0
    for item in items:
        if not isinstance(item, np.ndarray):
            raise Unusable("is a cell array that holds more than numeric arrays")
        limits.check_bytes("a cell array", total := total + item.nbytes)
        arrays.append(item)
    return arrays


def from_sparse(shape: tuple[int, ...], rows: Any, columns: Any, values: np.ndarray) -> np.ndarray:
    """The dense matrix with ``values`` at zero-based places."""
    check_array(shape, 16)
    dense = np.zeros(shape, np.result_type(values, float))
    dense[np.asarray(rows, int), np.asarray(columns, int)] = values
    return dense


def from_compressed_columns(
    shape: tuple[int, ...], rows: Any, starts: Any, values: Any
) -> np.ndarray:
    """The same, from MATLAB's layout."""
    starts = np.ravel(starts).astype(int)
    columns = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return from_sparse(
        shape, np.ravel(rows)[: len(columns)], columns, np.ravel(values)[: len(columns)]
    )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report whatever a parser raises as damage: the file is known to be of the parser's kind."""
    try:
        yield
    except (InputError, PermissionError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{path} is cut short or damaged: {error}") from error


class Variables(Mapping[str, Any]):
    """Each value is an array or a list of arrays. Only those that are asked for are read."""

    def __init__(self, path: Path, loaders: Loaders) -> None:
        self.path, self._loaders = path, loaders
        self._values: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            load = self._loaders[name]
            try:
                with reading(self.path):
                    self._values[name] = load()
            except Unusable as error:
                raise Unusable(f"variable {name or self.path.name!r} {error}") from None
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._loaders

    def __iter__(self) -> Iterator[str]:
        return iter(self._loaders)

    def __len__(self) -> int:
        return len(self._loaders)

    def listing(self) -> str:
        """The first few names, for an error."""
        names = sorted((name for name in self if name), key=lambda name: name.count("."))
        return ", ".join(map(repr, names[:20])) or "none"

    def _suits(self, name: str, plausible: Callable[[Any], bool]) -> bool:
        try:
            return plausible(self[name])
        except InputError:
            return False

    def locate(
        self,
        usual: tuple[str, ...],
        given: str | None = None,
        flag: str | None = None,
        plausible: Callable[[Any], bool] = lambda _: True,
        beside: str | None = None,
    ) -> str | None:
        """The name that is ``given``, or else one of the ``usual`` ones in any case, or None.

        Fields of the struct that holds ``beside`` come first, and then the shallowest. Given
        ``beside``, other structs are searched one level deep only.
        """
        given = given and given.strip("/").replace("/", ".")
        if given in self:
            return given
        wanted, home = (
            usual if given is None else (given.lower(),),
            (beside or "").rpartition(".")[0],
        )
        ranks = {
            name: -1 if beside and name.rpartition(".")[0] == home else name.count(".")
            for name in self
            if any(f".{name.lower()}".endswith(f".{each}") for each in wanted)
        }
        found = [name for name in ranks if given or beside is None or ranks[name] <= 1]
        for rank in sorted(set(map(ranks.__getitem__, found))) if len(found) > 1 else ():
            if suited := [n for n in found if ranks[n] == rank and self._suits(n, plausible)]:
                found = suited
                break
        if len(found) > 1:
            settle = f"choose one with {flag}" if flag else "keep only one"
            names = " and ".join(map(repr, found[:8]))
            raise InputError(f"the variables {names} could each be {usual[0]}; {settle}")
        if not found and given is not None:
            raise InputError(f"there is no variable {given!r} ({flag}); found: {self.listing()}")
        return found[0] if found else None

    def find(self, *arguments: Any, **keywords: Any) -> Any:
        """The value that :meth:`locate` names, or None."""
        name = self.locate(*arguments, **keywords)
        return None if name is None else self[name]
