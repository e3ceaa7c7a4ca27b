"""The commands that run many frames: train, evaluate, reproduce, benchmark, and design."""

from pathlib import Path

import click

from uura_torch.cli.arguments import parse_settings, settings_argument
from uura_torch.cli.display import echo_table

_SUMMARY = ("frames", "p_md", "p_fa", "p_e", "p_e_low", "p_e_high", "seconds", "status")


def _default_out(command: str, config: str) -> str:
    return str(Path("runs", f"{command}-{Path(config).stem}"))


@click.command()
@click.argument("config")
@settings_argument
def train(config: str, settings: tuple[str, ...]) -> None:
    """Train the unrolled layers. CONFIG is a shipped name or a YAML file; out=DIR resumes."""
    from dataclasses import replace

    from uura_torch import training

    typed = training.load_train_config(config, settings)
    out = typed.out or _default_out("train", config)
    metrics = training.train(replace(typed, out=out))
    echo_table([{"figure": name, "value": value} for name, value in sorted(metrics.items())])
    click.echo(f"checkpoint: {Path(out, 'model.safetensors')}\ncurves: {Path(out, 'tensorboard')}")


@click.command()
@click.argument("config")
@settings_argument
def evaluate(config: str, settings: tuple[str, ...]) -> None:
    """Sweep error rates. CONFIG is a shipped name or a YAML file; out=DIR resumes."""
    from uura_torch.evaluation.sweeps.run import run_sweep
    from uura_torch.io.config import load_settings

    loaded = load_settings("evaluate", config, settings)
    loaded["out"] = loaded.get("out") or _default_out("evaluate", config)
    rows = run_sweep(loaded, progress=True)
    echo_table(rows, ("decoder", *loaded.get("sweep", ()), *_SUMMARY))
    click.echo(f"results: {Path(str(loaded['out']), 'results.csv')}")


@click.command()
@click.argument("settings", nargs=-1, metavar="[quick|full] [KEY=VALUE]...")
def reproduce(settings: tuple[str, ...]) -> None:
    """Run the seven experiments of the paper's section V.

    Keys: out=DIR, frames=N, workers=N, experiments=[...], settings=[...].
    """
    from uura_torch.evaluation import reproduction
    from uura_torch.io.config import build

    pairs = [item if "=" in item else f"preset={item}" for item in settings]
    config = build(reproduction.ReproduceConfig, parse_settings(pairs))
    out = Path(config.out or _default_out("reproduce", config.preset))
    reproduction.reproduce(config, out, lambda line: click.echo(line, err=True))
    click.echo(f"results: {out}")


@click.command()
@click.argument("settings", nargs=-1, metavar="[SECTION]... [KEY=VALUE]...")
def benchmark(settings: tuple[str, ...]) -> None:
    """Time the detectors and decoders beside NumPy coordinate descent.

    Sections: detectors and decoders (the default), grid, gradient, scaling, memory, profile,
    workers, or all. Keys: repeats=N, threads=N, out=DIR.
    """
    from uura_torch.benchmark import run_benchmark

    keys = parse_settings([item for item in settings if "=" in item], ("repeats", "threads", "out"))
    for title, rows in run_benchmark([item for item in settings if "=" not in item], **keys):
        click.echo(f"\n{title}")
        echo_table(rows)


@click.command()
@click.option("-K", "--num-active", type=int, required=True, help="The number of users.")
@click.option("-M", "--num-antennas", default=32, show_default=True)
@click.option("-L", "--num-slots", default=8, show_default=True)
@click.option("-J", "--num-bits", default=12, show_default=True)
@click.option("--target", default=0.05, show_default=True, help="The P_e to reach.")
@click.option("--max-range-db", default=60.0, show_default=True, help="The widest practical range.")
def design(
    num_active: int,
    num_antennas: int,
    num_slots: int,
    num_bits: int,
    target: float,
    max_range_db: float,
) -> None:
    """Find the power ladder that stitching by gain needs."""
    from uura_torch.evaluation import design_ladder

    click.echo(
        design_ladder(num_active, num_antennas, num_slots, target, num_bits, max_range_db).summary
    )


COMMANDS = (train, evaluate, reproduce, benchmark, design)
