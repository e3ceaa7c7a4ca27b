"""What training and each part of the receiver give: ``python -m benchmarks.parts``."""

from collections.abc import Sequence

import click

from benchmarks.survey import in_parallel, lines, measure, summary
from benchmarks.swaps import PARTS
from uura_torch.cli.display import echo_table

_LINES = ("deployed: 120 km/h", "grid_harder: 48x2", "learned: 2 dB", "lookalikes: line of sight")


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--frames", default=12, show_default=True, type=click.IntRange(1))
@click.option("--workers", default=2, show_default=True, type=click.IntRange(1))
def ablate(parts: Sequence[str], frames: int, workers: int) -> None:
    """P_e on the same tuning frames, with the whole receiver and without each of PARTS."""
    chosen, runs = lines(_LINES), [(), *((part,) for part in parts or PARTS)]
    jobs = [(line, n, frozenset(run)) for run in runs for line in chosen for n in range(frames)]
    results = iter(in_parallel(measure, jobs, workers))
    rows = []
    for run in runs:
        errors = {
            line.name: summary([next(results) for _ in range(frames)])["p_e"] for line in chosen
        }
        rows.append({"without": " ".join(run) or "nothing", **errors})
    echo_table(rows)


if __name__ == "__main__":
    ablate()
