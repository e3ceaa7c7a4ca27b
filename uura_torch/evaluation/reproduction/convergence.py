"""How the proximal iteration converges, by array size and by step rule."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from uura_torch.api.decoding import decode
from uura_torch.errors import UuraWarning
from uura_torch.evaluation.reports.plots import save_figure
from uura_torch.evaluation.reproduction.plan import SETTINGS, ReproduceConfig
from uura_torch.io.tables import write_csv
from uura_torch.layers.solver import STEP_RULES
from uura_torch.simulation import Scenario, generator_for, simulate

_MAX_ITERATIONS = 200
_MAX_FRAMES = 50
# From zero, this unit and α give iteration counts of the size that the paper reports. With the
# default α the second step is so short that it meets the stopping rule.
_STARTS: dict[str, dict[str, Any]] = {
    "ml": {"start": "ml"},
    "zero": {"start": "zero", "gain_unit": 3.0, "alpha": 0.1},
}


def _measure(
    config: ReproduceConfig, scenario: Scenario, options: dict[str, Any]
) -> tuple[Any, dict[str, Any]]:
    """The MSE of γ at each iteration of the second sub-slot, and a summary; medians over frames."""
    curves, counts, orders = [], [], []
    for number in range(min(config.num_frames, _MAX_FRAMES)):
        frame = simulate(scenario, generator_for("test", config.seed, number))
        with warnings.catch_warnings(action="ignore", category=UuraWarning):
            result = decode(
                frame.y, frame.codebook, 1.0, trace=True, max_iterations=_MAX_ITERATIONS, **options
            )
        trace = result.traces[1]
        errors = (trace.gamma - frame.true_gamma()[1]).square().mean(-1).numpy()
        counts.append(len(errors) - 1)
        curves.append(np.pad(errors, (0, _MAX_ITERATIONS + 1 - len(errors)), "edge"))
        # The theorem's O(1/t) is an order of -1 for ξ(t) - ξ(end), fitted over the first half.
        gaps = (trace.objective - trace.objective.min()).numpy()[1 : len(errors) // 2]
        if len(gaps) > 4 and (gaps > 0).all():
            orders.append(np.polyfit(np.log(np.arange(len(gaps)) + 1), np.log(gaps), 1)[0])
    curve = np.median(curves, axis=0)
    return curve, {
        "frames": len(counts),
        "iterations": float(np.median(counts)),
        "iterations_min": min(counts),
        "iterations_max": max(counts),
        "final_mse": float(curve[-1]),
        "order": float(np.median(orders)) if orders else None,
    }


def _compare(
    config: ReproduceConfig, setting: str, stem: Path, cases: dict[str, tuple[dict, dict]]
) -> None:
    figure, rows = Figure(figsize=(7.5, 3.2), layout="constrained"), []
    for axes, (start, start_options) in zip(figure.subplots(1, 2), _STARTS.items(), strict=True):
        for label, (fields, options) in cases.items():
            scenario = Scenario(**SETTINGS[setting], num_slots=2, **fields)
            curve, summary = _measure(config, scenario, {**start_options, **options})
            rows.append({"start": start, "case": label, **summary})
            stop = int(summary["iterations"])
            axes.semilogy(curve, label=f"{label}: stops at {stop}", marker="o", markevery=[stop])
        axes.set(xlabel="iteration", ylabel="MSE of γ / σ² (median)", title=f"start = {start}")
        low, high = axes.get_ylim()
        axes.set_ylim(low / 1.5, high * 1.5)
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8)
    write_csv(stem.with_suffix(".csv"), rows)
    save_figure(figure, stem)


def by_antennas(config: ReproduceConfig, setting: str, out: Path) -> None:
    """The paper's first experiment."""
    _compare(
        config,
        setting,
        out / "convergence",
        {f"M = {m}": ({"num_antennas": m}, {}) for m in (16, 32, 64)},
    )


def by_step_rule(config: ReproduceConfig, setting: str, out: Path) -> None:
    """The paper's second experiment, with true backtracking added."""
    _compare(
        config, setting, out / "step_rule", {rule: ({}, {"step_rule": rule}) for rule in STEP_RULES}
    )
