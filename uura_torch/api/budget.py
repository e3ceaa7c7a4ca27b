"""Estimates of the working memory of detecting and decoding."""

from uura_torch.model.codebook import VERY_LONG
from uura_torch.support.memory import require_memory

_COMPLEX = 16


def _detection_bytes(length: int, size: int, num_antennas: int, on_grid: bool, rank: int) -> float:
    # Several n0 x n0 matrices, the curvature on a working set of about n0 codewords, and tables.
    matrices = 40 if on_grid else 10
    return _COMPLEX * (matrices * length * rank + 6 * length * num_antennas + 6 * size)


def check_detection(length: int, size: int, num_antennas: int, on_grid: bool) -> None:
    """Refuse a sub-slot that is too large to detect."""
    what = f"detection with n0 = {length}, {size} codewords and M = {num_antennas}"
    require_memory(what, _detection_bytes(length, size, num_antennas, on_grid, length))


def check_decoding(
    decoder: str,
    length: int,
    size: int,
    num_antennas: int,
    num_slots: int,
    users: int,
    on_grid: bool,
) -> None:
    """Refuse a frame that is too large to decode. ``users`` is 1 if the count is unknown."""
    kept, rank = 8.0 * size, length
    if decoder in ("tracking", "learned"):
        rank = length if on_grid else min(length, VERY_LONG + users)
        modes, seen = 11 if on_grid else 1, min(num_slots, 12)
        nodes = min(2 * users + 64, users + size)
        # A layer holds a window's Ψ, its nodes' waveforms and channels, and their comparisons.
        window = 4 * length * rank + nodes * (
            3 * modes * length + 40 * modes * num_antennas + 4 * nodes
        )
        kept += _COMPLEX * (length * num_antennas + (window + 8 * size) * seen / num_slots)
    elif decoder == "spatial":
        kept += _COMPLEX * users * num_antennas**2 * (1 + 6 / num_slots)
    total = _detection_bytes(length, size, num_antennas, on_grid, rank) + num_slots * kept
    sizes = f"n0 = {length}, {size} codewords, M = {num_antennas} and L = {num_slots}"
    require_memory(f"decoding by {decoder!r} with {sizes}", total + 40 * users**2)
