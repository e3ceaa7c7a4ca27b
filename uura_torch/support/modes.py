"""The modes of torch that the library computes in, whatever its caller has set."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch


@contextmanager
def own_precision() -> Iterator[None]:
    """Suspend autocast. Covariances cannot be inverted in half precision."""
    with ExitStack() as stack:
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield


@contextmanager
def decoding_mode() -> Iterator[None]:
    """Without gradients, and without autocast."""
    with torch.inference_mode(), own_precision():
        yield
