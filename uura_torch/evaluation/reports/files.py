"""The files of a sweep: tables, plots and TensorBoard curves."""

import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from uura_torch.evaluation.reports.curves import (
    calibration_figure,
    delay_figure,
    lag_figure,
    roc_figure,
    threshold_figure,
)
from uura_torch.evaluation.reports.plots import curves, error_figure, save_figure
from uura_torch.evaluation.sweeps.calibration import calibration_table
from uura_torch.evaluation.sweeps.detection import operating_points
from uura_torch.evaluation.sweeps.lags import lag_table
from uura_torch.evaluation.sweeps.metrics import Figures
from uura_torch.evaluation.sweeps.summary import Outcome, Row
from uura_torch.io.tables import write_csv

_MAX_LINES = 20
_CURVES = (
    "p_e",
    "p_md",
    "p_fa",
    "p_e_high",
    "sub_block_error",
    "detection_error",
    "gamma_mse",
    "seconds",
    "calibration_error",
    "delay",
)


def _write_curves(out: Path, rows: Sequence[Row], swept: Sequence[str]) -> None:
    for stale in out.glob("*/events.out.tfevents.*"):
        stale.unlink()
    for number, (label, line) in enumerate(curves(rows, swept).items()):
        values = [row[swept[0]] if swept else 0 for row in line]
        numeric = all(isinstance(value, int | float) for value in values)
        # TensorBoard's steps are integers, and it drops what came before a step that goes back.
        order = sorted(range(len(line)), key=lambda n: values[n] if numeric else n)
        whole = (
            numeric
            and all(float(v).is_integer() for v in values)
            and len(set(values)) == len(values)
        )
        folder = f"{number:02}_{re.sub(r'[^A-Za-z0-9=.-]+', '_', label)[:80]}"
        with SummaryWriter(str(out / folder)) as writer:
            for position, n in enumerate(order):
                for name in _CURVES:
                    if line[n][name] is not None:
                        writer.add_scalar(
                            name, line[n][name], int(values[n]) if whole else position
                        )


def _write_per_cell(
    stem: Path,
    outcome: Outcome,
    tabulate: Callable[[Sequence[Figures]], Sequence[Row]],
    draw: Callable[[Mapping[str, Sequence[Row]]], Figure],
) -> None:
    rows, tables = [], {}
    for label, point, frames in outcome.frames:
        if table := tabulate(frames):
            rows += [{"decoder": label, **point, **row} for row in table]
            tables[", ".join([label, *(f"{key}={value}" for key, value in point.items())])] = table
    if rows:
        write_csv(stem.with_suffix(".csv"), rows)
        save_figure(draw(dict(list(tables.items())[:_MAX_LINES])), stem)


def write_report(out: Path, outcome: Outcome) -> None:
    """Write everything that follows from ``outcome``, replacing an earlier report."""
    write_csv(out / "results.csv", outcome.rows)
    for metric in ("p_e", "detection_error"):
        save_figure(error_figure(outcome.shown(), outcome.swept, metric), out / metric)
    _write_curves(out / "tensorboard", outcome.shown(), outcome.swept)
    _write_per_cell(out / "calibration", outcome, calibration_table, calibration_figure)
    _write_per_cell(out / "roc", outcome, operating_points, roc_figure)
    _write_per_cell(out / "lag", outcome, lag_table, lag_figure)
    if any(row["delay"] is not None for row in outcome.rows):
        save_figure(delay_figure(outcome.rows, outcome.swept), out / "delay")
    if outcome.crossings:
        write_csv(out / "thresholds.csv", outcome.crossings)
        save_figure(threshold_figure(outcome), out / "threshold")
