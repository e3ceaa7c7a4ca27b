"""Codebooks in files: a matrix, DFT rows, or one of either for each sub-slot."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np
import torch

from uura_torch.errors import InputError
from uura_torch.io.atomic import atomic_path
from uura_torch.io.readers import read_variables
from uura_torch.io.variables import Variables
from uura_torch.model.codebook import Codebook, DFTCodebook
from uura_torch.model.slot_codebooks import SlotCodebooks
from uura_torch.support.checks import as_integers

CODEBOOK_FILE = "codebook.npz"


def stored_form(codebooks: SlotCodebooks) -> dict[str, Any]:
    """The variables that hold ``codebooks``."""
    books = codebooks.all
    plain = [b for b in books if isinstance(b, DFTCodebook) and bool((b.energy == 1).all())]
    lengths = {} if codebooks.shared else {"slot_lengths": [book.length for book in books]}
    if len(plain) == len(books):
        sizes = books[0].size if codebooks.shared else [book.size for book in books]
        return {
            **lengths,
            "codebook_rows": torch.cat([b.rows for b in plain]),
            "codebook_size": sizes,
        }
    if codebooks.shared:
        return {"codebook": books[0].matrix()}
    return {**lengths, **{f"codebook_{n}": book.matrix() for n, book in enumerate(books)}}


def _from_rows(rows: Any, sizes: Any, origin: int, find: Callable[..., Any]) -> Any:
    if sizes is None:
        raise InputError("the codebook's DFT rows come without codebook_size; pass --codebook-size")
    sizes = as_integers("codebook size", sizes).flatten().tolist()
    if isinstance(rows, list):
        parts = [as_integers("codebook rows", part) - origin for part in rows]
    else:
        rows = as_integers("codebook rows", rows) - origin
        if len(sizes) == 1:
            return DFTCodebook(rows, sizes[0])
        stored = find(("slot_lengths",))
        lengths = [] if stored is None else as_integers("slot_lengths", stored).flatten().tolist()
        if min(lengths, default=0) < 1 or sum(lengths) != rows.numel():
            raise InputError(
                f"slot_lengths must split the {rows.numel()} codebook_rows into sub-slots"
            )
        parts = list(rows.flatten().split(lengths))
    if len(sizes) not in (1, len(parts)):
        raise InputError(
            f"there are {len(sizes)} values of codebook_size for {len(parts)} sub-slots"
        )
    return list(map(DFTCodebook, parts, sizes * (len(parts) // len(sizes))))


def find_codebooks(
    variables: Variables,
    name: str | None,
    size: int | None,
    origin: int,
    axes: Collection[int] = (),
    beside: str | None = None,
) -> SlotCodebooks:
    """The codebooks in a file, for a signal whose axes have these lengths."""

    def find(*arguments: Any) -> Any:
        return variables.find(*arguments, beside=beside)

    def plausible(value: Any) -> bool:
        if isinstance(value, list) or value.size < 2:
            return isinstance(value, list)
        return not axes or any(
            count % length == 0 for length in value.shape if length > 1 for count in axes
        )

    stored = rows = None if name else find(("codebook_rows",))
    if (
        stored is None
        and name is None
        and "codebook_0" in variables
        and "slot_lengths" in variables
    ):
        stored = [
            find((f"codebook_{n}",), f"codebook_{n}", "slot_lengths")
            for n in range(variables["slot_lengths"].size)
        ]
    if stored is None:
        nameless = () if beside == "" else ("",)
        stored = find(("codebook", "c", "a", *nameless), name, "--codebook-name", plausible)
    if not isinstance(stored, np.ndarray | list):
        raise InputError(
            f"no codebook among the variables ({variables.listing()}); name it with "
            "--codebook-name, or give its file with --codebook"
        )
    vector = isinstance(stored, np.ndarray) and stored.size == max(stored.shape, default=1)
    if rows is not None or (vector and (size or np.ndim(stored) == 1)):
        return SlotCodebooks(_from_rows(stored, size or find(("codebook_size",)), origin, find))
    if isinstance(stored, np.ndarray) and stored.ndim == 2:
        height, width = stored.shape
        # One codeword per row is the only reading that fits y, provided that 2^J of them result.
        if height not in axes and width in axes and height.bit_count() == 1 and height > width:
            stored = stored.T
    return SlotCodebooks(stored)


def codebook_file(path: Path) -> Path:
    """The file itself, or the one in a folder of ``uura train codebook``."""
    return path / CODEBOOK_FILE if path.is_dir() else path


def save_codebook(path: Path, matrix: torch.Tensor) -> None:
    """Write ``[n0, 2^J]`` as the frame file's variable, which every release reads."""
    with atomic_path(path) as temporary:
        np.savez(temporary, format_version=1, codebook=matrix.numpy(force=True))


def load_codebook(path: Path, size: int | None = None) -> Codebook:
    """The one codebook in a file."""
    codebooks = find_codebooks(read_variables(codebook_file(path)), None, size, 0)
    if not codebooks.shared:
        raise InputError(f"{path} has a codebook for each sub-slot, but one for all is needed")
    return codebooks[0]
