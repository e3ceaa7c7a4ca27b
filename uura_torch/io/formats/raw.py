"""Samples without a header, as UHD and GNU Radio write them."""

from collections.abc import Sequence
from pathlib import Path

from uura_torch.errors import InputError, unknown_name
from uura_torch.io.formats.streams import Recording, Stream, folder_of, is_datatype
from uura_torch.io.variables import Variables, reading

_NAMES = {
    "cf64_le": ("fc64", "cf64", "double"),
    "cf32_le": ("fc32", "cf32", "float", "cfile"),
    "ci16_le": ("sc16", "cs16", "ci16", "short"),
    "ci8": ("sc8", "cs8", "ci8"),
    "cu8": ("cu8",),
}
"""SigMF's name for each type, and the names and suffixes that radios' tools use."""
_TYPES = {name: datatype for datatype, names in _NAMES.items() for name in names}


def type_of(path: Path) -> str | None:
    """The type of sample that the suffix names, if any."""
    return _TYPES.get(path.suffix.lower().removeprefix("."))


def raw_type(path: Path, datatype: str | None) -> str | None:
    """SigMF's name for the ``datatype`` that is given, or else for the suffix's."""
    if datatype is None:
        return type_of(path)
    if not is_datatype(name := _TYPES.get(str(datatype).lower(), str(datatype).lower())):
        raise unknown_name("--datatype", datatype, [*_NAMES, *_TYPES])
    return name


def read_raw(paths: Sequence[Path], datatype: str | None, num_channels: int | None) -> Variables:
    """One array's files, in the antennas' order. Each has ``num_channels``, interleaved."""
    streams = []
    for path in paths:
        if (name := raw_type(path, datatype)) is None:
            raise InputError(
                f"several files are read as raw samples, one for each antenna, but the suffix of "
                f"{path} names no type; pass --datatype, such as cf32_le or ci16_le"
            )
        header = {"datatype": name, "num_channels": num_channels or 1, "dataset": path.name}
        meta = {"global": {f"core:{key}": value for key, value in header.items()}}
        with reading(path):
            streams.append(Stream(folder_of(path), "raw", meta))
    recording = Recording(streams)
    return Variables(paths[0], {"": lambda: recording})
