"""The commands that work on one frame: demo, simulate and decode."""

import json
from pathlib import Path
from typing import Any

import click

from uura_torch.cli.arguments import parse_settings, settings_argument
from uura_torch.cli.display import echo_table, score_line
from uura_torch.errors import InputError

_path = click.Path(path_type=Path)
_force = click.option("--force", is_flag=True, help="Replace the output file if it exists.")
_seed = click.option("--seed", default=0, show_default=True, help="Which frame to draw.")


@click.command()
@click.argument("settings", nargs=-1, metavar="[out=DIR]")
@click.option("--picture", type=_path, help="Where to save the picture [default: uura_demo.png].")
@_seed
@_force
def demo(settings: tuple[str, ...], picture: Path | None, seed: int, force: bool) -> None:
    """Simulate two frames and decode them sub-slot by sub-slot."""
    from uura_torch.cli.demonstration import free_name, run_demo

    folder = Path(parse_settings(settings, ["out"]).get("out", "."))
    default = folder / "uura_demo.png"
    run_demo(picture or (default if force else free_name(default)), seed, force)


@click.command()
@click.argument("file", metavar="FILE.npz")
@settings_argument
@click.option("--channels", type=_path, help="A .npy file of [L, K, M] fading to use.")
@_seed
@_force
def simulate(
    file: str, settings: tuple[str, ...], channels: Path | None, seed: int, force: bool
) -> None:
    """Save a simulated frame. The keys are the scenario's, such as num_active=8 power=ladder."""
    from uura_torch import simulation
    from uura_torch.io import save_frame
    from uura_torch.io.atomic import check_target
    from uura_torch.io.config import build
    from uura_torch.io.readers import read_variables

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
        Path(fields.pop("out")),
        simulation.generator_for("test", fields.pop("seed", seed)),
    )
    target = target if target.suffix else target / "frame.npz"
    check_target(target, force)
    scenario = build(simulation.Scenario, fields)
    fading = None if channels is None else read_variables(channels).get("")
    if channels is not None and (fading is None or isinstance(fading, InputError)):
        raise InputError(f"--channels needs a .npy file of numbers, not {channels}")
    frame = simulation.simulate(scenario, generator, fading)
    save_frame(target, frame, force)
    click.echo(f"wrote {target}: {scenario.num_active} users, y of shape {list(frame.y.shape)}")


@click.command()
@click.argument("file", type=_path)
@settings_argument
@click.option(
    "--decoder",
    default="paper",
    show_default=True,
    help="paper, unrolled, tracking, spatial, separate or coupled.",
)
@click.option("--num-active", type=int, help="The number of users [default: estimated].")
@click.option("--checkpoint", help="A model.safetensors file, for --decoder unrolled.")
@click.option("--codebook", type=_path, help="A file with the codebook, if FILE has none.")
@click.option("--codebook-size", type=int, help="2^J, for a codebook stored as DFT rows alone.")
@click.option("--noise-var", type=float, help="Noise variance [default: the file's, or estimated].")
@click.option("--y-name", help="The signal's variable [default: y].")
@click.option("--codebook-name", help="The codebook's variable [default: codebook, C or A].")
@click.option("--noise-name", help="The noise variance's variable [default: noise_var or sigma2].")
@click.option("--axes", help="The order of y's axes, such as n0,M,L [default: from the shape].")
@click.option("--one-based", is_flag=True, help="Stored DFT rows and true indices count from 1.")
@click.option("--partial", is_flag=True, help="Also list rows with erased sub-blocks.")
@click.option("--json", "as_json", is_flag=True, help="Print only JSON on standard output.")
@click.option("-o", "--output", "--out", type=_path, help="Save as .json, .csv, .npz or .mat.")
@_force
def decode(
    file: Path,
    settings: tuple[str, ...],
    decoder: str,
    num_active: int | None,
    checkpoint: str | None,
    partial: bool,
    as_json: bool,
    output: Path | None,
    force: bool,
    **reading: Any,
) -> None:
    """Decode a .npz, .npy, .mat or SigMF file. KEY=VALUE sets the decoder's options."""
    import math

    from uura_torch import api
    from uura_torch.io import load_frame, save_result
    from uura_torch.io.results import check_result_path, message_records
    from uura_torch.messages import score
    from uura_torch.registry import decoder_options

    options = {
        "decoder": decoder,
        "num_active": num_active,
        "checkpoint": checkpoint,
        **parse_settings(settings),
    }
    parse_settings(
        settings,
        ["decoder", "num_active", "slot_power", "out", *decoder_options(options["decoder"])],
    )
    if target := options.pop("out", None):
        output = Path(target) if Path(target).suffix else Path(target) / "messages.json"
    if output is not None:
        check_result_path(output, force)
        if output.exists() and any(
            f and f.exists() and output.samefile(f) for f in (file, reading["codebook"])
        ):
            raise InputError(f"{output} is an input file; choose another output")
    frame = load_frame(file, **reading)
    if frame.noise_estimated:
        click.echo(f"noise variance estimated from the data: {frame.noise_var:.4g}", err=as_json)
    result = api.decode(
        frame.y, frame.codebook, frame.noise_var, **{"slot_power": frame.slot_power, **options}
    )
    if output is not None:
        save_result(output, result, force, partial)

    records = message_records(result, partial)
    if as_json:
        click.echo(
            json.dumps(
                {"messages": [{"indices": r["indices"], "bits": r["bits"]} for r in records]}
            )
        )
    else:
        unit = frame.noise_var / float(frame.codebook.energy.mean())
        for record in records:
            record["snr_db"] = f"{10 * math.log10(max(record['gain'] / unit, 1e-30)):.1f}"
            record["confidence"] = f"{record['confidence']:.2f}"
        echo_table(records, ("snr_db", "confidence", "bits"))
    whole = len(message_records(result))
    click.echo(
        f"{whole} whole messages, {len(result.indices) - whole} with erased sub-blocks", err=as_json
    )
    if frame.true_indices is not None:
        click.echo(score_line(score(result.indices, frame.true_indices)), err=as_json)


COMMANDS = (demo, simulate, decode)
