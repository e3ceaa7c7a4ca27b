"""WAV files whose channels are I and Q, as radios' programs write them."""

import struct
from pathlib import Path
from typing import Any

from uura_torch.errors import InputError

_INTEGER, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE


def is_wav(path: Path) -> bool:
    """By its first bytes."""
    with path.open("rb") as file:
        head = file.read(12)
    return head[:4] in (b"RIFF", b"RF64", b"BW64") and head[8:] == b"WAVE"


def _described(path: Path, chunk: bytes) -> dict[str, Any]:
    form, channels, rate, _, step, _ = struct.unpack("<HHIIHH", chunk[:16])
    form = struct.unpack("<H", chunk[24:26])[0] if form == _EXTENSIBLE else form
    bits = 8 * step // max(channels, 1)
    if (form, bits) not in {*((_INTEGER, n) for n in (8, 16, 24, 32)), (_FLOAT, 32), (_FLOAT, 64)}:
        raise InputError(f"{path} is a compressed WAV file; save it as PCM or as floats")
    if channels % 2:
        raise InputError(f"{path} has {channels} WAV channel(s), but I and Q take two an antenna")
    kind = "f" if form == _FLOAT else "u" if bits == 8 else "i"
    fields = {"datatype": f"c{kind}{bits}_le", "num_channels": channels // 2, "sample_rate": rate}
    return {f"core:{key}": value for key, value in fields.items()}


def wav_metadata(path: Path) -> dict[str, Any]:
    """The file as SigMF would describe it. Its samples are not read, so it may have any length."""
    header, total, long = None, path.stat().st_size, None
    with path.open("rb") as file:
        file.seek(12)
        while len(head := file.read(8)) == 8:
            (name, size), first = struct.unpack("<4sI", head), file.tell()
            if name == b"fmt ":
                header = _described(path, file.read(40))
            elif name == b"ds64":
                long = struct.unpack("<QQ", file.read(16))[1]
            elif name == b"data" and header is not None:
                # A recorder that was stopped hard has not filled the size in.
                size = long or (size if 0 < size < 2**32 - 1 and total < 2**32 else total)
                header["core:trailing_bytes"] = max(total - first - size, 0)
                return {"global": header, "captures": [{"core:header_bytes": first}]}
            file.seek(first + size + size % 2)
    raise EOFError("its WAV header leads to no samples")
