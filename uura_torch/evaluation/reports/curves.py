"""The plots beside the error curve: calibration, operating points and thresholds."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from uura_torch.evaluation.references import published
from uura_torch.evaluation.references.converse import converse_ebn0_db
from uura_torch.evaluation.references.lone_user import lone_user_ebn0_db
from uura_torch.evaluation.reports.plots import MARKERS, add_legend, axis_name, curves
from uura_torch.evaluation.sweeps.summary import Outcome, Row
from uura_torch.io.config import build
from uura_torch.simulation import Scenario


def _figure() -> Figure:
    return Figure(figsize=(7.5, 4.2), layout="constrained")


def calibration_figure(tables: Mapping[str, Sequence[Row]]) -> Figure:
    """For each bin of confidence, the share of wrong messages against the share expected."""
    figure, legend = _figure(), {}
    axes = figure.subplots()
    for (label, table), marker in zip(tables.items(), cycle(MARKERS)):
        # A bin without a wrong message, or that expects none, lies on the edge of the plot.
        expected, found = (
            [max(row[name] / row["messages"], 1e-5) for row in table]
            for name in ("expected_wrong", "wrong")
        )
        legend[label] = axes.plot(expected, found, marker=marker, linewidth=0.8, clip_on=False)[0]
    legend["honest"] = axes.plot([1e-5, 1], [1e-5, 1], ":", color="0.45")[0]
    axes.set(xscale="log", yscale="log", xlim=(1e-5, 1), ylim=(1e-5, 1))
    axes.set(xlabel="1 - confidence", ylabel="share of wrong messages (none: lower edge)")
    axes.grid(alpha=0.3)
    add_legend(figure, legend)
    return figure


def lag_figure(tables: Mapping[str, Sequence[Row]]) -> Figure:
    """P_e of the last push's rows, against how many of their newest sub-blocks are left out."""
    figure, legend = _figure(), {}
    axes = figure.subplots()
    for (label, table), marker in zip(tables.items(), cycle(MARKERS)):
        last = [row for row in table if row["sub_slots"] == table[-1]["sub_slots"]]
        places = [row["lag"] for row in last]
        (legend[label],) = axes.plot(places, [row["p_e"] for row in last], marker=marker)
        low, high = ([row[f"p_e_{end}"] for row in last] for end in ("low", "high"))
        axes.fill_between(places, low, high, color=legend[label].get_color(), alpha=0.15, lw=0)
    axes.set_yscale("symlog", linthresh=0.01)
    axes.set(xlabel="lag (sub-slots)", ylabel="P_e as streamed", xticks=range(5), ylim=(0, 2))
    axes.grid(alpha=0.3)
    add_legend(figure, legend)
    return figure


def delay_figure(rows: Sequence[Row], swept: Sequence[str]) -> Figure:
    """Of messages that start at any time: the missed, the false, and how late the others came."""
    figure, legend = _figure(), {}
    panels = dict(zip(("p_md", "p_fa", "delay"), figure.subplots(1, 3), strict=True))
    key = swept[0] if swept else "decoder"
    for (label, line), marker in zip(curves(rows, swept).items(), cycle(MARKERS)):
        line = [row for row in line if row["delay"] is not None]
        places = [x if isinstance(x := row[key], int | float) else n for n, row in enumerate(line)]
        for name, axes in panels.items():
            (legend[label],) = axes.plot(places, [row[name] for row in line], marker=marker)
    for axes, name in zip(panels.values(), ("missed", "false", "delay (sub-slots)"), strict=True):
        axes.set(xlabel=axis_name(key), ylabel=name, ylim=(0, None))
        axes.grid(alpha=0.3)
    add_legend(figure, legend)
    return figure


def roc_figure(tables: Mapping[str, Sequence[Row]]) -> Figure:
    """Missed detection against false alarm. Thresholds that gave none of either are left out."""
    figure, legend = _figure(), {}
    axes = figure.subplots()
    for (label, table), marker in zip(tables.items(), cycle(MARKERS)):
        seen = [row for row in table if row["missed"] and row["false_alarms"]]
        places = [row["false_alarms"] for row in seen]
        (line,) = axes.plot(places, [row["missed"] for row in seen], marker=marker, markersize=3)
        low, high = ([row[f"missed_{end}"] for row in seen] for end in ("low", "high"))
        axes.fill_between(places, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        legend[label if seen else f"{label} (no error)"] = line
    axes.set(xlim=(1e-6, 1), ylim=(1e-5, 1), xscale="log", yscale="log")
    axes.set(xlabel="false alarm, per idle codeword", ylabel="missed detection (95% band)")
    axes.grid(alpha=0.3)
    add_legend(figure, legend)
    return figure


def _limits(axes: Axes, scenario: Scenario, target: float, loads: list[int]) -> dict[str, Any]:
    """Draw what one user needs in this format, and what any code needs at equal path gains."""
    count, bits = scenario.num_antennas, scenario.payload_bits
    alone = lone_user_ebn0_db(
        target, count, scenario.slot_sizes[0], scenario.relative_power.tolist()
    )
    lines = {"one user alone in our format (computed)": axes.axhline(alone, color="black", ls=":")}
    if scenario.power == "equal":
        bounds = [converse_ebn0_db(target, count, bits, max(load, 1)) for load in loads]
        (lines["converse for any code (computed)"],) = axes.plot(loads, bounds, color="black")
    return lines


def threshold_figure(outcome: Outcome) -> Figure:
    """Each crossing against the first swept field, with published curves where they apply."""
    config, figure = outcome.plan.config, _figure()
    legend: dict[str, Any] = {}
    assert config.search is not None
    axes, field, swept = figure.subplots(), config.search.field, list(config.sweep)
    key = swept[0] if swept else "decoder"
    for (label, line), marker in zip(curves(outcome.crossings, swept).items(), cycle(MARKERS)):
        found = [row for row in line if row[field] is not None]
        sides = [
            [abs((row[f"{field}_{end}"] or row[field]) - row[field]) for row in found]
            for end in ("low", "high")
        ]
        places, values = ([row[name] for row in found] for name in (key, field))
        legend[f"{label} (measured)"] = axes.errorbar(
            places, values, sides, marker=marker, capsize=2
        )
        beyond = [row for row in line if row[field] is None and row["hardest_holding"] is not None]
        if beyond:
            (legend[f"{label} (measured: holds here, search ended)"],) = axes.plot(
                *([row[name] for row in beyond] for name in (key, "hardest_holding")),
                "v" if config.search.harder == "down" else "^",
                color=legend[f"{label} (measured)"][0].get_color(),
            )
    scenario = build(Scenario, config.scenario.settings(config.points()[0]))
    if (
        (key, field) == ("num_active", "ebn0_db")
        and config.simulates_fading
        and published.is_static_rayleigh(scenario)
    ):
        if published.is_standard_test(scenario) and config.search.target == published.TARGET:
            for (name, curve), style in zip(
                published.EBN0_DB.items(), ("-", "--", "-."), strict=True
            ):
                drawn = axes.plot(published.NUM_ACTIVE, curve, style, color="0.4", linewidth=1)
                legend[f"{name} (published)"] = drawn[0]
        loads = {row[key] for row in outcome.crossings}
        legend |= _limits(axes, scenario, min(max(config.search.target, 1e-4), 1), sorted(loads))
    axes.set(xlabel=axis_name(key), ylabel=f"{axis_name(field)} for P_e = {config.search.target:g}")
    axes.grid(alpha=0.3)
    add_legend(figure, legend)
    return figure
