"""A user's own modules in place of the four steps or of the channel model."""

from collections.abc import Callable, Mapping

from torch import nn

from uura_torch.errors import InputError
from uura_torch.support.checks import as_choice

STEPS = ("gradient_step", "soft_threshold", "stitching_prox", "dual_update")
CHANNEL_MODEL = "channel_model"

Custom = Mapping[str, Callable[[], nn.Module]]
"""For each part to replace, a class or other function that builds the module from nothing."""


def check_custom(custom: Custom | None, roles: tuple[str, ...] = (*STEPS, CHANNEL_MODEL)) -> Custom:
    """Refuse an unknown part, and a module where the class that builds one is due."""
    for role, build in (custom or {}).items():
        as_choice("custom part", role, roles)
        if isinstance(build, nn.Module) or not callable(build):
            raise InputError(
                f"custom[{role!r}] must be a class, or a function that builds the module, since "
                "each layer and each loaded checkpoint gets one of its own"
            )
    return dict(custom or {})


def steps_of(custom: Custom) -> Custom:
    """Those entries that replace a step."""
    return {role: build for role, build in custom.items() if role in STEPS}
