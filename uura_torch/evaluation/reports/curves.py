"""The plots beside the error curve: calibration, lags, delays and operating points."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

from uura_torch.evaluation.reports.look import Look, line_styles
from uura_torch.evaluation.reports.plots import curves
from uura_torch.evaluation.sweeps.summary import Row


def calibration_figure(tables: Mapping[str, Sequence[Row]], look: Look) -> Figure:
    """For each bin of confidence, the share of wrong messages against the share expected."""
    figure, legend = look.figure(), {}
    axes = figure.subplots()
    for (label, table), style in zip(tables.items(), line_styles(), strict=False):
        # A bin without a wrong message, or that expects none, lies on the edge of the plot.
        expected, found = (
            [max(row[name] / row["messages"], 1e-5) for row in table]
            for name in ("expected_wrong", "wrong")
        )
        legend[label] = axes.plot(expected, found, linewidth=0.8, clip_on=False, **style)[0]
    legend["honest"] = axes.plot([1e-5, 1], [1e-5, 1], ":", color="0.45")[0]
    axes.set(xscale="log", yscale="log", xlim=(1e-5, 1), ylim=(1e-5, 1))
    axes.set(xlabel="1 - confidence", ylabel="share of wrong messages (none: lower edge)")
    axes.grid(alpha=0.3)
    look.legend(figure, legend)
    return figure


def lag_figure(tables: Mapping[str, Sequence[Row]], look: Look) -> Figure:
    """P_e of the last push's rows, against how many of their newest sub-blocks are left out."""
    figure, legend = look.figure(), {}
    axes = figure.subplots()
    for (label, table), style in zip(tables.items(), line_styles(), strict=False):
        last = [row for row in table if row["sub_slots"] == table[-1]["sub_slots"]]
        places = [row["lag"] for row in last]
        (legend[label],) = axes.plot(places, [row["p_e"] for row in last], **style)
        low, high = ([row[f"p_e_{end}"] for row in last] for end in ("low", "high"))
        axes.fill_between(places, low, high, color=legend[label].get_color(), alpha=0.15, lw=0)
    axes.set_yscale("symlog", linthresh=0.01)
    axes.set(xlabel="lag (sub-slots)", ylabel="P_e as streamed", xticks=range(5), ylim=(0, 2))
    axes.grid(alpha=0.3)
    look.legend(figure, legend)
    return figure


def delay_figure(rows: Sequence[Row], swept: Sequence[str], look: Look) -> Figure:
    """Of messages that start at any time: the missed, the false, and how late the others came."""
    figure, legend = look.figure(), {}
    panels = dict(zip(("p_md", "p_fa", "delay"), figure.subplots(1, 3), strict=True))
    key = swept[0] if swept else "decoder"
    for (label, line), style in zip(curves(rows, swept, look).items(), line_styles(), strict=False):
        line = [row for row in line if row["delay"] is not None]
        places = [x if isinstance(x := row[key], int | float) else n for n, row in enumerate(line)]
        for name, axes in panels.items():
            (legend[label],) = axes.plot(places, [row[name] for row in line], **style)
    for axes, name in zip(panels.values(), ("missed", "false", "delay (sub-slots)"), strict=True):
        axes.set_ylim(0, None)
        look.finish(axes, look.axis(key), name)
    look.legend(figure, legend)
    return figure


def roc_figure(tables: Mapping[str, Sequence[Row]], look: Look) -> Figure:
    """Missed detection against false alarm. Thresholds that gave none of either are left out."""
    figure, legend = look.figure(), {}
    axes = figure.subplots()
    for (label, table), style in zip(tables.items(), line_styles(), strict=False):
        seen = [row for row in table if row["missed"] and row["false_alarms"]]
        places = [row["false_alarms"] for row in seen]
        (line,) = axes.plot(places, [row["missed"] for row in seen], markersize=3, **style)
        low, high = ([row[f"missed_{end}"] for row in seen] for end in ("low", "high"))
        axes.fill_between(places, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        legend[label if seen else f"{label} (no error)"] = line
    axes.set(xlim=(1e-6, 1), ylim=(1e-5, 1), xscale="log", yscale="log")
    axes.set(xlabel="false alarm, per idle codeword", ylabel="missed detection (95% band)")
    axes.grid(alpha=0.3)
    look.legend(figure, legend)
    return figure
