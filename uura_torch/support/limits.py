"""Largest sizes accepted. They stop a typo or a damaged file from exhausting memory."""

from uura_torch.errors import LimitError

MAX_BITS = 24  # J
MAX_LENGTH = 8192  # n0
MAX_ANTENNAS = 16384  # M
MAX_SLOTS = 4096  # L
MAX_USERS = 8192  # K
MAX_BYTES = 4 * 2**30  # one unpacked file, simulated frame or dense codebook


def check_at_most(name: str, value: int, limit: int) -> None:
    """Refuse ``value`` above ``limit``."""
    if value > limit:
        raise LimitError(f"{name} is {value}, above the limit of {limit}")


def check_bytes(name: str, size: float) -> None:
    """Refuse to hold ``size`` bytes when that is above ``MAX_BYTES``."""
    if size > MAX_BYTES:
        raise LimitError(
            f"{name} needs {size / 2**30:.3g} GiB, above the limit of {MAX_BYTES / 2**30:.3g} GiB"
        )
