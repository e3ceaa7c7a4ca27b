"""Finding the array of channels in a file, and the delays and Doppler shifts beside it."""

from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.io.readers import read_variables
from uura_torch.io.variables import Unusable, Variables, reading
from uura_torch.support.checks import as_tensor

_NAMES = (
    ("channels", "h", ""),
    ("user.channel",),
    ("channel", "cfr", "h_freq", "coeff"),
    ("a", "cir", "fr"),
)
_DELAYS, _DOPPLER = ("tau", "delay", "delays"), ("doppler",)


class Stored(NamedTuple):
    """NaN, with which tools pad their paths and mark blocked users, has become zero."""

    name: str
    values: Tensor
    in_cells: bool
    delays: Tensor | None
    doppler: Tensor | None


def _locate(variables: Variables, name: str | None) -> str:
    for usual in _NAMES:
        if (found := variables.locate(usual, name, "channel_name=")) is not None:
            variables[found]
            return found
    if len(variables) == 1:
        variables[only := next(iter(variables))]
        return only
    raise InputError(
        f"{variables.path} has no variable channels or H (found: {variables.listing()}); name it "
        "with channel_name="
    )


def _tensor(found: Any, path: Path, rank: int) -> Tensor:
    from uura_torch.io.formats.cells import stacked

    try:
        found = stacked(found, (len(found),), rank) if isinstance(found, list) else found
    except Unusable as error:
        raise InputError(f"{path} {error}") from None
    if not isinstance(found, np.ndarray):
        raise InputError(f"{path} holds a recording, not channels")
    if found.size and np.isnan(found).all():
        raise InputError(f"the array in {path} holds nothing but NaN")
    found = np.where(np.isnan(found), 0, found) if found.dtype.kind in "fc" else found
    return as_tensor(f"the array of channels in {path}", found)


def read_stored(path: Path, name: str | None, rank: int) -> Stored:
    """The arrays in MATLAB's cells get at least ``rank`` axes."""
    from uura_torch.io.formats.cells import list_cells

    variables, in_cells = read_variables(path), False
    try:
        found = _locate(variables, name)
    except InputError:
        with path.open("rb") as file:
            if file.read(6) != b"MATLAB":
                raise
        with suppress(InputError), reading(path):
            variables, in_cells = Variables(path, list_cells(path, rank)), True
        if not in_cells:
            raise
        found = _locate(variables, name)

    def beside(names: tuple[str, ...]) -> Tensor | None:
        with suppress(InputError):
            if (values := variables.find(names, beside=found)) is not None:
                return _tensor(values, path, 0).real.double()
        return None

    in_cells = in_cells or isinstance(variables[found], list)
    values = _tensor(variables[found], path, rank)
    return Stored(found, values, in_cells, beside(_DELAYS), beside(_DOPPLER))
