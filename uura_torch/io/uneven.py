"""Stored frames whose sub-slots each have their own codebook."""

from typing import Any

import torch
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.io.readers import Variables
from uura_torch.io.variables import find
from uura_torch.model.codebook import Codebook, DFTCodebook
from uura_torch.support.checks import as_integers, as_tensor


def is_plain_dft(codebook: Codebook) -> bool:
    """Whether its rows and size say all there is to say."""
    return isinstance(codebook, DFTCodebook) and bool((codebook.energy == 1).all())


def stored_form(codebooks: list[Codebook]) -> dict[str, Any]:
    """The variables that hold ``codebooks``."""
    arrays: dict[str, Any] = {"slot_lengths": [codebook.length for codebook in codebooks]}
    if all(map(is_plain_dft, codebooks)):
        rows = [codebook.rows for codebook in codebooks if isinstance(codebook, DFTCodebook)]
        sizes = [codebook.size for codebook in codebooks]
        return {**arrays, "codebook_rows": torch.cat(rows), "codebook_size": sizes}
    return {**arrays, **{f"codebook_{n}": book.matrix() for n, book in enumerate(codebooks)}}


def stored_codebooks(variables: Variables, origin: int) -> list[Any] | None:
    """The codebooks of a file with ``slot_lengths``; None for a file without."""
    if (stored := find(variables, ("slot_lengths",))) is None:
        return None
    lengths = as_integers("slot_lengths", stored).flatten().tolist()
    if (rows := find(variables, ("codebook_rows",))) is None:
        matrices = [find(variables, (f"codebook_{n}",)) for n in range(len(lengths))]
        return None if not matrices or any(matrix is None for matrix in matrices) else matrices
    if (sizes := find(variables, ("codebook_size",))) is None:
        return None
    rows = as_integers("codebook_rows", rows).flatten() - origin
    sizes = as_integers("codebook_size", sizes).flatten().tolist()
    if len(sizes) == 1 and len(rows) != sum(lengths):
        return None
    if (
        min(lengths, default=0) < 1
        or len(rows) != sum(lengths)
        or len(sizes) not in (1, len(lengths))
    ):
        raise InputError(
            f"slot_lengths {lengths} needs {sum(lengths)} codebook_rows and {len(lengths)} values "
            f"of codebook_size; there are {len(rows)} and {len(sizes)}"
        )
    sizes = sizes * (len(lengths) // len(sizes))
    return [DFTCodebook(own, size) for own, size in zip(rows.split(lengths), sizes, strict=True)]


def split_signal(stored: Any, codebooks: list[Codebook]) -> list[Tensor]:
    """One ``[n0, M]`` per sub-slot, from cells or from all sub-slots' rows in one matrix."""
    if isinstance(stored, list):
        return [as_tensor(f"sub-slot {n} of y", cell) for n, cell in enumerate(stored, 1)]
    y, lengths = as_tensor("y", stored), [codebook.length for codebook in codebooks]
    y = y.flatten(0, 1) if y.ndim == 3 and set(lengths) == {y.shape[1]} else y
    if y.ndim != 2 or len(y) != sum(lengths):
        raise InputError(
            f"y has shape {list(y.shape)}, but sub-slots of {lengths} rows need {sum(lengths)} x M"
        )
    return list(y.split(lengths))
