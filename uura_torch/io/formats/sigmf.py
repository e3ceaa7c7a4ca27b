"""SigMF recordings, archives and collections, read by the specification.

The ``sigmf`` package reads one recording of an archive, hashes a file before its size is known and
takes some headers for samples. So it only writes our waveforms.
"""

import hashlib
import json
import re
import tarfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from itertools import accumulate
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

import numpy as np

from uura_torch.errors import InputError
from uura_torch.io.variables import Loaders, check_array, reading
from uura_torch.support import limits
from uura_torch.support.checks import as_count

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz")
LABEL = "uura"
"""The prefix of our fields, and the ``core:label`` of an annotation that marks a frame."""

_DATATYPE = re.compile(r"([cr])(f32|f64|[iu](?:8|16|32))(_le|_be)?")
_MAX_META_BYTES = 2**28


class _Store(NamedTuple):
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


class _Stream:
    """One recording. Sample numbers count from the first sample of its data file."""

    def __init__(self, store: _Store, stem: str) -> None:
        meta = store.json(stem + META)
        self.store, self.header = store, meta["global"]
        self.annotations: list[dict[str, Any]] = meta.get("annotations") or []
        where, datatype = f"{store.path}", str(self.header.get("core:datatype"))
        if (parsed := _DATATYPE.fullmatch(datatype)) is None:
            raise InputError(f"{where} has the unknown core:datatype {datatype!r}")
        if parsed[1] == "r":
            raise InputError(f"{where} holds real samples ({datatype}); complex baseband is needed")
        self.dtype = np.dtype(
            f"{'>' if parsed[3] == '_be' else '<'}{parsed[2][0]}{int(parsed[2][1:]) // 8}"
        )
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
        self.captures = sorted(meta.get("captures") or [{}], key=self.index)
        headers = [
            as_count("core:header_bytes", c.get("core:header_bytes", 0)) for c in self.captures
        ]
        self._skipped, self._step = (
            list(accumulate(headers)),
            2 * self.dtype.itemsize * self.channels,
        )
        trailing = as_count("core:trailing_bytes", self.header.get("core:trailing_bytes", 0))
        self.size, (self.length, partial) = size, divmod(size - sum(headers) - trailing, self._step)
        if partial or self.length <= self.index(self.captures[-1]):
            raise EOFError(
                f"{self.name} does not hold whole samples of {self.channels} channel(s) for all "
                "its captures"
            )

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
        values = np.concatenate(parts).astype(
            np.result_type(self.dtype.newbyteorder("="), np.float32)
        )
        if self.full_scale:
            values = values / self.full_scale - (self.dtype.kind == "u")
        return values.view(np.result_type(values, np.complex64)).reshape(count, self.channels)

    @property
    def full_scale(self) -> int | None:
        return None if self.dtype.kind == "f" else 2 ** (8 * self.dtype.itemsize - 1)


class Recording:
    """The samples of all antennas, of which only the part that is asked for is read."""

    def __init__(self, streams: list[_Stream]) -> None:
        self._streams, self._verified, first = streams, False, streams[0]
        self.path, self.full_scale = first.store.path, first.full_scale
        for what, values in (
            ("lengths", {s.length - s.index(s.captures[0]) for s in streams}),
            ("sample rates", {s.header.get("core:sample_rate") for s in streams} - {None}),
        ):
            if len(values) > 1:
                raise InputError(
                    f"the recordings in {self.path} differ in their {what}, so they are not one "
                    "array's antennas; choose one with --y-name"
                )
        self.first, self.length = first.index(first.captures[0]), first.length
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
            return np.concatenate([stream.read(place, count) for stream, place in own], 1)


def _folder(path: Path) -> _Store:
    def size(name: str) -> int | None:
        return (path.parent / name).stat().st_size if (path.parent / name).is_file() else None

    return _Store(path, size, lambda name: (path.parent / name).open("rb"))


def _archive(path: Path) -> tuple[_Store, list[str]]:
    with tarfile.open(path) as archive:
        members = {str(PurePosixPath(m.name)): m for m in archive if m.isfile()}

    @contextmanager
    def opened(name: str) -> Iterator[IO[bytes]]:
        with tarfile.open(path) as archive:
            file = archive.extractfile(members[name])
            assert file is not None
            yield file

    # macOS adds a file called ._NAME for each NAME.
    names = [name for name in members if not PurePosixPath(name).name.startswith("._")]
    return _Store(path, lambda name: members[name].size if name in members else None, opened), names


def _natural(name: str) -> list[Any]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def _collected(store: _Store, name: str, known: list[str]) -> tuple[list[str], dict[str, Any]]:
    """The recordings of a collection, in its order, and its own fields."""
    collection, stems = store.json(name)["collection"], []
    for entry in collection.get("core:streams") or ():
        wanted = str(entry["name"] if isinstance(entry, Mapping) else entry[0]).removesuffix(META)
        if PurePosixPath(wanted).is_absolute() or ".." in PurePosixPath(wanted).parts:
            raise InputError(f"{store.path} names a recording outside its folder: {wanted!r}")
        stems.append(next((s for s in known if f"/{s}".endswith(f"/{wanted}")), wanted))
    return stems, collection


def list_sigmf(path: Path) -> Loaders:
    """The recording under ``""``, each of several under its own name, and our fields."""
    store, grouped = _folder(path), False
    fields: dict[str, Any] = {}
    stems = [path.name[: -len(path.suffix)]]
    if path.name.lower().endswith(ARCHIVES):
        store, names = _archive(path)
        stems = sorted(
            (name.removesuffix(META) for name in names if name.endswith(META)), key=_natural
        )
        if collections := [name for name in names if name.endswith(COLLECTION)]:
            (stems, fields), grouped = _collected(store, collections[0], stems), True
    elif path.suffix.lower() == COLLECTION:
        (stems, fields), grouped = _collected(store, path.name, []), True
    if not stems:
        raise InputError(f"{path} holds no SigMF recording")
    streams = [_Stream(store, stem) for stem in stems]

    def whole() -> Recording:
        if len(streams) > 1 and not grouped and any(stream.channels > 1 for stream in streams):
            raise InputError(
                f"{path} holds {len(streams)} recordings of several channels, and no collection "
                "that "
                "makes them one array; choose one with --y-name, such as "
                f"{PurePosixPath(stems[0]).name}"
            )
        return Recording(streams)

    loaders: Loaders = {"": whole}
    for stem, stream in zip(stems, streams, strict=True) if len(streams) > 1 else ():
        loaders[PurePosixPath(stem).name] = lambda own=stream: Recording([own])  # type: ignore[misc]
    for source in (*(stream.header for stream in reversed(streams)), fields):
        for key, value in source.items():
            if key.startswith(f"{LABEL}:"):
                loaders[key.removeprefix(f"{LABEL}:")] = lambda value=value: np.asarray(value)  # type: ignore[misc]
    return loaders
