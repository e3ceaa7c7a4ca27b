"""The files of a sweep: results.csv, plots and TensorBoard curves."""

import re
from collections.abc import Sequence
from pathlib import Path

from torch.utils.tensorboard import SummaryWriter

from uura_torch.evaluation.reports.plots import curves, error_figure, save_figure
from uura_torch.evaluation.sweeps.summary import Row
from uura_torch.io.tables import write_csv

_CURVES = (
    "p_e",
    "p_md",
    "p_fa",
    "p_e_high",
    "sub_block_error",
    "detection_error",
    "gamma_mse",
    "seconds",
)


def write_report(out: Path, rows: Sequence[Row], swept: Sequence[str]) -> None:
    """Write everything that follows from ``rows``, replacing an earlier report."""
    write_csv(out / "results.csv", rows)
    for metric in ("p_e", "detection_error"):
        save_figure(error_figure(rows, swept, metric), out / metric)
    for stale in (out / "tensorboard").glob("*/events.out.tfevents.*"):
        stale.unlink()
    for number, (label, line) in enumerate(curves(rows, swept).items()):
        folder = f"{number:02}_{re.sub(r'[^A-Za-z0-9=.-]+', '_', label)[:80]}"
        with SummaryWriter(str(out / "tensorboard" / folder)) as writer:
            values = [row[swept[0]] if swept else 0 for row in line]
            # TensorBoard's steps are integers: the swept values if they all are, else positions.
            whole = all(
                isinstance(value, int | float) and float(value).is_integer() for value in values
            )
            for position, (row, value) in enumerate(zip(line, values, strict=True)):
                for name in _CURVES:
                    if row[name] is not None:
                        writer.add_scalar(name, row[name], int(value) if whole else position)
