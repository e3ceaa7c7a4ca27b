"""What ``uura demo`` runs: a ladder, the paper's cell without and with check bits, and a panel."""

import itertools
import time
from dataclasses import replace
from pathlib import Path

import click
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from uura_torch.api.decoding import Stream
from uura_torch.cli.display import echo_table, score_line
from uura_torch.decoders.result import Result
from uura_torch.io.atomic import atomic_path, check_target
from uura_torch.model.messages import ERASED, score
from uura_torch.simulation import Scenario, SimulatedFrame, generator_for, simulate
from uura_torch.support.checks import as_choice

_LADDER = Scenario(num_active=8, num_antennas=64, power="ladder")
_CELL, _CHECK_BITS = Scenario(power="cell"), 24
_CROWD = Scenario(
    channel="delay_doppler",
    speed_kmh=30,
    angular_spread_deg=15,
    grid="12x8",
    panel="4x4x2",
    power="open_loop",
)


def free_name(path: Path) -> Path:
    """``path``, or the first numbered variant of it that does not exist."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return next(name for name in itertools.chain([path], numbered) if not name.exists())


def _decode_live(frame: SimulatedFrame, decoder: str) -> Result:
    stream, start = (
        Stream(frame.codebook, frame.noise_var, decoder, grid=frame.grid, packet=frame.packet),
        time.perf_counter(),
    )
    right = []
    for position, y in enumerate(frame.y, 1):
        so_far = score(stream.push(y).indices, frame.true_indices[:, :position])
        right.append(so_far.sent - so_far.missed)
    result = stream.finish()
    click.echo(f"  {decoder}: right after each sub-slot: {' '.join(map(str, right))}")
    verdict = score_line(score(result.indices, frame.true_indices))
    click.echo(f"  {decoder}: {verdict} ({time.perf_counter() - start:.2f} s)")
    return result


def _hex(row: torch.Tensor) -> str:
    return " ".join("---" if index == ERASED else f"{index:03x}" for index in row.tolist())


def _compare(frame: SimulatedFrame, result: Result) -> None:
    rows = []
    for sent in frame.true_indices:
        closest = result.indices[(result.indices == sent).sum(1).argmax()]
        rows.append(
            {
                "sent": _hex(sent),
                "recovered": _hex(closest),
                "": "ok" if (closest == sent).all() else "WRONG",
            }
        )
    echo_table(rows)


def _draw(axes: Axes, frame: SimulatedFrame, result: Result, title: str) -> None:
    result.plot(frame.true_indices, axes).set_title(title, fontsize=10)


def run_demo(picture: Path, seed: int, overwrite: bool) -> None:
    """Print the demonstration and save a picture of the classes across the sub-slots."""
    as_choice("picture type", picture.suffix.lower(), (".png", ".pdf", ".svg"))
    check_target(picture, overwrite)
    figure = Figure(figsize=(10, 7), layout="constrained")
    (left, without, checked), (unused, middle, right) = figure.subplots(2, 3)
    unused.remove()

    click.echo("8 users on a power ladder in 5 dB steps, 64 antennas, independent fading")
    frame = simulate(_LADDER, generator_for("test", seed))
    result = _decode_live(frame, "paper")
    _compare(frame, result)
    _draw(left, frame, result, "paper: power ladder")

    for axes, count in ((without, 0), (checked, _CHECK_BITS)):
        scenario = replace(_CELL, check_bits=count)
        click.echo(
            f"\nThe paper's 50 users in a cell, 32 antennas, independent fading: {count or 'no'} "
            f"check bits and {scenario.payload_bits} bits of payload"
        )
        frame = simulate(scenario, generator_for("test", seed))
        _draw(axes, frame, _decode_live(frame, "paper"), f"paper: cell, {count or 'no'} check bits")

    click.echo(
        "\n50 users under open-loop power control, a 4 x 4 dual-polarised panel, multipath at 30 "
        "km/h on 12 subcarriers x 8 symbols; one frame for both"
    )
    frame = simulate(_CROWD, generator_for("test", seed))
    for axes, decoder in ((middle, "paper"), (right, "learned")):
        _draw(axes, frame, _decode_live(frame, decoder), f"{decoder}: 4 x 4 x 2 panel, open loop")

    right.sharey(middle)
    with atomic_path(picture, overwrite) as temporary:
        figure.savefig(temporary, dpi=110)
    click.echo(f"\npicture: {picture}")
