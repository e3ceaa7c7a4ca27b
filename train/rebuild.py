"""The recipe of each shipped checkpoint: ``python -m train.rebuild detector``."""

import subprocess
import time
from pathlib import Path

import click

from uura_torch.io.checkpoint import load_checkpoint, save_checkpoint, stored_config
from uura_torch.training import TrainConfig, load_train_config, train
from uura_torch.training.run import FIRST_STAGE

CHECKPOINTS = Path(__file__).resolve().parent.parent / "checkpoints"
_SECOND_STAGE = (
    "init=receiver_first_stage",
    "seed=1",
    "steps=44",
    "learning_rate=0.0012",
    "original_frames=0",
    "validation_frames=0",
)
_RECEIVER_STAGES = {
    "receiver_first_stage": ("receiver", ()),
    "receiver": ("receiver", _SECOND_STAGE),
}
"""The config of each, and the changes to it."""


def _commit() -> str:
    """The commit that is checked out, with ``-dirty`` after it if tracked files have changed."""
    command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        found = subprocess.run(command, cwd=CHECKPOINTS, capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return "unknown"
    return found.stdout.strip()


def recipe(name: str, run: Path) -> TrainConfig:
    """The config that makes the checkpoint ``name`` in the folder ``run``."""
    config, changes = _RECEIVER_STAGES.get(name, (name, ()))
    return load_train_config(config, [*changes, f"out={run}"])


@click.command()
@click.argument(
    "name",
    type=click.Choice(
        ["detector", "decoder", "printed", "channel_model", "learned", *_RECEIVER_STAGES]
    ),
)
@click.option("--out", default="runs/rebuild", show_default=True, help="Folder for the runs.")
def rebuild(name: str, out: str) -> None:
    """Train configs/train/NAME.yaml and replace checkpoints/NAME.safetensors with the result.

    The receiver goes on from receiver_first_stage, which its config makes from nothing. Each
    checkpoint records its config and the commit.
    """
    name = "channel_model" if name == "learned" else name
    run, start = Path(out, name), time.perf_counter()
    commit = _commit()
    train(recipe(name, run))
    for made, shipped in (("model.safetensors", name), (FIRST_STAGE, f"{name}_first_stage")):
        if (run / made).exists():
            recorded = {**stored_config(run / made), "commit": commit}
            target = CHECKPOINTS / f"{shipped}.safetensors"
            save_checkpoint(target, load_checkpoint(run / made), recorded, overwrite=True)
    click.echo(f"rebuilt {name} in {(time.perf_counter() - start) / 60:.1f} min")


if __name__ == "__main__":
    rebuild()
