"""The recipe of each shipped checkpoint: ``python -m train.rebuild detector``."""

import shutil
import time
from pathlib import Path

import click

from uura_torch.io.atomic import atomic_path
from uura_torch.training import load_train_config, train
from uura_torch.training.run import FIRST_STAGE

CHECKPOINTS = Path(__file__).resolve().parent.parent / "checkpoints"


@click.command()
@click.argument(
    "name",
    type=click.Choice(["detector", "decoder", "printed", "channel_model", "learned", "receiver"]),
)
@click.option("--out", default="runs/rebuild", show_default=True, help="Folder for the runs.")
def rebuild(name: str, out: str) -> None:
    """Train configs/train/NAME.yaml and replace checkpoints/NAME.safetensors with the result."""
    name = "channel_model" if name == "learned" else name
    run, start = Path(out, name), time.perf_counter()
    train(load_train_config(name, [f"out={run}"]))
    for made, shipped in (("model.safetensors", name), (FIRST_STAGE, f"{name}_first_stage")):
        if (run / made).exists():
            with atomic_path(CHECKPOINTS / f"{shipped}.safetensors") as temporary:
                shutil.copyfile(run / made, temporary)
    click.echo(f"rebuilt {name} in {(time.perf_counter() - start) / 60:.1f} min")


if __name__ == "__main__":
    rebuild()
