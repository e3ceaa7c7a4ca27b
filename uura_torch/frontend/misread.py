"""The same bytes under another description: a header, the datatype, or the antennas' order."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from uura_torch.errors import InputError, SignalWarning
from uura_torch.frontend.radio import Radio
from uura_torch.frontend.spectrum import loudest
from uura_torch.io.formats.samples import SampleType
from uura_torch.io.formats.streams import Form, Recording
from uura_torch.model.codebook import total_energy

_TYPES = ("cu8", "ci8", "ci12_le", "ci16_le", "cu16_le", "ci16_be", "ci32_le", "cf32_le", "cf32_be")
_CHANNELS = (1, 2, 3, 4, 5, 6, 8, 12, 16, 32)
_SCANNED = 2**17
"""So many samples are looked at, to either side of a place."""
_KEPT, _AT_THE_RAILS, _ALIKE = 3, 0.6, 0.25


def _remedy(recording: Recording, flag: str, field: str, value: object) -> str:
    return f"pass --{flag} {value}" if recording.is_raw else f"set core:{field} to {value}"


def _forms(recording: Recording) -> Iterator[tuple[Form, str]]:
    form = recording.form
    for extra in sorted({recording.spare_bytes, form.type.size // 2} - {0}):
        remedy = _remedy(recording, "header-bytes", "header_bytes", form.header_bytes + extra)
        yield (
            form._replace(header_bytes=form.header_bytes + extra),
            f"a header puts the samples out of step: {remedy}, or its whole length",
        )
    for other in (SampleType.named(name, "") for name in (*_TYPES, "cf64_le")):
        if other != form.type:
            remedy = _remedy(recording, "datatype", "datatype", other)
            yield form._replace(type=other), f"the datatype is another: {remedy}"
    if form.planar:
        yield form._replace(planar=False), "the antennas are interleaved: leave out --planar"
    elif form.channels > 1:
        raw = "" if recording.is_raw else " with the data file and its --datatype"
        cause = (
            f"the antennas are planar, each after the other, not interleaved: pass --planar{raw}"
        )
        yield form._replace(planar=True), cause
    for count in (n for n in _CHANNELS if n != form.channels):
        remedy = _remedy(recording, "num-channels", "num_channels", count)
        yield form._replace(channels=count), f"the file has {count} channel(s): {remedy}"


def _is_oversampled(radio: Radio, place: int, channels: int) -> bool:
    """Whether what ``radio`` takes for further antennas are the next samples of ``channels``."""
    y = radio.demodulate(place, 4, 0.0)
    if y.shape[-1] <= channels or y.shape[-1] % channels:
        return False
    first, second = y[..., :channels], y[..., channels : 2 * channels]
    return bool(total_energy(first - second).sum() < _ALIKE * total_energy(first + second).sum())


def misreadings(
    radio: Radio, place: int | None, most: int | None = None
) -> list[tuple[Radio, int, str]]:
    """Those under which the grid's subcarriers stand out best near ``place``; where; and the cause.

    Only the first ``most`` are tried, and a header comes first.
    """
    if not isinstance(source := radio.source, Recording):
        return []
    found = []
    for form, cause in islice(_forms(source), most):
        try:
            other = replace(radio, source=source.read_as(form))
        except (InputError, EOFError):
            continue
        length = other.source.length
        scale = length / source.length * (form.channels if form.planar > source.form.planar else 1)
        first = 0 if place is None else max(int(place * scale) % length - _SCANNED, 0)
        band = loudest(other, first, min(first + 2 * _SCANNED, length))
        if band is not None and band.on_the_grid:
            if _is_oversampled(other, min(band.place, length - 1), source.channels):
                continue
            found.append((band.contrast, (other, band.place, cause)))
    return [each for _, each in sorted(found, key=lambda pair: -pair[0])[:_KEPT]]


def wrong_sign(radio: Radio, start: int, count: int) -> SignalWarning | None:
    """Integers of the other signedness still show their frames, as if through a hard limiter."""
    source = radio.source
    if not isinstance(source, Recording) or (given := source.form.type).bits not in (8, 16):
        return None
    samples = source.read(start, min(count, source.length - start))
    sizes = np.abs(np.stack([samples.real, samples.imag]))
    # A signal that clips reaches the rails too, but then also sits on them.
    if sizes.mean() < _AT_THE_RAILS or (sizes > 1 - 1.5 / 2 ** (given.bits - 1)).mean() > 0.5:
        return None
    other = given._replace(kind="u" if given.kind == "i" else "i")
    if (
        np.abs(source.read_as(source.form._replace(type=other)).read(start, len(samples))).mean()
        > 0.6
    ):
        return None
    return SignalWarning(
        "the signal is not as described, since the datatype has the other sign: "
        + _remedy(source, "datatype", "datatype", other)
    )
