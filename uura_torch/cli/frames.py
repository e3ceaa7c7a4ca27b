"""The commands that work on one frame: demo, simulate, encode and decode."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from uura_torch.cli.arguments import parse_settings, settings_argument
from uura_torch.cli.payload import FORMS, to_bits
from uura_torch.errors import InputError
from uura_torch.receiver.options import describe_options

_path = click.Path(path_type=Path)
_force = click.option("--force", is_flag=True, help="Replace the output file if it exists.")
_form = click.option(
    "--form", type=click.Choice(FORMS), default="bits", show_default=True, help="Of a message."
)
_seed = click.option("--seed", default=0, show_default=True, help="Which frame to draw.")


def _whole_numbers(_: click.Context, __: click.Parameter, text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(part) for part in text.strip("[] ").split(",")]
    except ValueError:
        raise click.BadParameter(f"expected samples, such as 9 or 10,9,9; got {text!r}") from None


def _ofdm_options(defaults: dict[str, Any]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """The flags that place a frame in time and frequency."""
    flags: dict[str, dict[str, Any]] = {
        "--grid": {"help": "Subcarriers x symbols of one sub-slot, such as 12x8."},
        "--fft-size": {"type": int, "help": "Samples of one OFDM symbol, without its prefix."},
        "--prefix": {
            "callback": _whole_numbers,
            "help": "Samples of cyclic prefix; a list repeats.",
        },
        "--first-subcarrier": {"type": int, "help": "The lowest subcarrier; 0 is the carrier."},
        "--gap-symbols": {"type": int, "help": "Idle symbols between sub-slots."},
        "--num-slots": {"type": int, "help": "L, the sub-slots of the frame."},
    }

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        for flag, keywords in reversed(flags.items()):
            default = {"default": defaults[flag], "show_default": True} if flag in defaults else {}
            command = click.option(flag, **keywords, **default)(command)
        return command

    return decorate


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
@click.option("--channels", type=_path, help="A file of [L, K, M] or [L, n0, K, M] fading.")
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
    fading = None
    if (
        channels is not None
        and (fading := read_variables(channels).find(("channels", "h", ""))) is None
    ):
        raise InputError(f"--channels needs a file with one array, or one called H: {channels}")
    frame = simulation.simulate(scenario, generator, fading)
    save_frame(target, frame, force)
    shape = (
        [list(slot.shape) for slot in frame.y]
        if scenario.has_own_codebooks
        else list(frame.y.shape)
    )
    click.echo(f"wrote {target}: {scenario.num_active} users, y of shape {shape}")


@click.command()
@click.argument("message")
@click.argument("file", type=_path, metavar="FILE.sigmf-meta")
@_form
@_ofdm_options(
    {"--grid": "12x8", "--fft-size": 128, "--prefix": "9", "--gap-symbols": 0, "--num-slots": 8}
)
@click.option("--spacing-hz", default=30e3, show_default=True, help="The subcarrier spacing.")
@click.option("--codebook", type=_path, help="A file with the codebook [default: shuffled DFT].")
@click.option("--codebook-size", type=int, help="2^J [default: the file's, or 4096].")
@_force
def encode(
    message: str,
    file: Path,
    form: str,
    grid: str,
    num_slots: int,
    spacing_hz: float,
    codebook: Path | None,
    codebook_size: int | None,
    force: bool,
    **layout: Any,
) -> None:
    """Turn one user's MESSAGE into an OFDM waveform, centred on the carrier by default."""
    from dataclasses import replace

    from uura_torch.io.stored_codebooks import load_codebook
    from uura_torch.io.waveforms import save_waveform
    from uura_torch.model import waveform
    from uura_torch.model.grid import as_grid
    from uura_torch.simulation import Scenario
    from uura_torch.support import limits
    from uura_torch.support.checks import as_count

    shape = replace(as_grid(grid), subcarrier_spacing_hz=spacing_hz)
    if layout["first_subcarrier"] is None:
        layout["first_subcarrier"] = -(shape.num_subcarriers // 2)
    ofdm = waveform.Ofdm(shape, **layout)
    if codebook is None:
        size = as_count("--codebook-size", 4096 if codebook_size is None else codebook_size, 2)
        if size.bit_count() != 1:
            raise InputError(f"--codebook-size must be a power of two, got {size}")
        sizes: dict[str, Any] = {"num_active": 0, "num_bits": size.bit_length() - 1}
        words = Scenario(grid=shape, codebook="shuffled_dft", **sizes).make_codebook()
    else:
        words = load_codebook(codebook, size=codebook_size)
    length = as_count("--num-slots", num_slots, 1, limits.MAX_SLOTS) * words.num_bits
    samples = waveform.encode(to_bits(message, form, length), words, ofdm)
    written = save_waveform(file, samples, words, ofdm, force)
    click.echo(f"wrote {written}: {len(samples)} samples at {ofdm.sample_rate_hz / 1e6:g} MHz")


@click.command(
    epilog="\n".join(["\b", "Each decoder's keys, with their defaults:", *describe_options()])
)
@click.argument("file", type=_path)
@settings_argument
@click.option(
    "--decoder",
    default="paper",
    show_default=True,
    help="paper, unrolled, tracking, learned, spatial, separate or coupled.",
)
@click.option("--num-active", type=int, help="The number of users [default: estimated].")
@click.option("--checkpoint", help="A model.safetensors file, for unrolled or learned.")
@click.option("--codebook", type=_path, help="A file with the codebook, if FILE has none.")
@click.option("--codebook-size", type=int, help="2^J, for a codebook stored as DFT rows alone.")
@click.option("--noise-var", type=float, help="Noise variance [default: the file's, or estimated].")
@click.option("--y-name", help="The signal's variable [default: y].")
@click.option("--codebook-name", help="The codebook's variable [default: codebook, C or A].")
@click.option("--noise-name", help="The noise variance's variable [default: noise_var or sigma2].")
@click.option("--axes", help="The order of y's axes, such as n0,M,L [default: from the shape].")
@click.option("--one-based", is_flag=True, help="Stored DFT rows and true indices count from 1.")
@_ofdm_options({})
@click.option("--start", type=int, help="The frame's first sample [default: annotated, or 0].")
@_form
@click.option("--min-confidence", default=0.0, help="List only messages at least this likely.")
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
    form: str,
    min_confidence: float,
    partial: bool,
    as_json: bool,
    output: Path | None,
    force: bool,
    **reading: Any,
) -> None:
    """Decode each frame of a .npz, .npy, .mat, .h5, .pt or SigMF file.

    KEY=VALUE sets the decoder's options.
    """
    from uura_torch.cli.messages import echo_messages, messages_json
    from uura_torch.io import load_frames, save_result
    from uura_torch.io.results import check_result_path
    from uura_torch.receiver import api
    from uura_torch.receiver.registry import decoder_options

    options = {
        "decoder": decoder,
        "num_active": num_active,
        "checkpoint": checkpoint,
        **parse_settings(settings),
    }
    parse_settings(
        settings,
        [
            "decoder",
            "num_active",
            "slot_power",
            "grid",
            "min_confidence",
            "out",
            *decoder_options(options["decoder"]),
        ],
    )
    reading["grid"] = options.pop("grid", reading["grid"])
    if target := options.pop("out", None):
        output = Path(target) if Path(target).suffix else Path(target) / "messages.json"
    if output is not None:
        check_result_path(output, force)
        if output.exists() and any(
            f and f.exists() and output.samefile(f) for f in (file, reading["codebook"])
        ):
            raise InputError(f"{output} is an input file; choose another output")
    frames, results = load_frames(file, **reading), []
    for number, frame in enumerate(frames):
        if len(frames) > 1:
            click.echo(f"frame {number}:", err=as_json)
        if frame.noise_estimated:
            click.echo(
                f"noise variance estimated from the data: {frame.noise_var:.4g}", err=as_json
            )
        known = {"slot_power": frame.slot_power, "min_confidence": min_confidence, **options}
        results.append(
            api.decode(
                frame.y, frame.codebook, frame.noise_var, grid=frame.grid, progress=True, **known
            )
        )
        echo_messages(frame, results[-1], form, partial, as_json)
    if output is not None:
        save_result(output, results if len(results) > 1 else results[0], force, partial)
    if as_json:
        click.echo(messages_json(results, form, partial))


COMMANDS = (demo, simulate, encode, decode)
