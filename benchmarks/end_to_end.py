"""`unrolled` against a tuned `paper` on a hard ladder: ``python -m benchmarks.end_to_end``."""

import copy
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

from benchmarks.paired import TEST_SEED, ratio_text
from uura_torch import evaluate
from uura_torch.cli.display import echo_table
from uura_torch.io.checkpoint import load_checkpoint, save_checkpoint
from uura_torch.layers.unrolled import UnrolledSolver

_LADDER = {"num_active": 6, "power": "ladder", "ladder_step_db": 5, "snr_db": 0}
_GRID = {"alpha": [0.01, 0.1, 1], "beta": [0.1, 1, 10], "eta": [0.03, 0.3]}


def _variants(out: Path) -> dict[str, Path]:
    """The shipped decoder with its stitching term switched off, and before any training."""
    shipped = load_checkpoint("decoder")
    without_beta = copy.deepcopy(shipped.layers())
    without_beta.log_factors["beta"].data.fill_(-30)
    solvers = {"beta = 0": without_beta, "untrained": UnrolledSolver(shipped.layers().architecture)}
    paths = {name: out / f"variant{number}.safetensors" for number, name in enumerate(solvers)}
    for name, solver in solvers.items():
        if not paths[name].exists():
            save_checkpoint(paths[name], replace(shipped, solver=solver), {})
    return paths


def _tuned_paper(out: Path, common: dict[str, Any]) -> dict[str, float]:
    """The best point of the grid, on tuning frames."""
    rows = evaluate(
        decoders=[{"name": "paper", "grid": _GRID}], purpose="tuning", out=out / "tuning", **common
    )
    winner = min(
        (row for row in rows if row["decoder"].startswith("paper")), key=lambda row: row["p_e"]
    )
    click.echo(f"tuned: {winner['decoder']}")
    return {
        key: float(value)
        for key, value in (pair.split("=") for pair in winner["decoder"].split()[1:])
    }


@click.command()
@click.option("--frames", default=600, show_default=True, help="Test frames.")
@click.option("--workers", default=2, show_default=True)
@click.option("--out", default="runs/end_to_end", show_default=True, type=Path)
def end_to_end(frames: int, workers: int, out: Path) -> None:
    """Tune `paper` on the ladder, then compare on fresh frames. The count is given to all."""
    common: dict[str, Any] = {
        "scenario": _LADDER,
        "target_errors": None,
        "workers": workers,
        "with_paper": False,
        "known_count": True,
    }
    tuned = _tuned_paper(out, {**common, "max_frames": max(frames // 10, 1)})
    decoders = [
        {"name": "paper", "label": "paper, tuned", "options": tuned},
        {"name": "unrolled"},
        *(
            {"name": "unrolled", "label": f"unrolled, {k}", "options": {"checkpoint": v}}
            for k, v in _variants(out).items()
        ),
    ]
    rows = evaluate(
        decoders=decoders,
        max_frames=frames,
        seed=TEST_SEED,
        out=out / "test",
        progress=True,
        **common,
    )
    records = [
        json.loads(line) for line in (out / "test" / "frames.jsonl").read_text().splitlines()
    ]
    errors = {
        row["decoder"]: np.array(
            [r["result"]["p_e"] for r in records if r["decoder"] == row["decoder"]][:frames]
        )
        for row in rows
        if row["frames"]
    }
    for row in rows:
        for other in ("paper, tuned", "unrolled"):
            row[f"over {other}"] = (
                ratio_text(errors[row["decoder"]], errors[other]) if row["frames"] else None
            )
    echo_table(
        rows,
        ("decoder", "frames", "p_e", "p_e_low", "p_e_high", "over paper, tuned", "over unrolled"),
    )


if __name__ == "__main__":
    end_to_end()
