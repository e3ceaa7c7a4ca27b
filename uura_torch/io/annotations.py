"""What a recording's annotations say: where its frames are, and our fields for each."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from uura_torch.errors import InputError, ModelWarning
from uura_torch.io.formats.sigmf import LABEL
from uura_torch.model.grid import ResourceGrid
from uura_torch.model.packet import Packet
from uura_torch.model.waveform import Ofdm
from uura_torch.support.checks import as_count, as_flag
from uura_torch.support.notices import notify

REQUIRED = ("fft_size", "prefix", "first_subcarrier")
"""What a layout cannot do without."""
LAYOUT = (*REQUIRED, "gap_symbols", "nr_phase_hz")
PACKET, USUAL_CRC = ("crc_bits", "check_bits", "cell"), 12
_PREFIX = f"{LABEL}:"


class Mark(NamedTuple):
    """An annotation. Without a count of its own it ends with its capture; None is the last."""

    start: int
    length: int | None
    is_frame: bool
    fields: dict[str, Any]

    def covers(self, place: int) -> bool:
        return self.start <= place and (self.length is None or place < self.start + self.length)


def marks_of(recording: Any) -> list[Mark]:
    """The annotations of a recording; other arrays have none."""
    marks = []
    for start, fields in getattr(recording, "annotations", ()):
        if (count := fields.get("core:sample_count")) is None:
            count = next((place - start for place, _ in recording.captures if place > start), None)
        ours = {k.removeprefix(_PREFIX): v for k, v in fields.items() if k.startswith(_PREFIX)}
        is_frame = str(fields.get("core:label", "")).strip().lower() == LABEL
        marks.append(Mark(start, count and as_count("core:sample_count", count), is_frame, ours))
    return marks


@dataclass(frozen=True)
class Description:
    """Each setting comes from the caller, else an annotation at that place, else a header."""

    given: Mapping[str, Any]
    marks: Sequence[Mark]
    headers: Sequence[Mapping[str, Any]]

    def get(self, key: str, place: int | None = None) -> Any:
        """The setting for the frame at ``place``, or for the whole recording."""
        covering = [mark for mark in self.marks if place is not None and mark.covers(place)]
        covering.sort(key=lambda mark: (mark.is_frame, mark.start), reverse=True)
        sources = self.given, *(mark.fields for mark in covering), *self.headers
        for source in sources:
            if (value := source.get(key)) is not None:
                return value
        # Where nothing else describes a frame, what all annotations agree on is the best there is.
        values = [mark.fields[key] for mark in self.marks if key in mark.fields]
        agreed = values and all(value == values[0] for value in values)
        return values[0] if agreed and (key in REQUIRED or not covering) else None

    def mentions(self, key: str) -> bool:
        """Whether the setting is stated for any place."""
        return self.get(key) is not None or any(key in mark.fields for mark in self.marks)


def layout_of(stated: Mapping[str, Any], grid: ResourceGrid | None) -> Ofdm:
    """The layout of these values of ``LAYOUT``, of which some may be None."""
    values = {name: value for name, value in stated.items() if value is not None}
    missing = [name for name in REQUIRED if name not in values]
    if grid is None or missing:
        names = missing if grid else ["grid", *missing]
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in names)
        raise InputError(f"a time-domain recording also needs {flags}")
    return Ofdm(grid, **values)


def stated_packet(
    description: Description, place: int | None, num_bits: int | tuple[int, ...]
) -> Packet | None:
    """The packet of the frame at ``place``. A CRC, check bits or a cell imply one."""
    wanted, given = description.given.get("packet"), description.given
    if isinstance(wanted, Packet):
        return wanted
    if wanted is not None and not as_flag("packet", wanted):
        if any(given.get(name) is not None for name in PACKET):
            raise InputError(
                "--check-bits, --crc-bits and --cell describe packets, so leave out --no-packet"
            )
        return None
    crc_bits, check_bits, cell = (description.get(name, place) for name in PACKET)
    if not wanted and crc_bits is None and check_bits is None and cell is None:
        return None
    # The kind that the caller names replaces the one that a file states.
    if given.get("crc_bits") is not None or given.get("check_bits") is not None:
        crc_bits, check_bits = given.get("crc_bits"), given.get("check_bits")
    if check_bits is None and not isinstance(num_bits, int):
        raise InputError("packets with a CRC need one codebook for all sub-slots; use --check-bits")
    if crc_bits is None:
        crc_bits = USUAL_CRC if check_bits is None else 0
    return Packet(num_bits, crc_bits, 0 if cell is None else cell, check_bits)


def frame_spans(
    recording: Any, marks: Sequence[Mark], fits: Callable[[int], bool] | None
) -> list[tuple[int, int | None]]:
    """The first sample and the length, if marked, of each frame; none if nothing marks one.

    ``fits`` says whether so many samples are a whole number of sub-slots, where they must be.
    """
    ours = [(mark.fields.get("start", mark.start), mark.length) for mark in marks if mark.is_frame]
    if ours or not marks:
        return list(dict.fromkeys((as_count("start", start), count) for start, count in ours))
    marked = list(dict.fromkeys((mark.start, mark.length) for mark in marks))
    remedy = f"pass --start, or give the frame's annotation the core:label {LABEL!r}"
    if fits is not None:
        parts = {span: span[1] or recording.length - span[0] for span in marked}
        marked = [span for span in marked if fits(parts[span])]
        if fits(whole := recording.length - recording.first):
            if any((span[0], parts[span]) != (recording.first, whole) for span in marked):
                notify(
                    ModelWarning(
                        "the whole recording is taken as one frame, though an annotation marks a "
                        f"part that could be one; {remedy}"
                    )
                )
            return []
    if len(marked) > 1:
        starts = ", ".join(str(start) for start, _ in marked[:10])
        raise InputError(
            f"the recording has {len(marked)} annotations (from samples {starts}); {remedy}"
        )
    return marked
