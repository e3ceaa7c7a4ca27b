"""Whether code may branch on a tensor's values, as its shortcuts and its checks do."""

import torch
from torch.autograd import forward_ad


def traced() -> bool:
    """True under ``torch.func``, forward-mode autograd, ``torch.compile`` and ``torch.export``."""
    return (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
    )
