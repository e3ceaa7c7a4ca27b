"""The modes of torch that the library computes in, whatever its caller has set."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch


@contextmanager
def own_precision() -> Iterator[None]:
    """Suspend autocast and any other default dtype than torch's own.

    Covariances cannot be inverted in half precision, and a frame's precision is chosen from its
    signal and the weights. The default dtype belongs to the process, so it is only touched if the
    caller has changed it.
    """
    with ExitStack() as stack:
        if (default := torch.get_default_dtype()) != torch.float32:
            stack.callback(torch.set_default_dtype, default)
            torch.set_default_dtype(torch.float32)
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield


@contextmanager
def decoding_mode() -> Iterator[None]:
    """Without gradients, and without autocast."""
    with torch.inference_mode(), own_precision():
        yield
