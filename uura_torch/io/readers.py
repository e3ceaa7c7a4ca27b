"""Telling what a file is from its first bytes, and listing its variables."""

import gzip
import struct
import tempfile
import weakref
import zipfile
from pathlib import Path

from uura_torch.errors import InputError
from uura_torch.io.formats import arrays, matlab, octave, sigmf
from uura_torch.io.variables import Loaders, Variables, reading
from uura_torch.support import limits

SUFFIXES = ".npz, .npy, .mat, .h5, .pt or SigMF"
_HDF5, _GZIP, _ZIP = b"\x89HDF\r\n\x1a\n", b"\x1f\x8b", b"PK\x03\x04"
_LEGACY_TORCH = b"\x8a\x0al\xfc\x9cF\xf9 j\xa8P\x19"
_OTHER_KINDS = {
    b"Octave-1-": "in Octave's binary format; save it with: save -v7 FILE",
    b"version https://git-lfs": "a Git LFS pointer; fetch the file with: git lfs pull",
    b"\x80": "a Python pickle, which is never loaded",
    b"\x89PNG": "a PNG picture",
    b"%PDF": "a PDF document",
    b"RIFF": "a WAV file or another RIFF file, which holds no variables",
    b"<": "an HTML or XML page, as a failed download leaves",
    b"CDF": "a classic NetCDF file",
}
_BEGINNINGS = (b"MATLAB", b"\x93NUMPY", _HDF5, _ZIP, b"# Created by Octave")


def is_sigmf(path: Path) -> bool:
    """Whether the name is that of a SigMF recording, collection or archive."""
    return path.name.lower().endswith(sigmf.SUFFIXES)


def _is_version_4(head: bytes) -> bool:
    fields = [struct.unpack(f"{order}5i", head[:20]) for order in "<>"] if len(head) > 20 else []
    return any(
        0 <= kind < 1060 and imag in (0, 1) and 1 < name < 256 for kind, _, _, imag, name in fields
    )


def _list_zip(path: Path) -> Loaders:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if any(name.endswith("/data.pkl") for name in names):
        return arrays.list_torch(path)
    if names and not any(name.endswith(".npy") for name in names):
        raise InputError(f"{path} is a zip archive without NumPy arrays; unpack it")
    return arrays.list_npz(path)


def _list(path: Path, shown: Path) -> Loaders:
    with path.open("rb") as file:
        head = file.read(4096)
    if head.startswith(b"\x93NUMPY"):
        return arrays.list_npy(path)
    if head.startswith((_ZIP, b"PK\x05\x06")):
        return _list_zip(path)
    if any(head[offset:].startswith(_HDF5) for offset in (0, 512, 1024, 2048)):
        from uura_torch.io.formats.hdf5 import list_hdf5

        return list_hdf5(path, head.startswith(b"MATLAB") or shown.suffix.lower() == ".mat")
    if head.startswith(b"MATLAB 7.3"):
        raise EOFError("its HDF5 part is missing")
    if order := {b"\0\1IM": "<", b"\1\0MI": ">"}.get(head[124 : matlab.HEADER_BYTES]):
        return matlab.list_version_5(path, order)
    if _LEGACY_TORCH in head[:32]:
        return arrays.list_torch(path)
    if head.startswith((b"# Created by Octave", b"# name:")) or b"\n# name: " in head:
        return octave.list_octave_text(path)
    if _is_version_4(head):
        return matlab.list_version_4(path)
    if any(known.startswith(head[: len(known)]) for known in _BEGINNINGS):
        raise EOFError("its header ends early")
    kind = next((text for magic, text in _OTHER_KINDS.items() if head.startswith(magic)), None)
    if kind is None and b"\0" not in head and head.isascii():
        kind = f"plain text without variable names; save it as {SUFFIXES}"
    kind = kind or f"of no known file type, or damaged; use {SUFFIXES}"
    raw = ". If it holds raw samples, name their type with --datatype, such as cf32_le or ci16_le"
    raise InputError(f"{shown} is {kind}{'' if head.isascii() and head.strip(bytes(1)) else raw}")


def _inflated(path: Path) -> Variables:
    """The variables of a gzipped file, such as Octave's ``save -zip`` writes."""
    folder = tempfile.TemporaryDirectory()
    inner = Path(folder.name, path.name)
    try:
        with gzip.open(path) as source, inner.open("wb") as target:
            while block := source.read(2**24):
                limits.check_bytes(f"{path}, unpacked,", target.tell() + target.write(block))
        variables = Variables(path, _list(inner, path))
    except BaseException:
        folder.cleanup()
        raise
    weakref.finalize(variables, folder.cleanup)
    return variables


def check_readable(path: Path) -> None:
    """Refuse what is no file, or an empty one."""
    if not path.is_file():
        raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}")
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty")


def read_variables(path: Path) -> Variables:
    """The variables in a file of any supported kind, whatever its suffix says."""
    check_readable(path)
    with reading(path):
        if is_sigmf(path):
            return Variables(path, sigmf.list_sigmf(path))
        with path.open("rb") as file:
            zipped = file.read(2) == _GZIP
        return _inflated(path) if zipped else Variables(path, _list(path, path))
