"""Whether code may branch on a tensor's values, as its shortcuts and its checks do."""

import torch
from torch import Tensor
from torch.autograd import forward_ad


def traced() -> bool:
    """True under ``torch.func``, forward-mode autograd, ``torch.compile`` and ``torch.export``."""
    return (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
    )


def has_no_values(x: Tensor) -> bool:
    """True for a tensor that ``vmap`` maps over, and for any under ``torch.export``."""
    if torch.compiler.is_compiling():
        return torch.compiler.is_exporting()
    wrappers = torch._C._functorch
    while wrappers.is_functorch_wrapped_tensor(x) and not wrappers.is_batchedtensor(x):
        x = wrappers.get_unwrapped(x)
    return bool(wrappers.is_batchedtensor(x))
