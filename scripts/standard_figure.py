"""The figure of the standard test, from the sweeps ``standard`` and ``standard_pilots``."""

from pathlib import Path

import click

from uura_torch.evaluation.reports.look import Look
from uura_torch.evaluation.reports.stored import read_sweep
from uura_torch.evaluation.reports.thresholds import threshold_figure

FIGURE = Path(__file__).resolve().parent.parent / "docs" / "figures" / "standard.png"


@click.command()
@click.argument("folders", nargs=-1, required=True)
def main(folders: tuple[str, ...]) -> None:
    """Put the crossings of all FOLDERS into one figure."""
    sweeps = [read_sweep(folder) for folder in folders]
    crossings = [row for sweep in sweeps for row in sweep.crossings]
    look = Look(labels={"tracking": "static search", "pilots": "our pilot-based rival"})
    threshold_figure(sweeps[0].plan.config, crossings, look).savefig(FIGURE, dpi=130)


if __name__ == "__main__":
    main()
