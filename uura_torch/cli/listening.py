"""``uura listen``."""

from pathlib import Path
from typing import Any

import click

from uura_torch.cli.arguments import a_path, form_option, ofdm_options, packet_options
from uura_torch.errors import InputError
from uura_torch.support.paths import as_path


@click.command()
@click.argument("source", metavar="FILE|-")
@click.option("--datatype", help="Of the samples, such as ci16_le or cu8 [default: by suffix].")
@click.option("--num-channels", default=1, show_default=True, help="The interleaved antennas.")
@click.option("--codebook", type=a_path, help="A device's file from encode, or any codebook's.")
@click.option("--codebook-size", type=int, help="2^J [default: the file's, or 4096].")
@ofdm_options({})
@packet_options
@click.option("--scramble/--no-scramble", default=None, help="As in encode [default: as stated].")
@click.option("--sample-rate", type=float, help="In Hz [default: the layout's].")
@click.option("--carrier-offset-hz", type=float, help="The devices' less ours [default: found].")
@click.option("--swap-iq", is_flag=True, help="The samples have Q in the place of I.")
@click.option("--noise-var", type=float, help="At a full scale of 1 [default: estimated].")
@click.option("--checkpoint", help="A model.safetensors file [default: the shipped receiver].")
@click.option("--min-confidence", default=0.9, show_default=True, help="Of a message.")
@click.option("--wait", default=5.0, show_default=True, help="Seconds for a file to grow; or inf.")
@form_option
def listen(
    source: str,
    datatype: str | None,
    num_channels: int,
    codebook: Path | None,
    sample_rate: float | None,
    carrier_offset_hz: float | None,
    swap_iq: bool,
    noise_var: float | None,
    checkpoint: str | None,
    min_confidence: float,
    wait: float,
    form: str,
    **given: Any,
) -> None:
    """Print a line of JSON for each message in live raw samples, as soon as it has ended.

    FILE is a FIFO or a file that may still grow, and - is standard input. Devices may start at any
    sub-slot.
    """
    import threading
    from fractions import Fraction

    from uura_torch.api.listening import Listening
    from uura_torch.cli.live import Session, stopping
    from uura_torch.errors import Interrupted
    from uura_torch.frontend.live.follower import Follower
    from uura_torch.frontend.live.lock import Lattice
    from uura_torch.frontend.live.tape import Tape, retuned
    from uura_torch.frontend.radio import rate_ratio
    from uura_torch.io.agreement import read_agreement
    from uura_torch.io.formats.raw import raw_type
    from uura_torch.io.live import live_samples
    from uura_torch.model.slot_codebooks import SlotCodebooks
    from uura_torch.support import limits
    from uura_torch.support.checks import as_count, as_number, as_positive

    path, agreed = None if source == "-" else as_path(source), read_agreement(codebook, given)
    if (datatype := raw_type(path or Path("-"), datatype)) is None:
        raise InputError("raw samples need --datatype, such as ci16_le, cf32_le or cu8")
    if not wait >= 0:
        raise InputError(f"--wait must be a number of seconds from 0 to inf, got {wait}")
    ofdm, offset, ratio = agreed.ofdm, None, Fraction(1)
    if sample_rate is not None:
        ratio = rate_ratio(as_positive("--sample-rate", sample_rate), ofdm)
    if carrier_offset_hz is not None:
        half = ofdm.sample_rate_hz / 2
        offset = as_number("--carrier-offset-hz", carrier_offset_hz, -half, half)
        offset /= ofdm.grid.subcarrier_spacing_hz

    def opened(estimate: float) -> Listening:
        known = agreed.num_slots, ofdm.grid, agreed.packet, min_confidence, checkpoint
        return Listening(agreed.codebook, estimate if noise_var is None else noise_var, *known)

    # This checks the receiver's settings before any sample is taken.
    opened(1.0)
    stop = threading.Event()
    channels = as_count("--num-channels", num_channels, 1, limits.MAX_ANTENNAS)
    tape = Tape(retuned(live_samples(path, datatype, channels, wait, stop), ofdm, ratio, swap_iq))
    lattice = Lattice(tape, ofdm, SlotCodebooks(agreed.codebook), offset)
    session = Session(Follower(lattice, agreed.num_slots), agreed, float(ratio), form, stop)
    with stopping(stop) as received:
        try:
            session.listen(opened)
        except KeyboardInterrupt:
            text = "samples that were already read are left undecoded"
            raise Interrupted(f"{session.progress()}; {text}", (received or [2])[0]) from None
    if received:
        raise Interrupted(session.progress(), received[0])
    click.echo(session.progress(), err=True)
