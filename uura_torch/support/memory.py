"""Refusing work that will not fit into memory, in one line and before it starts."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

from uura_torch.errors import LimitError

_WORTH_CHECKING = 2**28
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ALLOCATOR_FAILURES = ("can't allocate memory", "out of memory", "bad_alloc")


def available_bytes() -> float:
    """What this process can still take, under the machine's, the container's and its own limit."""
    process = psutil.Process()
    used, room = process.memory_info(), [float(psutil.virtual_memory().available)]
    if hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room.append(cap - used.vms)
    for path in map(Path, _CGROUP_LIMITS):
        if path.exists() and (text := path.read_text().strip()).isdecimal():
            room.append(int(text) - used.rss)
    return max(min(room, default=math.inf), 0)


def require_memory(what: str, size: float) -> None:
    """Refuse ``what`` if its working memory of about ``size`` bytes is not there."""
    if size > _WORTH_CHECKING and size > (available := available_bytes()):
        raise LimitError(
            f"{what} needs about {size / 2**30:.3g} GiB of memory, above the limit of "
            f"{available / 2**30:.3g} GiB that is free; use smaller sizes"
        )


@contextmanager
def explained_memory(what: str) -> Iterator[None]:
    """Turn a failed allocation that no estimate foresaw into the same kind of error."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, MemoryError) or any(
            text in str(error) for text in _ALLOCATOR_FAILURES
        ):
            raise LimitError(f"{what} ran out of memory; use smaller sizes") from error
        raise
