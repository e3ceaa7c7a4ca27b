"""The files of a sweep: tables, plots and TensorBoard curves."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from uura_torch.evaluation.reports.curves import (
    calibration_figure,
    delay_figure,
    lag_figure,
    roc_figure,
)
from uura_torch.evaluation.reports.look import Look
from uura_torch.evaluation.reports.plots import curves, error_figure, save_figure
from uura_torch.evaluation.reports.thresholds import threshold_figure
from uura_torch.evaluation.sweeps.calibration import calibration_table
from uura_torch.evaluation.sweeps.detection import operating_points
from uura_torch.evaluation.sweeps.lags import lag_table
from uura_torch.evaluation.sweeps.metrics import Figures
from uura_torch.evaluation.sweeps.pairs import paired_rows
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
Tabulate = Callable[[Sequence[Figures]], Sequence[Row]]
_PER_CELL: dict[str, tuple[Tabulate, Callable[[Mapping[str, Sequence[Row]], Look], Figure]]] = {
    "calibration": (calibration_table, calibration_figure),
    "roc": (operating_points, roc_figure),
    "lag": (lag_table, lag_figure),
}


def _write_curves(out: Path, rows: Sequence[Row], swept: Sequence[str]) -> None:
    for stale in out.glob("*/events.out.tfevents.*"):
        stale.unlink()
    for number, (label, line) in enumerate(curves(rows, swept, Look()).items()):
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


def _figures(outcome: Outcome, look: Look) -> Iterator[tuple[str, Figure]]:
    for metric in ("p_e", "detection_error"):
        yield metric, error_figure(outcome.shown(), outcome.swept, metric, look)
    for name, (tabulate, draw) in _PER_CELL.items():
        tables = {
            ", ".join([look.name(label), *(f"{look.name(k)}={x}" for k, x in point.items())]): table
            for label, point, frames in outcome.frames
            if (table := tabulate(frames))
        }
        if tables:
            yield name, draw(dict(list(tables.items())[:_MAX_LINES]), look)
    if any(row["delay"] is not None for row in outcome.rows):
        yield "delay", delay_figure(outcome.rows, outcome.swept, look)
    if outcome.crossings:
        yield "threshold", threshold_figure(outcome.plan.config, outcome.crossings, look)


def draw_figures(out: Path, outcome: Outcome, look: Look) -> list[Path]:
    """Write each figure as PDF and PNG, and return their paths without a suffix."""
    stems = []
    with look.applied():
        for name, figure in _figures(outcome, look):
            save_figure(figure, out / name)
            stems.append(out / name)
    return stems


def write_report(out: Path, outcome: Outcome) -> None:
    """Write everything that follows from ``outcome``, replacing an earlier report."""
    tables = {"results": outcome.rows, "thresholds": outcome.crossings}
    tables["paired"] = paired_rows(outcome.frames)
    for name, (tabulate, _) in _PER_CELL.items():
        tables[name] = [
            {"decoder": label, **point, **row}
            for label, point, frames in outcome.frames
            for row in tabulate(frames)
        ]
    for name, rows in tables.items():
        if rows:
            write_csv(out / f"{name}.csv", rows)
    _write_curves(out / "tensorboard", outcome.shown(), outcome.swept)
    draw_figures(out, outcome, Look())
