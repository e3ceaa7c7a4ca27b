"""Finding the configs and checkpoints that come with the package."""

import os
from pathlib import Path

from uura_torch.errors import InputError, unknown_name
from uura_torch.support.paths import as_path

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries a copy inside the package; a checkout has them at its top level.
_ROOT = _PACKAGE / "_shipped" if (_PACKAGE / "_shipped").is_dir() else _PACKAGE.parent
_EARLIER_NAMES = {"learned": "channel_model", "learned_first_stage": "channel_model_first_stage"}
"""Of the channel model's checkpoints and recipe. The decoder ``learned`` does not use those."""


def shipped_files(folder: str, suffix: str) -> dict[str, Path]:
    """The shipped files of one folder, by name."""
    files = {path.stem: path for path in sorted((_ROOT / folder).glob(f"*{suffix}"))}
    return {old: files[new] for old, new in _EARLIER_NAMES.items() if new in files} | files


def locate(kind: str, name: object, folder: str, suffix: str) -> Path:
    """The shipped file of that name, or else the user's file; ``./name`` is always the user's."""
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"{kind} must be a path or a name, got {type(name).__name__}")
    path, known = as_path(name), shipped_files(folder, suffix)
    if isinstance(name, str) and name in known:
        return known[name]
    if path.is_file():
        return path
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"{kind} {str(name)!r} does not exist or is not a file")
    raise unknown_name(kind, str(name), known)
