"""Files of samples as SigMF describes them, read a part at a time."""

import hashlib
import json
import re
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

import numpy as np

from uura_torch.errors import InputError, UuraWarning
from uura_torch.io.variables import check_array, reading
from uura_torch.support import limits
from uura_torch.support.checks import as_count
from uura_torch.support.notices import notify

META, DATA = ".sigmf-meta", ".sigmf-data"

_DATATYPE = re.compile(r"([cr])(f32|f64|[iu](?:8|16|32))(_le|_be)?")
_MAX_META_BYTES = 2**28


def component_type(datatype: str, where: str) -> np.dtype:
    """The type of I and of Q, from SigMF's name for the samples of ``where``."""
    if (parsed := _DATATYPE.fullmatch(datatype)) is None:
        raise InputError(f"{where} has the unknown core:datatype {datatype!r}")
    if parsed[1] == "r":
        raise InputError(f"{where} holds real samples ({datatype}); complex baseband is needed")
    return np.dtype(f"{'>' if parsed[3] == '_be' else '<'}{parsed[2][0]}{int(parsed[2][1:]) // 8}")


def _full_scale(dtype: np.dtype) -> int | None:
    return None if dtype.kind == "f" else 2 ** (8 * dtype.itemsize - 1)


def to_samples(parts: list[np.ndarray], channels: int) -> np.ndarray:
    """Runs of interleaved I and Q to ``[N, channels]``, with integers at a full scale of 1."""
    dtype = parts[0].dtype
    values = np.concatenate(parts, dtype=np.result_type(dtype.newbyteorder("="), "f4"))
    if scale := _full_scale(dtype):
        values /= scale
        values -= dtype.kind == "u"
    return values.view(np.result_type(values, np.complex64)).reshape(-1, channels)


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

    def size(name: str) -> int | None:
        return (path.parent / name).stat().st_size if (path.parent / name).is_file() else None

    return Store(path, size, lambda name: (path.parent / name).open("rb"))


class Stream:
    """One recording. Sample numbers count from the first sample of its data file."""

    def __init__(self, store: Store, stem: str, meta: Mapping[str, Any]) -> None:
        self.store, self.header = store, meta["global"]
        self.annotations: list[dict[str, Any]] = meta.get("annotations") or []
        where = f"{store.path}"
        self.dtype = component_type(str(self.header.get("core:datatype")), where)
        self.channels = as_count(
            "core:num_channels", self.header.get("core:num_channels", 1), 1, limits.MAX_ANTENNAS
        )
        self.name = stem + DATA
        if dataset := self.header.get("core:dataset"):
            if PurePosixPath(dataset).name != dataset or "\\" in dataset:
                raise InputError(f"{where}: core:dataset must name a file beside the metadata")
            self.name = str(PurePosixPath(stem).with_name(dataset))
        if (size := store.size(self.name)) is None:
            why = "is metadata only, and " if self.header.get("core:metadata_only") else ""
            raise InputError(f"{where} {why}lacks its samples, {PurePosixPath(self.name).name}")
        self.size, self._step = size, 2 * self.dtype.itemsize * self.channels
        size -= as_count("core:trailing_bytes", self.header.get("core:trailing_bytes", 0))
        self.captures: list[dict[str, Any]] = []
        self._skipped: list[int] = []
        skipped = 0
        for capture in sorted(meta.get("captures") or [{}], key=self.index):
            skipped += as_count("core:header_bytes", capture.get("core:header_bytes", 0))
            # SigMF has a reader ignore a capture whose samples do not exist.
            if (size - skipped) // self._step > self.index(capture):
                self.captures.append(capture)
                self._skipped.append(skipped)
        if not self.captures:
            raise EOFError(f"{self.name} holds no whole sample of {self.channels} channel(s)")
        self.length, self.spare_bytes = divmod(size - self._skipped[-1], self._step)
        self.span = self.length - self.index(self.captures[0])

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
        changes = zip(self.captures[1:], marks, marks[1:], strict=False)
        return [
            self.index(c)
            for c, a, b in changes
            if a[0] != b[0] or (None not in (a[1], b[1]) and a[1] != b[1])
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
        with self.store.open(self.name) as file:
            for skipped, low, high in zip(self._skipped, bounds, bounds[1:], strict=False):
                low, high = max(low, start), min(high, start + count)
                if low < high:
                    file.seek(skipped + low * self._step)
                    parts.append(np.frombuffer(file.read((high - low) * self._step), self.dtype))
        return to_samples(parts, self.channels)

    @property
    def full_scale(self) -> int | None:
        return _full_scale(self.dtype)


class Recording:
    """The samples of all antennas, of which only the part that is asked for is read."""

    def __init__(self, streams: list[Stream]) -> None:
        self._streams, self._verified, first = streams, False, streams[0]
        self.path, self.full_scale = first.store.path, first.full_scale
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

    def read(self, start: int, count: int) -> np.ndarray:
        """``[count, M]`` from sample ``start`` on."""
        check_array((count, self.channels), max(8, 2 * self._streams[0].dtype.itemsize))
        with reading(self.path):
            for stream in () if self._verified else self._streams:
                stream.verify()
            self._verified = True
            own = [(s, start - self.first + s.index(s.captures[0])) for s in self._streams]
            parts = [stream.read(place, count) for stream, place in own]
            return parts[0] if len(parts) == 1 else np.concatenate(parts, 1)


def is_datatype(name: str) -> bool:
    """Whether SigMF has a type of this name."""
    return _DATATYPE.fullmatch(name) is not None
