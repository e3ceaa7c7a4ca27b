"""``uura decode``."""

from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from uura_torch.api.options import describe_options
from uura_torch.cli.arguments import (
    a_path,
    force_option,
    form_option,
    ofdm_options,
    packet_options,
    parse_settings,
)
from uura_torch.errors import InputError, SignalWarning
from uura_torch.support.notices import collect, notify
from uura_torch.support.paths import as_path

if TYPE_CHECKING:
    from uura_torch.io import Frame


def _start(_: click.Context, __: click.Parameter, text: str | None) -> int | str | None:
    try:
        return text if text is None or text == "auto" else int(text)
    except ValueError:
        raise click.BadParameter(f"expected a sample's number or auto; got {text!r}") from None


def _heading(frame: "Frame", number: int, count: int) -> list[str]:
    lines = [f"frame {number}:"] * (count > 1)
    if (offset := frame.carrier_offset_hz) is not None:
        lines = [f"frame {number}: starts at sample {frame.start}, carrier offset {offset:+.0f} Hz"]
    return (
        lines
        + [f"noise variance estimated from the data: {frame.noise_var:.4g}"] * frame.noise_estimated
    )


@click.command(
    epilog="\n".join(["\b", "Each decoder's keys, with their defaults:", *describe_options()])
)
@click.argument("file", type=a_path)
@click.argument("settings", nargs=-1, metavar="[FILE]... [KEY=VALUE]...")
@click.option(
    "--decoder",
    default="paper",
    show_default=True,
    help="paper, unrolled, learned, spatial, separate or coupled.",
)
@click.option("--num-active", type=int, help="The number of users [default: estimated].")
@click.option("--checkpoint", help="A model.safetensors file, for unrolled or learned.")
@click.option("--codebook", type=a_path, help="A file with the codebook, if FILE has none.")
@click.option("--codebook-size", type=int, help="2^J, for a codebook stored as DFT rows alone.")
@click.option("--noise-var", type=float, help="Noise variance [default: the file's, or estimated].")
@click.option("--y-name", help="The signal's variable [default: y].")
@click.option("--codebook-name", help="The codebook's variable [default: codebook, C or A].")
@click.option("--noise-name", help="The noise variance's variable [default: noise_var or sigma2].")
@click.option("--axes", help="The order of y's axes, such as n0,M,L [default: from the shape].")
@click.option("--one-based", is_flag=True, help="Stored DFT rows and true indices count from 1.")
@ofdm_options({})
@click.option("--start", callback=_start, help="A sample, or auto [default: annotated, or 0].")
@click.option("--carrier-offset-hz", type=float, help="The devices' carrier less the receiver's.")
@click.option("--sample-rate", "sample_rate_hz", type=float, help="In Hz [default: as stated].")
@click.option("--swap-iq", is_flag=True, help="The recording has Q in the place of I.")
@click.option("--datatype", help="Of raw samples, such as cf32_le or sc16 [default: by suffix].")
@click.option("--num-channels", type=int, help="The antennas interleaved in a raw file.")
@click.option("--planar", is_flag=True, help="They lie one after the other instead.")
@click.option("--header-bytes", type=int, help="Skip so many at the start of a raw file.")
@click.option("--scramble/--no-scramble", default=None, help="As in encode [default: as stated].")
@packet_options
@form_option
@click.option("--min-confidence", default=0.0, help="List only messages at least this likely.")
@click.option("--partial", is_flag=True, help="Also list rows with erased sub-blocks.")
@click.option("--json", "as_json", is_flag=True, help="Print only JSON on standard output.")
@click.option("-o", "--output", "--out", type=a_path, help="Save as .json, .csv, .npz or .mat.")
@force_option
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
    """Decode each frame of a .npz, .npy, .mat, .h5, .pt, SigMF, WAV or raw file.

    Several recordings are one array's antennas. KEY=VALUE sets the decoder's options.
    """
    from uura_torch.api import decoding
    from uura_torch.api.registry import decoder_options
    from uura_torch.cli.messages import echo_messages, messages_json
    from uura_torch.frontend.loading import load_frames
    from uura_torch.io import save_result
    from uura_torch.io.results import check_result_path

    more = [
        each for each in settings if "=" not in each and ("." in each or as_path(each).is_file())
    ]
    files, settings = (
        [file, *map(as_path, more)],
        tuple(each for each in settings if each not in more),
    )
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
        target = as_path(target)
        output = target if target.suffix else target / "messages.json"
    if output is not None:
        check_result_path(output, force)
        if output.exists() and any(
            f and f.exists() and output.samefile(f) for f in (*files, reading["codebook"])
        ):
            raise InputError(f"{output} is an input file; choose another output")
    with collect() as notices:
        frames, results = load_frames(files if more else file, progress=True, **reading), []
    for notice in notices:
        notify(notice)
    # A decoder's own guess at the cause would only mislead beside the cause that was found.
    causes = [each for each in notices if isinstance(each, SignalWarning)]
    if not frames:
        click.echo(f"no frame found in {file}", err=as_json)
    for number, frame in enumerate(frames):
        for line in _heading(frame, number, len(frames)):
            click.echo(line, err=as_json)
        known = {"slot_power": frame.slot_power, "min_confidence": min_confidence, **options}
        # The tree code of `coupled` stitches by itself, and a packet inside it is read afterwards.
        known["packet"] = None if options["decoder"] == "coupled" else frame.packet
        explained = any(len(frames) == 1 or cause.start == frame.start for cause in causes)
        with collect() if explained else nullcontext():
            heard = frame.y, frame.codebook, frame.noise_var
            results.append(decoding.decode(*heard, grid=frame.grid, progress=True, **known))
        echo_messages(frame, results[-1], form, partial, as_json)
    if output is not None:
        saved = results[0] if len(results) == 1 else results
        save_result(output, saved, force, partial, form=form, frames=frames)
    if as_json:
        click.echo(messages_json(frames, results, form, partial, reading["start"] == "auto"))
