"""A message as its user types and reads it: bits, hexadecimal digits or text."""

import hashlib
import string

from uura_torch.errors import InputError

FORMS = ("bits", "hex", "text")


def _binary(data: bytes) -> str:
    return "".join(f"{byte:08b}" for byte in data)


def _text_bits(message: str, length: int) -> str:
    try:
        data = message.encode()
    except UnicodeEncodeError as error:
        raise InputError("the message is not valid text in this terminal's encoding") from error
    if 8 * len(data) > length:
        raise InputError(
            f"the text takes {len(data)} bytes, but the frame carries {length // 8}; shorten it or "
            "raise --num-slots"
        )
    # Constant padding would put all short messages on the same codewords.
    return _binary(data + b"\0" + hashlib.shake_128(data).digest(length // 8))[:length]


def to_bits(message: str, form: str, length: int) -> list[int]:
    """Exactly ``length`` bits. Text that is shorter ends in a zero byte and filler."""
    if form == "text":
        return [int(bit) for bit in _text_bits(message, length)]
    digits = "".join(message.split()).replace("_", "").lower()
    digits = digits.removeprefix("0b" if form == "bits" else "0x")
    allowed = "01" if form == "bits" else string.hexdigits
    if wrong := [digit for digit in digits if digit not in allowed]:
        raise InputError(f"the message holds {wrong[0]!r}, which is not {form}; see --form")
    bits = digits if form == "bits" else "".join(f"{int(digit, 16):04b}" for digit in digits)
    spare = -length % 4 if form == "hex" else 0
    if len(bits) != length + spare or "1" in bits[length:]:
        raise InputError(
            f"the message has {len(bits)} bits, but the frame carries {length}; see --num-slots"
        )
    return [int(bit) for bit in bits[:length]]


def from_bits(bits: str, form: str) -> str:
    """The inverse of :func:`to_bits` on a string of bits. What is erased shows as ``?``."""
    if form == "bits":
        return bits
    if form == "hex":
        groups = [bits[first : first + 4].ljust(4, "0") for first in range(0, len(bits), 4)]
        return "".join("?" if "?" in group else f"{int(group, 2):x}" for group in groups)
    groups = [bits[first : first + 8] for first in range(0, len(bits) - 7, 8)]
    data = bytes(ord("?") if "?" in group else int(group, 2) for group in groups)
    return data.partition(b"\0")[0].decode(errors="replace")
