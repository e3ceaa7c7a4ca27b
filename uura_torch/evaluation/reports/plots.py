"""Error curves from the rows of a sweep."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from uura_torch.evaluation.sweeps.config import GENIES, PREDICTED
from uura_torch.evaluation.sweeps.summary import Row
from uura_torch.io.atomic import atomic_path

_NAMES = {
    "snr_db": "SNR (dB)",
    "ebn0_db": "Eb/N0 (dB)",
    "num_active": "active users K",
    "num_antennas": "antennas M",
    "codeword_length": "codeword length n0",
    "rho": "correlation ρ",
    "speed_kmh": "speed (km/h)",
    "p_e": "P_e = P_md + P_fa",
    "detection_error": "detection error, first sub-slot",
}
_REFERENCE_STYLES = dict(zip((PREDICTED, *GENIES), ("-", "--", ":"), strict=True))


def save_figure(figure: Figure, stem: Path) -> None:
    """Write ``stem.png`` and ``stem.pdf``."""
    for suffix in (".png", ".pdf"):
        with atomic_path(stem.with_name(stem.name + suffix)) as temporary:
            figure.savefig(temporary, dpi=130)


def curves(rows: Sequence[Row], swept: Sequence[str]) -> dict[str, list[Row]]:
    """The rows of each line: one per decoder and per value of the swept fields after the first."""
    lines = defaultdict(list)
    for row in rows:
        lines[", ".join([row["decoder"], *(f"{key}={row[key]}" for key in swept[1:])])].append(row)
    return lines


def _draw(axes: Axes, places: list[float], rows: list[Row], metric: str, marker: str) -> object:
    nan = float("nan")
    values = [row[metric] or nan for row in rows]
    if style := _REFERENCE_STYLES.get(rows[0]["decoder"]):
        shape = "_" if len(rows) == 1 else ""
        return axes.plot(
            places, values, style, color="0.45", linewidth=1, marker=shape, markersize=14
        )[0]
    below = [v - (row[f"{metric}_low"] or 0) for v, row in zip(values, rows, strict=True)]
    above = [(row[f"{metric}_high"] or nan) - v for v, row in zip(values, rows, strict=True)]
    bars = axes.errorbar(places, values, [below, above], marker=marker, markersize=4, capsize=2)
    colour = bars[0].get_color()
    for place, row in zip(places, rows, strict=True):
        if row[metric] == 0:
            axes.plot(place, row[f"{metric}_high"], "v", color=colour, markerfacecolor="none")
        elif row[metric] is None:
            axes.plot(place, 0.02, "x", color=colour, transform=axes.get_xaxis_transform())
    return bars


def error_figure(rows: Sequence[Row], swept: Sequence[str], metric: str = "p_e") -> Figure:
    """``metric`` against the first swept field, with 95% intervals and the references in grey."""
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    lines = curves(rows, swept)
    key = swept[0] if swept else "decoder"
    numeric = all(isinstance(row[key], int | float) for row in rows)
    names = list(dict.fromkeys(str(row[key]) for row in rows))
    legend: dict[str, Any] = {}
    for (label, line), marker in zip(lines.items(), cycle("osD^P*hX")):
        places = [row[key] if numeric else names.index(str(row[key])) for row in line]
        name = line[0]["decoder"] if line[0]["decoder"] in _REFERENCE_STYLES else label
        legend[name] = _draw(axes, places, line, metric, marker)
    if not numeric:
        axes.set_xticks(range(len(names)), names, parse_math=False, rotation=20, ha="right")
    shown = [
        row[f"{metric}_low"] or row[f"{metric}_high"]
        for row in rows
        if row["frames"] and row[f"{metric}_high"]
    ]
    axes.set_ylim(min([*shown, 0.1]) / 2, 2.5)
    axes.set(yscale="log", xlabel=_NAMES.get(key, key), ylabel=_NAMES.get(metric, metric))
    axes.grid(alpha=0.3, which="both")
    # Labels are the user's text: neither `$` nor a leading `_` may mean anything to Matplotlib.
    box = figure.legend(
        list(legend.values()),
        [f" {name}" for name in legend],
        loc="outside right upper",
        fontsize=8,
    )
    for text in box.get_texts():
        text.set_parse_math(False)
    figure.supxlabel(
        "bars: 95% intervals over frames    ▽: no errors, upper limit    ×: skipped", fontsize=7
    )
    return figure
