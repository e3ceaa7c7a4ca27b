"""The commands that simulate a frame: demo and simulate."""

from pathlib import Path

import click

from uura_torch.cli.arguments import a_path, force_option, parse_settings, settings_argument
from uura_torch.errors import InputError
from uura_torch.support.paths import as_path

_seed = click.option("--seed", default=0, show_default=True, help="Which frame to draw.")


@click.command()
@click.argument("settings", nargs=-1, metavar="[out=DIR]")
@click.option("--picture", type=a_path, help="Where to save the picture [default: uura_demo.png].")
@_seed
@force_option
def demo(settings: tuple[str, ...], picture: Path | None, seed: int, force: bool) -> None:
    """Simulate four frames and decode them sub-slot by sub-slot."""
    from uura_torch.cli.demonstration import free_name, run_demo

    folder = as_path(parse_settings(settings, ["out"]).get("out", "."))
    default = folder / "uura_demo.png"
    run_demo(picture or (default if force else free_name(default)), seed, force)


@click.command()
@click.argument("file", metavar="FILE.npz")
@settings_argument
@click.option("--channels", type=a_path, help="A file of your own fading, usually [L, K, M].")
@_seed
@force_option
def simulate(
    file: str, settings: tuple[str, ...], channels: Path | None, seed: int, force: bool
) -> None:
    """Save a simulated frame. The keys are the scenario's, such as num_active=8 power=ladder.

    With --channels, channel_axes=M,K,L names the file's axes, and channel_name=H its variable.
    """
    from uura_torch import simulation
    from uura_torch.io import save_frame
    from uura_torch.io.atomic import check_target
    from uura_torch.io.config import build
    from uura_torch.simulation.channel_file import read_channels

    # The file may also be given as out=FILE, anywhere among the settings.
    fields = parse_settings(
        [
            file
            if "=" in file and not file.endswith(".npz")
            else f"out={file.removeprefix('out=')}",
            *settings,
        ]
    )
    if "out" not in fields:
        raise InputError("name the file to write: uura simulate FILE.npz key=value…")
    target, generator = (
        as_path(fields.pop("out")),
        simulation.generator_for("test", fields.pop("seed", seed)),
    )
    target = target if target.suffix else target / "frame.npz"
    check_target(target, force)
    fading, channels = None, fields.pop("channels", channels)
    if channels is not None:
        name, axes = (fields.pop(key, None) for key in ("channel_name", "channel_axes"))
        fading = read_channels(
            channels, name and str(name), axes, build(simulation.Scenario, fields)
        )
        fields = fading.completed(fields)
    scenario = build(simulation.Scenario, fields)
    if fading is not None:
        fading.check(scenario)
        fading.announce()
    frame = simulation.simulate(scenario, generator, fading)
    save_frame(target, frame, force)
    shape = (
        [list(slot.shape) for slot in frame.y]
        if scenario.has_own_codebooks
        else list(frame.y.shape)
    )
    click.echo(f"wrote {target}: {scenario.num_active} users, y of shape {shape}")


COMMANDS = (demo, simulate)
