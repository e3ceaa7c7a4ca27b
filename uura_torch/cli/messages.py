"""What ``uura decode`` prints of its results."""

import json
import math
from collections.abc import Sequence

import click

from uura_torch.cli.display import echo_table, score_line
from uura_torch.decoders.result import Result
from uura_torch.errors import UuraWarning
from uura_torch.io import Frame
from uura_torch.io.results import message_records
from uura_torch.model.messages import ERASED, score
from uura_torch.model.slot_codebooks import SlotCodebooks
from uura_torch.support.notices import notify


def messages_json(
    frames: Sequence[Frame], results: Sequence[Result], form: str, partial: bool, searched: bool
) -> str:
    """All messages; with several frames, each names its own. A search also lists the frames."""
    messages = [
        {
            **{key: record[key] for key in ("indices", "bits", form)},
            **({"frame": number} if len(results) > 1 or searched else {}),
        }
        for number, (frame, result) in enumerate(zip(frames, results, strict=True))
        for record in message_records(result, partial, form, frame)
    ]
    found = [{"start": f.start, "carrier_offset_hz": f.carrier_offset_hz} for f in frames]
    return json.dumps({"messages": messages, **({"frames": found} if searched else {})})


def _check_origin(frame: Frame, result: Result) -> None:
    """Warn if the stored truth fits the first sub-blocks far better once it is moved by one."""
    assert frame.true_indices is not None
    decoded = set(result.indices[:, 0].tolist()) - {ERASED}
    same, above, below = (
        len(decoded & set((frame.true_indices[:, 0] - by).tolist())) for by in (0, 1, -1)
    )
    if max(above, below) > max(2 * same, len(decoded) / 2):
        advice = (
            "count from 1: pass --one-based"
            if above > below
            else "count from 0: leave out --one-based"
        )
        notify(UuraWarning(f"the file's true_indices seem to {advice}"))


def echo_messages(frame: Frame, result: Result, form: str, partial: bool, quiet: bool) -> None:
    """The table of messages and the score. If ``quiet``, only the score, on standard error."""
    if not quiet:
        unit = frame.noise_var / SlotCodebooks(frame.codebook)[0].mean_energy
        records = message_records(result, partial, form, frame)
        for record in records:
            record["snr_db"] = f"{10 * math.log10(max(record['gain'] / unit, 1e-30)):.1f}"
            record["confidence"] = f"{record['confidence']:.2f}"
        echo_table(records, ("snr_db", "confidence", form))
    whole = int((result.indices != ERASED).all(1).sum())
    click.echo(
        f"{whole} whole messages, {len(result.indices) - whole} with erased sub-blocks", err=quiet
    )
    if frame.packet is not None and (
        failed := whole - int(frame.packet.unpack(result.bits).valid.sum())
    ):
        click.echo(f"{failed} of the whole ones failed their checks, and are left out", err=quiet)
    if frame.true_indices is not None:
        _check_origin(frame, result)
        click.echo(score_line(score(result.indices, frame.true_indices)), err=quiet)
