"""The picture of a result: each class's gain across the sub-slots."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from uura_torch.model.messages import ERASED

_STYLES: dict[bool, dict[str, Any]] = {
    True: {"color": "tab:blue"},
    False: {"color": "tab:red", "linestyle": "--"},
}


def draw_classes(
    axes: Axes,
    indices: Tensor,
    gamma: Sequence[Tensor],
    good: Sequence[bool],
    names: tuple[str, str],
) -> None:
    """One line per row of ``indices``; ``names`` are those of the ``good`` rows and the others."""
    for row, style in zip(indices.tolist(), good, strict=True):
        gains = [0 if j == ERASED else float(slot[j]) for slot, j in zip(gamma, row, strict=True)]
        levels = [10 * math.log10(gain) if gain > 0 else math.nan for gain in gains]
        axes.plot(range(1, len(row) + 1), levels, marker=".", ms=4, lw=0.8, **_STYLES[style])
    axes.set(xlabel="sub-slot", ylabel="estimated gain (dB)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    labels = f"{names[0]} ({sum(good)})", f"{names[1]} ({len(good) - sum(good)})"
    handles = [Line2D([], [], **style) for style in _STYLES.values()]
    axes.legend(
        handles,
        labels,
        ncols=2,
        fontsize=8,
        loc="upper center",
        bbox_to_anchor=(0.5, -0.16),
        frameon=False,
    )
