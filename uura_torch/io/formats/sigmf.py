"""SigMF recordings, archives and collections, read by the specification.

The ``sigmf`` package reads one recording of an archive, hashes a file before its size is known and
takes some headers for samples. So it only writes our waveforms.
"""

import re
import shutil
import tarfile
import tempfile
import weakref
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np

from uura_torch.errors import InputError
from uura_torch.io.formats.streams import DATA, META, Recording, SampleStream, Store, folder_of
from uura_torch.io.variables import Loaders
from uura_torch.support import limits

COLLECTION = ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz")
SUFFIXES = (META, DATA, COLLECTION, *ARCHIVES)
LABEL = "uura"
"""The prefix of our fields, and the ``core:label`` of an annotation that marks a frame."""
_READS_IN_PLACE = 4


def _archive(path: Path) -> tuple[Store, list[str]]:
    with tarfile.open(path) as archive:
        members = {str(PurePosixPath(m.name)): m for m in archive if m.isfile()}
    reads, copies = Counter[str](), ExitStack()
    unpacked: dict[str, IO[bytes]] = {}

    @contextmanager
    def opened(name: str) -> Iterator[IO[bytes]]:
        if name in unpacked:
            unpacked[name].seek(0)
            yield unpacked[name]
            return
        with tarfile.open(path) as archive:
            file = archive.extractfile(members[name])
            assert file is not None
            yield file
            reads[name] += path.suffix.lower() != ".sigmf"
            # Each read of a compressed file begins at its first byte.
            if reads[name] == _READS_IN_PLACE and members[name].size <= limits.MAX_BYTES:
                file.seek(0)
                unpacked[name] = copies.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
                shutil.copyfileobj(file, unpacked[name])

    weakref.finalize(opened, copies.close)

    # macOS adds a file called ._NAME for each NAME.
    names = [name for name in members if not PurePosixPath(name).name.startswith("._")]
    return Store(path, lambda name: members[name].size if name in members else None, opened), names


def _natural(name: str) -> list[Any]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def _collected(store: Store, name: str, known: list[str]) -> tuple[list[str], dict[str, Any]]:
    """The recordings of a collection, in its order, and its own fields."""
    collection, stems = store.json(name)["collection"], []
    for entry in collection.get("core:streams") or ():
        wanted = str(entry["name"] if isinstance(entry, Mapping) else entry[0]).removesuffix(META)
        if PurePosixPath(wanted).is_absolute() or ".." in PurePosixPath(wanted).parts:
            raise InputError(f"{store.path} names a recording outside its folder: {wanted!r}")
        stems.append(next((s for s in known if f"/{s}".endswith(f"/{wanted}")), wanted))
    return stems, collection


def _stream(path: Path) -> SampleStream:
    store, stem = folder_of(path), path.name[: -len(path.suffix)]
    return SampleStream(store, stem, store.json(stem + META))


def list_sigmf(path: Path, *others: Path) -> Loaders:
    """The recording under ``""``, each of several under its own name, and our fields.

    The recordings ``others`` are further antennas of the one at ``path``.
    """
    store, grouped = folder_of(path), bool(others)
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
    streams = [SampleStream(store, stem, store.json(stem + META)) for stem in stems]
    streams, stems = [*streams, *map(_stream, others)], [*stems, *(each.stem for each in others)]

    def whole() -> Recording:
        if len(streams) > 1 and not grouped and any(stream.channels > 1 for stream in streams):
            raise InputError(
                f"{path} holds {len(streams)} recordings of several channels, and no collection "
                "that "
                "makes them one array; choose one with --y-name, such as "
                f"{PurePosixPath(stems[0]).name}"
            )
        lengths = [stream.span for stream in streams]
        if not grouped and min(lengths) < 0.9 * max(lengths):
            raise InputError(
                f"the recordings in {path} differ in their lengths, so they are not one array's "
                "antennas; choose one with --y-name"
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
