"""Finding the configs and checkpoints that come with the package."""

import os
from pathlib import Path

from uura_torch.errors import InputError, unknown_name

_PACKAGE = Path(__file__).resolve().parent
# A wheel carries a copy inside the package; a checkout has them at its top level.
_ROOT = _PACKAGE / "_shipped" if (_PACKAGE / "_shipped").is_dir() else _PACKAGE.parent


def shipped_files(folder: str, suffix: str) -> dict[str, Path]:
    """The shipped files of one folder, by name."""
    return {path.stem: path for path in sorted((_ROOT / folder).glob(f"*{suffix}"))}


def locate(kind: str, name: object, folder: str, suffix: str) -> Path:
    """The user's file ``name`` if there is one, or else the shipped file of that name."""
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"{kind} must be a path or a name, got {type(name).__name__}")
    path, known = Path(name), shipped_files(folder, suffix)
    if path.is_file():
        return path
    if str(name) in known:
        return known[str(name)]
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"{kind} {str(name)!r} does not exist or is not a file")
    raise unknown_name(kind, str(name), known)
