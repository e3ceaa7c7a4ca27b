"""Files of samples as SigMF describes them, read a part at a time."""

import copy
import hashlib
import json
import re
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from datetime import datetime
from fractions import Fraction
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

import numpy as np

from uura_torch.errors import InputError, UuraWarning
from uura_torch.io.formats.samples import SampleType
from uura_torch.io.variables import check_array, reading
from uura_torch.support import limits
from uura_torch.support.checks import as_count
from uura_torch.support.notices import collect, notify

META, DATA = ".sigmf-meta", ".sigmf-data"

_MAX_META_BYTES = 2**28
_CLOCK_ERROR = 5e-5
"""By this share the clock of a recording's timestamps may differ from that of its samples."""


class Form(NamedTuple):
    """How a data file is laid out."""

    type: SampleType
    channels: int
    header_bytes: int = 0
    planar: bool = False
    """Each antenna's samples lie together, one antenna after the other."""


class Store(NamedTuple):
    """The files of a folder or an archive, by their POSIX paths in it."""

    path: Path
    size: Callable[[str], int | None]
    open: Callable[[str], AbstractContextManager[IO[bytes]]]

    def json(self, name: str) -> Any:
        if (size := self.size(name)) is None:
            raise InputError(f"{self.path} lacks its file {PurePosixPath(name).name}")
        if size > _MAX_META_BYTES:
            raise InputError(f"{name} is too large for SigMF metadata")
        with self.open(name) as file:
            return json.loads(file.read())


def folder_of(path: Path) -> Store:
    """The folder that holds ``path``."""

    def located(name: str) -> Path:
        """Some recorders and file systems write names in capitals."""
        if (exact := path.parent / name).exists() or not exact.parent.is_dir():
            return exact
        return next(
            (x for x in exact.parent.iterdir() if x.name.lower() == exact.name.lower()), exact
        )

    def size(name: str) -> int | None:
        return file.stat().st_size if (file := located(name)).is_file() else None

    return Store(path, size, lambda name: located(name).open("rb"))


def _instant(text: Any) -> tuple[Fraction, Fraction] | None:
    """A ``core:datetime`` in seconds, and its resolution."""
    if (parsed := re.fullmatch(r"([^.]+?)(?:\.(\d+))?Z?", str(text))) is None:
        return None
    try:
        whole = datetime.fromisoformat(parsed[1]).replace(tzinfo=None) - datetime.min
    except ValueError:
        return None
    unit = Fraction(1, 10 ** len(parsed[2] or ""))
    return int(whole.total_seconds()) + int(parsed[2] or 0) * unit, unit


class SampleStream:
    """One recording. Sample numbers count from the first sample of its data file."""

    def __init__(
        self, store: Store, stem: str, meta: Mapping[str, Any], planar: bool = False
    ) -> None:
        self.store, self.header = store, meta["global"]
        self.annotations: list[dict[str, Any]] = meta.get("annotations") or []
        where = f"{store.path}"
        datatype, channels = (
            str(self.header.get("core:datatype")),
            self.header.get("core:num_channels", 1),
        )
        channels = as_count("core:num_channels", channels, 1, 2 * limits.MAX_ANTENNAS)
        if datatype.startswith("r") and channels % 2 == 0:
            # The sigmf package describes a WAV file's I and Q so.
            datatype, channels = f"c{datatype[1:]}", channels // 2
        self.name = stem + DATA
        if dataset := self.header.get("core:dataset"):
            if PurePosixPath(dataset).name != dataset or "\\" in dataset:
                raise InputError(f"{where}: core:dataset must name a file beside the metadata")
            self.name = str(PurePosixPath(stem).with_name(dataset))
        if (size := store.size(self.name)) is None:
            why = "is metadata only, and " if self.header.get("core:metadata_only") else ""
            raise InputError(f"{where} {why}lacks its samples, {PurePosixPath(self.name).name}")
        self.size, self._segments = size, sorted(meta.get("captures") or [{}], key=self.index)
        header = as_count("core:header_bytes", self._segments[0].get("core:header_bytes", 0))
        self._lay_out(Form(SampleType.named(datatype, where), channels, header, planar))

    def _lay_out(self, form: Form) -> None:
        self.form, self.channels, self._step = form, form.channels, form.type.size * form.channels
        size = self.size - as_count(
            "core:trailing_bytes", self.header.get("core:trailing_bytes", 0)
        )
        self.captures: list[dict[str, Any]] = []
        self._skipped: list[int] = []
        skipped = 0
        for number, capture in enumerate(self._segments):
            header = capture.get("core:header_bytes", 0) if number else form.header_bytes
            skipped += as_count("core:header_bytes", header)
            # SigMF has a reader ignore a capture whose samples do not exist.
            if (size - skipped) // self._step > self.index(capture):
                self.captures.append(capture)
                self._skipped.append(skipped)
        if not self.captures:
            raise EOFError(f"{self.name} holds no whole sample of {self.channels} channel(s)")
        self.length, self.spare_bytes = divmod(size - self._skipped[-1], self._step)
        self.span = self.length - self.index(self.captures[0])

    def read_as(self, form: Form) -> "SampleStream":
        """The same file under another layout."""
        other = copy.copy(self)
        other._lay_out(form)
        return other

    def _skips(self, before: Mapping[str, Any], after: Mapping[str, Any]) -> bool:
        """Whether more time passed between two captures than their samples take."""
        first, second = (_instant(capture.get("core:datetime")) for capture in (before, after))
        rate = self.header.get("core:sample_rate")
        if first is None or second is None or not isinstance(rate, int | float) or rate <= 0:
            return False
        expected = (self.index(after) - self.index(before)) / rate
        slack = float(max(first[1], second[1])) + 2 / rate + _CLOCK_ERROR * expected
        return float(second[0] - first[0]) > expected + slack

    def index(self, segment: Mapping[str, Any]) -> int:
        """Where a capture or an annotation begins. SigMF counts from ``core:offset``."""
        start = as_count("core:sample_start", segment.get("core:sample_start", 0))
        offset = as_count("core:offset", self.header.get("core:offset", 0))
        return start - offset if start >= offset else start

    def breaks(self) -> list[int]:
        """The samples before which others were lost, or the receiver was retuned."""
        marks = [
            (
                c.get("core:global_index", c.get("core:sample_start", 0)) - self.index(c),
                c.get("core:frequency"),
            )
            for c in self.captures
        ]
        changes = zip(self.captures, self.captures[1:], marks, marks[1:], strict=False)
        return [
            self.index(after)
            for before, after, a, b in changes
            if a[0] != b[0]
            or (None not in (a[1], b[1]) and a[1] != b[1])
            or self._skips(before, after)
        ]

    def verify(self) -> None:
        """Check the hash, unless the file is too large to be read whole."""
        stated = self.header.get("core:sha512")
        if stated and self.size <= limits.MAX_BYTES:
            with self.store.open(self.name) as file:
                if hashlib.file_digest(file, "sha512").hexdigest() != stated.lower():  # type: ignore[call-overload]
                    raise ValueError(f"{self.name} does not match its core:sha512")

    def read(self, start: int, count: int) -> np.ndarray:
        """``[count, channels]``, with integers scaled to a full scale of 1."""
        bounds, parts = [0, *map(self.index, self.captures[1:]), self.length], []
        kind = self.form.type
        with self.store.open(self.name) as file:
            if self.form.planar:
                for antenna in range(self.channels):
                    file.seek(self._skipped[0] + (antenna * self.length + start) * kind.size)
                    parts.append(file.read(count * kind.size))
                return kind.decode(b"".join(parts), 1).reshape(self.channels, -1).T.copy()
            for skipped, low, high in zip(self._skipped, bounds, bounds[1:], strict=False):
                low, high = max(low, start), min(high, start + count)
                if low < high:
                    file.seek(skipped + low * self._step)
                    parts.append(file.read((high - low) * self._step))
        return kind.decode(b"".join(parts), self.channels)


class Recording:
    """The samples of all antennas, of which only the part that is asked for is read."""

    def __init__(self, streams: list[SampleStream], is_raw: bool = False) -> None:
        self._streams, self._verified, first = streams, False, streams[0]
        self.path, self.full_scale, self.is_raw = (
            first.store.path,
            first.form.type.full_scale,
            is_raw,
        )
        self.form, self.spare_bytes = first.form, first.spare_bytes
        rates = {stream.header.get("core:sample_rate") for stream in streams} - {None}
        if len(rates) > 1:
            raise InputError(
                f"the recordings in {self.path} differ in their sample rates, so they are not one "
                "array's antennas; choose one with --y-name"
            )
        self.sample_rate_hz = next(iter(rates), None)
        self.captures = [(first.index(each), each) for each in first.captures]
        self.first, spans = self.captures[0][0], [stream.span for stream in streams]
        self.length = self.first + min(spans)
        if min(spans) < max(spans):
            notify(
                UuraWarning(
                    f"the antennas' files hold from {min(spans)} to {max(spans)} samples; they are "
                    "taken to begin together, and are read as far as the shortest goes"
                )
            )
        if cut := next((stream for stream in streams if stream.spare_bytes), None):
            notify(
                UuraWarning(
                    f"{cut.name} ends within a sample of {cut.channels} channel(s), so its last "
                    f"{cut.spare_bytes} byte(s) are left out; if it was not cut short, check the "
                    "datatype and the number of channels"
                )
            )
        self.channels = sum(stream.channels for stream in streams)
        limits.check_at_most("M (channels)", self.channels, limits.MAX_ANTENNAS)
        self.breaks = sorted({place for stream in streams for place in stream.breaks()})
        marking = next((stream for stream in streams if stream.annotations), first)
        self.annotations = [(marking.index(each), each) for each in marking.annotations]

    def read_as(self, form: Form) -> "Recording":
        """The same files under another layout."""
        with collect():
            other = Recording([stream.read_as(form) for stream in self._streams], self.is_raw)
        other._verified = True
        return other

    def read(self, start: int, count: int) -> np.ndarray:
        """``[count, M]`` from sample ``start`` on."""
        check_array((count, self.channels), max(8, self.form.type.size))
        with reading(self.path):
            for stream in () if self._verified else self._streams:
                stream.verify()
            self._verified = True
            own = [(s, start - self.first + s.index(s.captures[0])) for s in self._streams]
            parts = [stream.read(place, count) for stream, place in own]
            return parts[0] if len(parts) == 1 else np.concatenate(parts, 1)
