"""Starting one process for each device, from a script or from a notebook."""

import sys

from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher

from uura_torch.errors import InputError
from uura_torch.layers.custom import Custom


class _Launcher(_MultiProcessingLauncher):
    """Lightning would only fork in a notebook, which fails once CUDA or OpenMP has started.

    Its reason is that a new process cannot import the notebook's classes. Ours are importable.
    """

    @property
    def is_interactive_compatible(self) -> bool:
        return True


class _Strategy(DDPStrategy):
    def _configure_launcher(self) -> None:
        self._launcher = _Launcher(self, start_method="spawn")


def spawning() -> DDPStrategy:
    """The strategy for more than one device."""
    return _Strategy(start_method="spawn", find_unused_parameters=True)


def check_importable(custom: Custom) -> None:
    """Refuse a class that the other processes could not find."""
    for part in (
        x for own in custom.values() for x in (own if isinstance(own, list | tuple) else [own])
    ):
        name, home = getattr(part, "__qualname__", ""), sys.modules.get(part.__module__)
        if "<" in name or not hasattr(home, "__file__"):
            raise InputError(
                f"with several devices each process imports {name}, which it cannot from a "
                "notebook or a function: move it to the top of a module, or use devices=1"
            )
