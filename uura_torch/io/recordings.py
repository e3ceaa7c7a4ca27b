"""Finding the frames in a stream of samples: where they start, and how they lie on a grid."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from uura_torch.errors import InputError, ModelWarning
from uura_torch.io.formats.sigmf import LABEL, Recording
from uura_torch.model.grid import ResourceGrid
from uura_torch.model.slot_codebooks import SlotCodebooks
from uura_torch.model.waveform import Ofdm
from uura_torch.support import limits
from uura_torch.support.checks import as_count
from uura_torch.support.notices import notify

OFDM_KEYS = ("fft_size", "prefix", "first_subcarrier", "gap_symbols")
Setting = Callable[[str], Any]


class _Samples:
    """An array of samples by antennas, or the reverse, that reads like a recording."""

    first, breaks, annotations = 0, (), ()

    def __init__(self, stored: Any, least: int) -> None:
        if isinstance(stored, list) or stored.ndim not in (1, 2):
            raise InputError("to be cut at --start or demodulated, y must be samples by antennas")
        rows = stored.reshape(len(stored), -1)
        self._rows = rows.T if len(rows) < least <= rows.shape[1] else rows
        self.length = len(self._rows)

    def read(self, start: int, count: int) -> np.ndarray:
        return self._rows[start : start + count]


class _Framing(NamedTuple):
    """How many samples some sub-slots take, and how many sub-slots some samples hold."""

    ofdm: Ofdm | None
    codebooks: SlotCodebooks

    def samples(self, num_slots: int) -> int:
        if self.ofdm is not None:
            return self.ofdm.num_samples(num_slots)
        return sum(self.codebooks[position].length for position in range(num_slots))

    def slots(self, count: int, slack: bool = False) -> int:
        if self.ofdm is not None:
            # An annotation drawn by hand may end a little early.
            return self.ofdm.slots_in(count + slack * self.ofdm.fft_size // 2)
        return (
            count // self.codebooks[0].length if self.codebooks.shared else len(self.codebooks.all)
        )

    def fits(self, count: int) -> bool:
        return count > 0 and self.samples(min(self.slots(count), limits.MAX_SLOTS + 1)) == count


def _ofdm(grid: ResourceGrid | None, setting: Setting) -> Ofdm | None:
    values = {name: value for name in OFDM_KEYS if (value := setting(name)) is not None}
    if not values:
        return None
    missing = [name for name in OFDM_KEYS[:3] if name not in values]
    if grid is None or missing:
        names = missing if grid else ["grid", *missing]
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in names)
        raise InputError(f"a time-domain recording also needs {flags}")
    return Ofdm(grid, **values)


def _spans(recording: Any, framing: _Framing) -> list[tuple[int, int | None]]:
    """The first sample and the length, if marked, of each frame."""
    whole: list[tuple[int, int | None]] = [(recording.first, None)]
    marked = [(start, fields.get("core:sample_count")) for start, fields in recording.annotations]
    ours = [
        span
        for span, (_, fields) in zip(marked, recording.annotations, strict=True)
        if _is_ours(fields)
    ]
    if ours or not marked:
        return list(dict.fromkeys(ours)) or whole
    marked, remedy = (
        list(dict.fromkeys(marked)),
        f"pass --start, or give the frame's annotation the core:label {LABEL!r}",
    )
    if framing.ofdm is None:
        marked = [span for span in marked if framing.fits(span[1] or recording.length - span[0])]
        if framing.fits(recording.length - recording.first):
            if any(
                (start, count or recording.length - start)
                != (recording.first, recording.length - recording.first)
                for start, count in marked
            ):
                notify(
                    ModelWarning(
                        "the whole recording is taken as one frame, though an annotation marks a "
                        f"part that could be one; {remedy}"
                    )
                )
            return whole
    if len(marked) > 1:
        starts = ", ".join(str(start) for start, _ in marked[:10])
        raise InputError(
            f"the recording has {len(marked)} annotations (from samples {starts}); {remedy}"
        )
    return marked or whole


def _is_ours(fields: Mapping[str, Any]) -> bool:
    return str(fields.get("core:label", "")).strip().lower() == LABEL


def annotated_fields(stored: Any) -> dict[str, Any]:
    """Our fields in a recording's annotations."""
    annotations = stored.annotations if isinstance(stored, Recording) else ()
    pairs = (item for _, fields in annotations for item in fields.items())
    return {
        key.removeprefix(f"{LABEL}:"): value for key, value in pairs if key.startswith(f"{LABEL}:")
    }


def frames_in(
    stored: Any, codebooks: SlotCodebooks, grid: ResourceGrid | None, setting: Setting
) -> list[np.ndarray] | None:
    """Each frame's rows ``[ΣN0, M]``; None if ``stored`` is no stream of samples."""
    framing = _Framing(_ofdm(grid, setting), codebooks)
    start, wanted = setting("start"), setting("num_slots")
    if not isinstance(stored, Recording):
        if framing.ofdm is None and start is None and wanted is None:
            return None
        stored = _Samples(stored, framing.samples(1))
    spans = _spans(stored, framing) if start is None else [(start, None)]
    frames = []
    for begin, count in spans:
        first = as_count("start", begin, 0, stored.length - 1)
        available = stored.length - first
        if wanted is not None:
            num_slots = as_count("num_slots", wanted, 1, limits.MAX_SLOTS)
        elif count is not None:
            num_slots = max(framing.slots(as_count("core:sample_count", count), slack=True), 1)
        elif (
            framing.ofdm is None and not framing.fits(available) and available > framing.samples(1)
        ):
            limits.check_bytes(f"a frame of {available} samples", 8 * available)
            raise InputError(
                f"the {available} samples from {first} on are no whole number of sub-slots of "
                f"n0 = {codebooks[0].length}; say where the frame lies with --start and --num-slots"
            )
        else:
            num_slots = max(framing.slots(available), 1)
        limits.check_at_most("L (sub-slots; see --num-slots)", num_slots, limits.MAX_SLOTS)
        if (needed := framing.samples(num_slots)) > available:
            raise InputError(
                f"{num_slots} sub-slot(s) need {needed} samples, but only {available} follow the "
                "start"
            )
        if inside := [place for place in stored.breaks if first < place < first + needed]:
            notify(
                ModelWarning(
                    f"the recording lost samples or was retuned at sample {inside[0]}, inside the "
                    "frame; check --start"
                )
            )
        rows = stored.read(first, needed)
        if framing.ofdm is not None:
            rows = framing.ofdm.demodulate(rows, num_slots).flatten(0, 1).numpy()
        frames.append(rows)
    return frames
