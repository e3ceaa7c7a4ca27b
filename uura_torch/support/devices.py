"""Running a module where its input is."""

import copy
from typing import TypeVar

import torch
from torch import nn

Module = TypeVar("Module", bound=nn.Module)


def on_device(module: Module, device: torch.device) -> Module:
    """``module`` itself if it is there, or else a copy: the caller's own must not move."""
    if all(weight.device == device for weight in module.parameters()):
        return module
    return copy.deepcopy(module).to(device)
