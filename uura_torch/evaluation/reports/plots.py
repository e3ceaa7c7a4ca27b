"""Error curves from the rows of a sweep."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from uura_torch.evaluation.sweeps.config import CHANNEL_REFERENCES, GAIN_REFERENCES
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
    "arrival_rate": "arrivals a sub-slot",
    "p_e": "P_e = P_md + P_fa",
    "detection_error": "detection error, first sub-slot",
}
_REFERENCE_STYLES = dict(
    zip(
        (*GAIN_REFERENCES, *CHANNEL_REFERENCES),
        ("-", "--", ":", "-.", (0, (6, 2, 1, 2, 1, 2))),
        strict=True,
    )
)
MARKERS = "osD^P*hX"


def axis_name(key: str) -> str:
    """The label of an axis that shows a field or a column."""
    return _NAMES.get(key, key)


def add_legend(figure: Figure, entries: Mapping[str, Any]) -> None:
    """Labels are the user's text: neither ``$`` nor a leading ``_`` may mean anything here."""
    labels = [f" {name}" for name in entries]
    box = figure.legend(list(entries.values()), labels, loc="outside right upper", fontsize=8)
    for text in box.get_texts():
        text.set_parse_math(False)


def save_figure(figure: Figure, stem: Path) -> None:
    """Write ``stem.png`` and ``stem.pdf``."""
    if (layout := figure.get_layout_engine()) is not None:
        # Otherwise each file is laid out anew and drawn twice.
        layout.execute(figure)
        figure.set_layout_engine(None)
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
            places, values, linestyle=style, color="0.45", linewidth=1, marker=shape, markersize=14
        )[0]
    below = [v - (row[f"{metric}_low"] or 0) for v, row in zip(values, rows, strict=True)]
    above = [(row[f"{metric}_high"] or nan) - v for v, row in zip(values, rows, strict=True)]
    bars = axes.errorbar(places, values, [below, above], marker=marker, markersize=4, capsize=2)
    colour = bars[0].get_color()
    for place, row in zip(places, rows, strict=True):
        if row[metric] == 0:
            # Its upper limit can be wider than a neighbour's value, so it goes under all of them.
            axes.plot(
                place,
                0.025,
                "v",
                color=colour,
                markerfacecolor="none",
                transform=axes.get_xaxis_transform(),
            )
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
    for (label, line), marker in zip(lines.items(), cycle(MARKERS)):
        line = sorted(line, key=lambda row: row[key]) if numeric else line
        places = [row[key] if numeric else names.index(str(row[key])) for row in line]
        name = line[0]["decoder"] if line[0]["decoder"] in _REFERENCE_STYLES else label
        legend[name] = _draw(axes, places, line, metric, marker)
    if not numeric:
        axes.set_xticks(range(len(names)), names, parse_math=False, rotation=20, ha="right")
    shown = [row[f"{metric}_low"] or row[metric] for row in rows if row["frames"] and row[metric]]
    axes.set_ylim(min([*shown, 0.1]) / 3, 2.5)
    axes.set(yscale="log", xlabel=axis_name(key), ylabel=axis_name(metric))
    axes.grid(alpha=0.3, which="both")
    add_legend(figure, legend)
    figure.supxlabel(
        "bars: 95% intervals over frames    ▽: no error (its upper limit is in results.csv)    "
        "×: skipped",
        fontsize=7,
    )
    return figure
