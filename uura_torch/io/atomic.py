"""Writes that leave either the whole new file or no change."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from uura_torch.errors import InputError

PARTIAL_PREFIX = ".partial-"


def check_target(path: Path, overwrite: bool) -> None:
    """Refuse a path that is a folder, or that exists and may not be replaced."""
    if path.is_dir():
        raise InputError(f"{path} is a folder, not a file")
    if blocking := next((above for above in path.parents if above.is_file()), None):
        raise InputError(f"{path} cannot be written, since {blocking} is a file")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists; pass --force (overwrite=True in Python) to replace it")


@contextmanager
def atomic_path(path: Path, overwrite: bool = True) -> Iterator[Path]:
    """Yield a temporary path with the same suffix; it becomes ``path`` if the block succeeds."""
    check_target(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f"{PARTIAL_PREFIX}{secrets.token_hex(6)}{path.suffix.lower()}")
    try:
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        check_target(path, overwrite)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str, overwrite: bool = True) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path, overwrite) as temporary:
        temporary.write_bytes(text.encode())
