"""A scenario's codebook: one that is drawn from a seed, or a user's own.

Settings are plain text, so a user's matrix goes by a name made from its content.
"""

import os
from collections import OrderedDict
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from uura_torch.errors import InputError, unknown_name
from uura_torch.io.stored_codebooks import codebook_file, load_codebook
from uura_torch.model.codebook import Codebook, DenseCodebook, DFTCodebook, abs2, as_codebook
from uura_torch.model.grid import ResourceGrid
from uura_torch.support import limits
from uura_torch.support.checks import as_count
from uura_torch.support.fingerprints import tensors_digest
from uura_torch.support.paths import as_path
from uura_torch.support.seeds import generator_for

DRAWN = ("dft", "shuffled_dft", "gaussian", "random_phase")
_MATRIX, _REMEMBERED = "matrix:", 32
_named: OrderedDict[str, Codebook] = OrderedDict()


@lru_cache(maxsize=4)
def drawn_codebook(kind: str, length: int, size: int, seed: int) -> Codebook:
    """One of the kinds in ``DRAWN``."""
    generator = generator_for("codebook", seed)
    if kind == "dft":
        return DFTCodebook.random(length, size, generator)
    if kind == "shuffled_dft":
        return DFTCodebook(torch.randperm(size, generator=generator)[:length], size)
    matrix = torch.randn(length, size, dtype=torch.complex128, generator=generator)
    if kind == "random_phase":
        matrix = matrix.sgn()
    return DenseCodebook(matrix / abs2(matrix).sum(0).sqrt())


def default_codebook(grid: ResourceGrid, size: int | None) -> Codebook:
    """The shuffled DFT rows that devices and a receiver share unless they are given others."""
    size = as_count("--codebook-size", 4096 if size is None else size, 2, 2**limits.MAX_BITS)
    if size.bit_count() != 1:
        raise InputError(f"--codebook-size must be a power of two, got {size}")
    if as_count("codeword_length", grid.size, 1, limits.MAX_LENGTH) > size:
        raise InputError(f"a {size}-point DFT has no {grid.size} distinct rows")
    return drawn_codebook("shuffled_dft", grid.size, size, 0)


def _scaled(codebook: Codebook) -> Codebook:
    """At a mean squared norm of 1, so that an SNR means the same under every codebook."""
    if abs(codebook.mean_energy - 1) < 1e-12:
        return codebook
    return as_codebook(codebook.matrix() / codebook.mean_energy**0.5)


def digest_of(codebook: Codebook) -> str:
    """A fingerprint of the entries."""
    if isinstance(codebook, DFTCodebook):
        return tensors_digest({"rows": codebook.rows, "energy": codebook.energy.contiguous()})
    return tensors_digest({"matrix": codebook.matrix().contiguous()})


def remember(name: str, codebook: Codebook) -> None:
    """Let this process know ``codebook`` by its name, as a worker must that has no such file."""
    _named[name] = codebook
    _named.move_to_end(name)
    if len(_named) > _REMEMBERED:
        _named.popitem(last=False)


def is_matrix(value: Any) -> bool:
    """Whether a setting is a codebook itself, and no name of one."""
    return isinstance(value, Codebook) or (
        isinstance(value, Tensor | np.ndarray) and value.ndim == 2
    )


def name_of_codebook(given: Any) -> str:
    """The text that stands for a kind, a file or a matrix."""
    if isinstance(given, str | os.PathLike):
        return given if isinstance(given, str) else str(Path(given))
    if getattr(given, "requires_grad", False):
        raise InputError(
            "a scenario keeps a fixed copy of its codebook, which no gradient reaches: pass "
            "matrix.detach(), or send through uura_torch.simulation.transmit"
        )
    codebook = _scaled(as_codebook(given))
    remember(name := _MATRIX + digest_of(codebook)[:16], codebook)
    return name


@lru_cache(maxsize=4)
def _from_file(path: Path, *_: int) -> Codebook:
    return _scaled(load_codebook(path))


def own_codebook(name: str) -> Codebook:
    """The codebook behind a name that is not in ``DRAWN``."""
    if name and os.path.lexists(path := codebook_file(as_path(name))):
        status = path.stat()
        remember(name, _from_file(path.resolve(), status.st_mtime_ns, status.st_size))
    if name in _named:
        return _named[name]
    if name.startswith(_MATRIX):
        raise InputError(f"the codebook {name!r} stands for a matrix: pass that in Python")
    if Path(name).suffix or len(Path(name).parts) > 1:
        raise InputError(f"the codebook {name!r} does not exist")
    raise unknown_name("codebook", name, DRAWN)
