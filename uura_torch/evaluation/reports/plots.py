"""Error curves from the rows of a sweep."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from uura_torch.evaluation.reports.look import Look, line_styles
from uura_torch.evaluation.sweeps.config import CHANNEL_REFERENCES, GAIN_REFERENCES
from uura_torch.evaluation.sweeps.summary import Row
from uura_torch.io.atomic import atomic_path

_REFERENCE_STYLES = dict(
    zip(
        (*GAIN_REFERENCES, *CHANNEL_REFERENCES),
        ("-", "--", ":", "-.", (0, (6, 2, 1, 2, 1, 2))),
        strict=True,
    )
)
_PIXELS = 975
# Journals refuse the Type 3 fonts that Matplotlib would embed.
_TRUETYPE: dict[Any, Any] = {"pdf.fonttype": 42, "pdf.use14corefonts": False}


def save_figure(figure: Figure, stem: Path) -> None:
    """Write ``stem.png`` and ``stem.pdf``."""
    if (layout := figure.get_layout_engine()) is not None:
        # Otherwise each file is laid out anew and drawn twice.
        layout.execute(figure)
        figure.set_layout_engine(None)
    for suffix in (".png", ".pdf"):
        with (
            atomic_path(stem.with_name(stem.name + suffix)) as temporary,
            matplotlib.rc_context(_TRUETYPE),
        ):
            figure.savefig(temporary, dpi=max(_PIXELS / figure.get_figwidth(), 130))


def curves(rows: Sequence[Row], swept: Sequence[str], look: Look) -> dict[str, list[Row]]:
    """The rows of each line: one per decoder and per value of the swept fields after the first."""
    lines = defaultdict(list)
    for row in rows:
        lines[row["decoder"], *(str(row[key]) for key in swept[1:])].append(row)
    named: dict[str, list[Row]] = {}
    for (decoder, *values), line in lines.items():
        fields = (f"{look.name(k)}={look.name(x)}" for k, x in zip(swept[1:], values, strict=True))
        label = ", ".join([look.name(decoder), *fields])
        while label in named:
            label += " "
        named[label] = line
    return named


def _draw(
    axes: Axes, places: list[float], rows: list[Row], metric: str, shape: dict[str, Any]
) -> object:
    nan = float("nan")
    values = [row[metric] or nan for row in rows]
    if style := _REFERENCE_STYLES.get(rows[0]["decoder"]):
        marker = "_" if len(rows) == 1 else ""
        return axes.plot(
            places, values, linestyle=style, color="0.45", linewidth=1, marker=marker, markersize=14
        )[0]
    below = [v - (row[f"{metric}_low"] or 0) for v, row in zip(values, rows, strict=True)]
    above = [(row[f"{metric}_high"] or nan) - v for v, row in zip(values, rows, strict=True)]
    bars = axes.errorbar(places, values, [below, above], markersize=4, capsize=2, **shape)
    colour, edge = bars[0].get_color(), axes.get_xaxis_transform()
    for place, row in zip(places, rows, strict=True):
        if row[metric] == 0:
            # Its upper limit can be wider than a neighbour's value, so it goes under all of them.
            axes.plot(place, 0.02, "v", color=colour, fillstyle="none", transform=edge)
        elif row[metric] is None:
            axes.plot(place, 0.02, "x", color=colour, transform=edge)
    return bars


def error_figure(rows: Sequence[Row], swept: Sequence[str], metric: str, look: Look) -> Figure:
    """``metric`` against the first swept field, with 95% intervals and the references in grey."""
    figure = look.figure()
    axes = figure.subplots()
    lines = curves(rows, swept, look)
    key = swept[0] if swept else "decoder"
    numeric = all(isinstance(row[key], int | float) for row in rows)
    names = list(dict.fromkeys(str(row[key]) for row in rows))
    legend: dict[str, Any] = {}
    for (label, line), shape in zip(lines.items(), line_styles(), strict=False):
        line = sorted(line, key=lambda row: row[key]) if numeric else line
        places = [row[key] if numeric else names.index(str(row[key])) for row in line]
        name = look.name(own) if (own := line[0]["decoder"]) in _REFERENCE_STYLES else label
        legend[name] = _draw(axes, places, line, metric, shape)
    if not numeric:
        ticks = list(map(look.name, names))
        axes.set_xticks(range(len(names)), ticks, parse_math=False, rotation=20, ha="right")
    shown = [row[f"{metric}_low"] or row[metric] for row in rows if row["frames"] and row[metric]]
    axes.set_ylim(min([*shown, 0.1]) / 3, 2.5)
    axes.set_yscale("log")
    look.finish(axes, look.axis(key), look.axis(metric))
    look.legend(figure, legend)
    if look.width is None:
        figure.supxlabel(
            "bars: 95% intervals over frames    ▽: no error (its upper limit is in results.csv)    "
            "×: skipped",
            fontsize=7,
        )
    return figure
